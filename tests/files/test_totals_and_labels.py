"""Totals in any place are pointed out, and one label stays one however it was written."""

import io
import re

import numpy as np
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


WEIGHTS = np.random.default_rng(0).normal(50, 9, 30).round(2)
SAMPLES = [[f"s{index}", weight] for index, weight in enumerate(WEIGHTS.tolist())]
BLANK = [None, None]


def labelled(*labels):
    return [BLANK if label is None else [label, 60.5 + i] for i, label in enumerate(labels)]


@each_kind
@pytest.mark.parametrize(
    "labels",
    [
        ["Total", "Average"],
        [None, "Mean (kg)", "Std. Dev.", "N"],
        ["count", "mean", "std", "min", "25%", "50%", "75%", "max"],
        ["Min", "Max"],
        [None, "S.D."],
        ["Subtotal", None, "Grand total:"],
    ],
    ids=str,
)
def test_the_advice_leaves_out_every_summary_row_or_counts_them_all(labels, kind):
    frame = pd.DataFrame(SAMPLES + labelled(*labels), columns=["rep", "sales"])
    content = written(frame, kind, index=False)
    with pytest.raises(InputError, match="may be a summary") as refusal:
        read(content, ["sales"])
    without, counted = map(int, re.findall(r"--last-line (\d+)", str(refusal.value)))
    assert read(content, ["sales"], last_line=without).numbers == [WEIGHTS.tolist()]
    assert len(read(content, ["sales"], last_line=counted).places) == frame.sales.count()


@each_kind
@pytest.mark.parametrize(
    "labels",
    [["Max"], ["SC", "SD", "SE"], ["Y", "N", "Y", "N"], ["mean", "sd"] * 20, ["median"] * 3],
    ids=str,
)
def test_names_and_categories_are_no_summaries(labels, kind):
    assert notes_on(SAMPLES + labelled(*labels), kind) == ""


def test_a_name_above_the_total_is_kept():
    with pytest.raises(InputError, match="--last-line 32 to leave it out"):
        notes_on(SAMPLES + labelled("Max", "Total"), "csv")


@each_kind
@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ([*SAMPLES[:9], *labelled("Mean"), *SAMPLES[9:]], "'Mean', counted as data: 1, .* 11$"),
        ([*SAMPLES, *labelled("Median", "Source: lab")], "'Median', counted as data"),
        ([*SAMPLES, *labelled(None, "Keskiarvo", "Hajonta")], "stand apart.*--last-line 32"),
    ],
    ids=["within", "above a footnote", "set apart"],
)
def test_other_summaries_are_noted(rows, note, kind):
    assert re.search(note, notes_on(rows, kind))


@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([WEIGHTS.mean()], "mean"),
        ([WEIGHTS.mean().round(2), WEIGHTS.std(ddof=1).round(2)], "mean"),
        ([WEIGHTS.std(ddof=1), WEIGHTS.min(), WEIGHTS.max()], "standard deviation"),
        ([WEIGHTS.sum(), WEIGHTS.mean(), 30], "sum"),
    ],
)
def test_a_summary_is_known_by_its_value_in_any_language(values, named, kind):
    notes = notes_on(SAMPLES + [["średnia", value] for value in values], kind)
    row = 31 if kind == "parquet" else 32
    assert f" {row} of column 'sales' equals the {named} of" in notes


@pytest.mark.parametrize("decimals", [0, 1, 2])
def test_ordinary_numbers_are_seldom_taken_for_summaries(decimals):
    columns = np.random.default_rng(decimals).exponential(8, (25, 500)).round(decimals)
    content = written(pd.DataFrame(columns).add_prefix("c"), "parquet")
    assert len(read(content, [f"c{index}" for index in range(500)]).notes) <= 3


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
