"""Totals in any place are pointed out, and one label stays one however it was written."""

import io

import pandas as pd
import pytest
from files.reading import read, read_paths

from halfwidth._files.source import InputError

SALES = pd.DataFrame({"rep": list("abcd"), "sales": [10, 20, 5, 7]})
ROWS = SALES.to_numpy().tolist()


def written(frame, kind, **options):
    file = io.BytesIO()
    getattr(frame, f"to_{kind}")(file, **options)
    return file.getvalue()


def notes_on(rows, kind, **options):
    content = written(pd.DataFrame(rows, columns=["rep", "sales"]), kind, index=False)
    return " ".join(read(content, ["sales"], **options).notes)


each_kind = pytest.mark.parametrize("kind", ["csv", "excel"])


@each_kind
def test_the_margin_of_a_pivot_table_is_refused(kind):
    table = SALES.pivot_table(index="rep", values="sales", margins=True)
    with pytest.raises(InputError, match="starts with 'All'"):
        read(written(table, kind), ["sales"])


@each_kind
def test_subtotals_and_a_total_above_a_footnote_are_noted(kind):
    rows = [*ROWS[:2], ["North Total", 30], *ROWS[2:], ["TOTAL", 42], ["Source: finance", None]]
    assert "'North Total', counted as data: 2, the first at" in notes_on(rows, kind)
    assert "total" not in notes_on([*ROWS, ["Total", 3]], kind, last_line=6)
    assert "total" not in notes_on([*ROWS, ["totally new", 3]], kind)


@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
def test_a_number_that_sums_the_others_is_noted(kind):
    assert " 'sales' equals the sum of its other" in notes_on([*ROWS, [None, 42]], kind)
    assert " 'sales' equals the sum of its other" in notes_on([[None, 42], *ROWS], kind)
    assert not notes_on([*ROWS, [None, 43]], kind)


@pytest.mark.parametrize(
    ("first", "second"),
    [(["17", "1.1", "x"], ["17.0", "1.10", "x"]), (["-3.0", "1.1", "x"], ["-3", "1.10", "x"])],
)
def test_a_whole_number_is_one_label_with_or_without_its_point(tmp_path, first, second):
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for path, labels in zip(paths, (first, second), strict=True):
        pd.DataFrame({"user": [*labels, None], "x": 1}).to_csv(path, index=False)
    table = read_paths(paths, ["x"], ["user"])
    assert table.labels == [[*first, None, first[0], "1.10", "x", None]]
    assert table.notes == [
        f"labels in column 'user' such as {first[0]!r} and {second[0]!r} were taken as one"
    ]


def test_a_day_is_one_label_in_text_and_in_parquet(tmp_path):
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-01-01"]), "x": 1})
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "b.parquet")
    assert read_paths(sorted(tmp_path.iterdir()), ["x"], ["day"]).labels == [["2024-01-01"] * 2]


@pytest.mark.parametrize(("frequency", "label"), [("M", "2024-02"), ("Q", "2024Q1")])
def test_periods_are_labels_as_pandas_prints_them(frequency, label):
    frame = pd.DataFrame({"when": pd.PeriodIndex(["2024-02", None], freq=frequency), "x": 1})
    assert read(written(frame, "parquet"), ["x"], ["when"]).labels == [[label, None]]
