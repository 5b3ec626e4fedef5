import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from halfwidth._inputs.grouping import Grouping, grouped
from halfwidth._inputs.samples import own_sample
from halfwidth._inputs.tables import take_rows

pl = pytest.importorskip("polars")

TEXT = ["b", None, "a", "b", "c"]
NUMBERS = [20, None, 3, 20, 100]
COLUMNS = {"g": list("baab"), "h": [2, 1, 1, 1], "y": [1.0, 2, 3, 4]}


@pytest.mark.parametrize(
    "labels",
    [
        TEXT,
        tuple(NUMBERS),
        np.array(TEXT),
        np.array(NUMBERS, float),
        np.array(NUMBERS, "datetime64[ns]"),
        np.ma.masked_equal([20, 0, 3, 20, 100], 0),
        pd.Series(TEXT),
        pd.Series(TEXT, dtype="string").tolist(),
        pd.Series(NUMBERS, dtype="Int64"),
        pd.Index(TEXT),
        pd.Categorical(["lo", None, "no", "lo", "hi"], ["no", "unused", "lo", "hi"]),
        pd.cut([20, np.nan, 3, 20, 100], [0, 10, 50, 200]),
        pd.to_datetime(NUMBERS, unit="D", utc=True),
        pl.Series(TEXT),
        pl.Series(TEXT, dtype=pl.Categorical),
        pl.Series(["lo", None, "no", "lo", "hi"], dtype=pl.Enum(["no", "lo", "hi"])),
        pl.Series(NUMBERS).cast(pl.Datetime("ns")),
        pa.array(TEXT).dictionary_encode(),
        pa.DictionaryArray.from_arrays([2, 1, 0, 2, 4], ["a", None, "b", "unused", "c"]),
        pa.chunked_array([pa.array(part).dictionary_encode() for part in (TEXT[:2], TEXT[2:])]),
        pa.chunked_array([NUMBERS[:2], NUMBERS[2:]]),
        [(1, "b"), (1, None), (1, "a"), (1, "b"), (2, "a")],
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_of_any_kind_are_sorted_and_missing_ones_found(labels):
    groups = Grouping.of(labels)
    assert [rows.tolist() for rows in groups.rows()] == [[2], [0, 3], [4]]
    assert (len(groups.labels), groups.n_unlabelled) == (3, 1)


def test_labels_that_cannot_be_compared_stay_distinct():
    assert Grouping.of([1, "1", 1]).labels == (1, "1")


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_named_columns_leave_a_table_of_the_users_kind(kind):
    table = kind(COLUMNS)
    [(rest,)], [groups] = grouped([(table,)], ["g", "h"], "raise")
    assert (groups.labels, groups.by) == ((("a", 1), ("b", 1), ("b", 2)), ("g", "h"))
    part = take_rows(own_sample(rest), groups.rows()[0])
    assert type(part) is type(table) and np.asarray(part["y"]).tolist() == [2, 3]
    assert list(getattr(part, "column_names", getattr(part, "columns", part))) == ["y"]


def test_labels_come_from_columns_arrays_or_the_index():
    frame = pd.DataFrame(COLUMNS)
    for data, by in [
        (frame, [frame["g"], "h"]),
        (frame["y"], frame[["g", "h"]]),
        (frame.set_index(["g", "h"])["y"], ["g", "h"]),
        (frame["y"], list(zip(frame["g"], frame["h"], strict=True))),
    ]:
        assert grouped([(data,)], by, "raise")[1][0].codes.tolist() == [2, 0, 0, 1]


def test_independent_samples_share_one_list_of_labels():
    _, (first, second) = grouped([([1, 2],), ([3, 4, 5],)], (["c", "a"], ["b", "a", "b"]), "raise")
    assert first.labels == second.labels == ("a", "b", "c")
    assert [len(rows) for rows in first.rows() + second.rows()] == [1, 0, 1, 1, 2, 0]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("G", r"column 'G'.*did you mean 'g'"),
        (["g", "H"], "column 'H'"),
        (["g", "h", "y"], "every column"),
        (np.arange(3), "each of the 4 rows"),
        ([], "each of the 4 rows"),
        (len, "a column's name"),
        (pd.Series(list("abab"), index=[3, 2, 1, 0]), "another order"),
    ],
    ids=str,
)
def test_a_bad_by_is_explained(by, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grouped([(pd.DataFrame(COLUMNS),)], by, "raise")
