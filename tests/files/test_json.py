"""JSON as pandas, Polars and evaluation harnesses write it."""

import gzip
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from files.reading import read
from hypothesis import given
from hypothesis import strategies as st

from halfwidth._files import json_records, json_text, lines
from halfwidth._files.source import InputError

COLUMNS = {"city": ["Köln", "Oslo", "Köln"], "price": [1250.5, -3, 0.25]}
FRAME = pd.DataFrame(COLUMNS)
ROWS = FRAME.to_dict("records")
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)

SAME_TABLE = {
    "lines": LINES,
    "blank lines and returns": "\n" + LINES.replace("\n", "\r\n  \r\n"),
    "joined files": "\ufeff" + LINES.replace("\n", "\n\ufeff", 1),
    "pretty objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "objects with no gap": LINES.replace("\n", ""),
    "array": json.dumps(ROWS),
    "pretty array": json.dumps(ROWS, indent=4),
    "numbers as text": LINES.replace("1250.5", '"1,250.5"'),
    "letter case": LINES.replace("price", "Price"),
    "gzip": gzip.compress(LINES.encode()),
    "under a key": json.dumps({"config": {"seed": 1}, "tags": [{"a": 1}], "out": {"rows": ROWS}}),
    "lists": json.dumps(COLUMNS),
    "polars lines": pl.DataFrame(ROWS).write_ndjson(),
    "polars array": pl.DataFrame(ROWS).write_json(),
    "pandas lines": FRAME.to_json(orient="records", lines=True),
    **{f"pandas {o}": FRAME.to_json(orient=o) for o in ("columns", "index", "split", "table")},
    **{encoding: LINES.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")},
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_clean_rows(form):
    table = read(SAME_TABLE[form], ["price"], ["city"])
    assert (table.numbers, table.labels) == ([COLUMNS["price"]], [COLUMNS["city"]])


def test_cells_of_mixed_types():
    cells = ["1", "1.0", "true", '"1"', "null", "NaN", '"n/a"', "-Infinity", "1" + "0" * 400]
    text = "".join(f'{{"x": {cell}}}\n' for cell in cells) + "{}\n"
    table = read(text, ["x"], ["x"])
    nan, inf = np.nan, np.inf
    np.testing.assert_array_equal(table.numbers, [[1, 1, 1, 1, nan, nan, nan, -inf, inf, nan]])
    assert table.labels[0][:7] == ["1", "1", "true", "1", None, None, "n/a"]


def test_a_number_is_never_in_doubt_and_an_id_keeps_its_digits():
    text = '{"x": 1.200, "id": 1760000000000000001}\n{"x": 950, "id": "\\ud83d"}'
    table = read(text, ["x"], ["id"], decimal=",")
    assert (table.numbers, table.labels) == ([[1.2, 950]], [["1760000000000000001", r"\ud83d"]])


def test_dotted_names():
    rows = [{"m": {"pass@1.5": 1, "logp": [[-2, False]]}}, {"m": None}, {"m.pass@1.5": 3}]
    table = read("\n".join(map(json.dumps, rows)), ["m.pass@1.5", "m.logp.0.0"])
    np.testing.assert_array_equal(table.numbers, [[1, np.nan, 3], [-2, np.nan, np.nan]])


def test_a_key_may_first_come_late(monkeypatch):
    monkeypatch.setattr(json_records, "_RECORDS_LISTED", 2)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 48)
    table = read('{"error": 1}\n' * 30 + '{"x": 2}\n' * 30, ["x"])
    np.testing.assert_array_equal(table.numbers, [[np.nan] * 30 + [2] * 30])


@pytest.mark.parametrize("text", ["[1.5, 2]", "[\n 1.5,\n 2\n]", '{"x": 1.5}\n{"x": 2}'])
def test_a_lone_column_needs_no_name(text):
    assert read(text).numbers == [[1.5, 2]]


@pytest.mark.parametrize(
    "top", ["[ms],x", "{a},x", '{"seed": 1}\na,x', "[2024] Report\na,x", "# a # b \n" * 50 + "a,x"]
)
def test_text_that_starts_with_a_bracket_is_still_text(top):
    assert read(f"{top}\nu,1\nv,2\n", ["x"]).numbers == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"x": 1}\n{"x": 2}\n{"x": "a', "line 3 is cut short; pass --last-line 2"),
        ('[{"x": 1},\n{"x": 2}', "cut short"),
        ('{"x": 1}\n{"x": 2,\n{"x": 3}\n', "line 3 is not valid JSON, in the value .* line 2"),
        ('[{"x": 1},\n]', "line 2 .*comma after the last"),
        ("{'x': 1}\n{'x': 2}\n", "line 1 .*double quotes"),
        ('```json\n[{"x": 1}]\n```', "line 1 is not valid JSON.*```"),
        ('Loading...\n{"x": 1}\n{"x": 2}\n', "line 1 is not valid JSON.*Loading"),
        ('[{"x": 1}]\n[{"x": 2}]', "line 2 goes on after"),
        ("[[1, 2], [3, 4]]", "record 1 is not a JSON object"),
        ('{"a": "表示", "x": 1}'.encode("cp932"), "not UTF-8, so pass its --encoding"),
        ("[]", "no records"),
        ('{"x": 1}\n\n{"x": "one"}', "line 3, column 'x': 'one' is not a number"),
        ('[{"x": 1}, {"x": [2]}]', "record 2, column 'x': this is a list.*'x.0'"),
        ('{"x": {"f1": 1}}\n{"x": {"f1": 1}}', "an object.*'x.f1'"),
        ('{"m": {"x": 1}}\n{"m": {"x": 1}}', "no column 'x'.*'m.x'"),
        ('{"a": [{"x": 1}], "b": [{"x": 2}]}', "rows may be 'a' or 'b'"),
        ('{"x": ' + "[" * 100 + "]" * 100 + "}", "limit of 100 levels"),
        ('{"x": ' + "[" * 10**5, "limit of 100 levels"),
    ],
    ids=range(18),
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text, ["x"])


def test_limits_and_options(monkeypatch):
    assert read('{"x": 1, "y": ' + "[" * 99 + "]" * 99 + "}", ["x"]).numbers == [[1]]
    assert read('{"x": 1}\n{"x": 2}\n{"x', ["x"], last_line=2).numbers == [[1, 2]]
    with pytest.raises(InputError, match="--sheet is for workbooks"):
        read(LINES, ["price"], sheet="1")
    monkeypatch.setattr(json_text, "MOST_RECORD_CHARACTERS", 500)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 100)
    with pytest.raises(InputError, match="line 1 is longer than the limit"):
        read('{"x": "' + "a" * 5000, ["x"])


@given(
    rows=st.lists(st.tuples(st.text('aé\n"\\{]😀', max_size=50), st.floats()), min_size=2),
    indent=st.sampled_from([None, 1]),
    as_array=st.booleans(),
    block_bytes=st.integers(16, 200),
)
def test_any_rows_come_back_whatever_the_pieces(rows, indent, as_array, block_bytes):
    records = [{"label": label, "m": {"x": x}} for label, x in rows]
    text = "\n".join(json.dumps(x, indent=indent) for x in ([records] if as_array else records))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK_BYTES", block_bytes)
        table = read(text, ["m.x"], ["label"])
    np.testing.assert_array_equal(table.numbers, [[x for _, x in rows]])
    assert table.labels == [[label.strip() or None for label, _ in rows]]
    assert table.places == list(1 + np.arange(len(rows)) * (6 if indent and not as_array else 1))
