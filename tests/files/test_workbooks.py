"""Workbooks as spreadsheet programs and libraries write them."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from files.reading import read

from halfwidth._files import workbooks
from halfwidth._files.source import InputError

HEADER = ["city", "price"]
BODY = [["Köln", 1250.5], ["Oslo", -3], ["Köln", 0.25]]
CITIES, PRICES = map(list, zip(*BODY, strict=True))
CLEAN = [HEADER, *BODY]


def workbook(*sheets, merge=None, hide=False):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in zip("ABC", sheets, strict=False):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    if hide:
        book["A"].sheet_state, book.active = "hidden", 1
    book.save(file)
    return file.getvalue()


def edited(content, *changes):
    """For what openpyxl cannot write, such as a formula with its stored value."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return file.getvalue()


def stored(value):
    return r"</f><v ?/>|</f><v></v>", f"</f><v>{value}</v>"


def by_pandas(frame):
    file = io.BytesIO()
    frame.to_excel(file)
    return file.getvalue()


def by_xlsxwriter(fill):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        fill(book, book.add_worksheet())
    return file.getvalue()


def styled(book, sheet):
    for index, row in enumerate(CLEAN):
        sheet.write_row(index, 0, row, book.add_format({"num_format": "#,##0.00 USD"}))
    sheet.write_rich_string(2, 0, "Os", book.add_format({"font_family": 34}), "lo")


CALCULATED = (' fullCalcOnLoad="1"', "")
FORMULA = workbook([HEADER, *BODY[:2], ["Köln", "=1/4"]])
SAME_TABLE = {
    "clean": lambda: workbook(CLEAN),
    "merged title": lambda: workbook([["Prices"], [], *CLEAN], merge="A1:B1"),
    "margins": lambda: workbook([[], *([None] * 5 + row for row in CLEAN)]),
    "header of two rows": lambda: workbook(
        [["city", "2024"], [None, "price"], *BODY], merge="A1:A2"
    ),
    "blank rows, a repeated header": lambda: workbook([*CLEAN[:2], [], [" "], HEADER, *BODY[1:]]),
    "numbers as text": lambda: workbook([HEADER, ["Köln", "1.250,5"], *BODY[1:]]),
    "a formula": lambda: edited(FORMULA, stored(0.25)),
    "wrong dimensions": lambda: edited(workbook(CLEAN), ('ref="A1:B4"', 'ref="A1:A2"')),
    "empty first sheet": lambda: workbook([], CLEAN),
    "notes first": lambda: workbook([["Read me"], ["first"]], CLEAN),
    "hidden first sheet": lambda: workbook([HEADER, ["old", 1]], CLEAN, hide=True),
    "an empty fill": lambda: edited(workbook(CLEAN), ("<fill>.*?</fill>", "<fill/>")),
    "a named colour": lambda: edited(workbook(CLEAN), ('<color theme="1"', '<color rgb="red"')),
    "a misspelt style": lambda: edited(workbook(CLEAN), ("builtinId", "biltinId")),
    "a currency, and a font within a cell": lambda: by_xlsxwriter(styled),
    "a comment": lambda: workbook([*CLEAN[:2], ["# second day"], *BODY[1:]]),
    "pandas": lambda: by_pandas(pd.DataFrame(BODY, columns=HEADER)),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_clean_rows(form):
    table = read(SAME_TABLE[form](), ["price"], ["city"])
    assert (table.numbers, table.labels) == ([PRICES], [CITIES])
    if form not in ("header of two rows", "pandas"):
        assert read(SAME_TABLE[form](), ["2"], ["1"]).numbers == [PRICES]


def test_a_merged_label_holds_for_each_row_and_a_merged_number_counts_once():
    frame = pd.DataFrame({"city": ["a", "a", "b"], "day": [1, 2, 1], "x": [1, 2, 3]})
    assert read(by_pandas(frame.set_index(["city", "day"])), ["x"], ["city"]).labels == [
        list("aab")
    ]
    numbers = read(workbook(CLEAN, merge="B2:B3"), ["price"]).numbers
    np.testing.assert_array_equal(numbers, [[1250.5, np.nan, 0.25]])


def test_types_of_cells():
    day = datetime.datetime(2024, 2, 1)
    rows = [["g", "x"], [day, True], [day.replace(hour=9), "#DIV/0!"], [7.0, None], ["#N/A", 1.2]]
    table = read(workbook(rows), ["x"], ["g"], decimal=",")
    np.testing.assert_array_equal(table.numbers, [[1, np.nan, np.nan, 1.2]])
    assert table.labels == [["2024-02-01", "2024-02-01 09:00:00", "7", None]]


def test_formulas_that_give_nothing_or_zero_are_values():
    nothing = edited(FORMULA, (r'<c r="B4"', '<c r="B4" t="str"'))
    assert np.isnan(read(nothing, ["price"]).numbers[0][2])
    assert read(edited(FORMULA, stored(0), CALCULATED), ["price"]).numbers[0][2] == 0


def test_choosing_a_sheet():
    content = workbook([HEADER, ["old", 1]], CLEAN, [["x"], [5]])
    first = read(content, ["price"])
    assert (first.numbers, first.notes) == ([[1]], ["read sheet 'A'; pass --sheet for 'B', 'C'"])
    for name in ("B", "b", "2"):
        assert read(content, ["price"], sheet=name)[::3] == ([PRICES], [])
    with pytest.raises(InputError, match="no sheet 'D'; the sheets are 'A', 'B', 'C'"):
        read(content, ["price"], sheet="D")
    with pytest.raises(InputError, match=r"sheet 'A': there is no column 'y'.*--sheet takes"):
        read(content, ["y"])


def test_whatever_is_skipped_or_assumed_is_told():
    content = workbook([["Prices"], *CLEAN[:2], [], *BODY[1:]])
    assert read(edited(content, ('<row r="3"', '<row r="3" hidden="1"')), ["price"]).notes == [
        "the sheet has hidden or filtered rows, which were read like the others",
        "rows skipped above the table: 1, the first at row 1",
        "blank rows skipped: 1, the first at row 4",
    ]


@pytest.mark.parametrize("total", [["Total", 1247.75], [None, "=SUM(B2:B4)"]])
def test_a_total_is_asked_about(total):
    content = edited(workbook([*CLEAN, total]), stored(1247.75))
    with pytest.raises(InputError, match=r"row 5 .*summary; pass --last-line 4"):
        read(content, ["price"])
    assert read(content, ["price"], last_line=4).numbers == [PRICES]
    assert read(content, ["price"], last_line=5).numbers == [[*PRICES, 1247.75]]


def test_several_formulas_that_sum_up_are_asked_about_at_once():
    formulas = ["=MEDIAN(B2:B4)", "=ROUND(STDEV.S($B$2:$B$4)/SQRT(3),2)"]
    content = edited(workbook([*CLEAN, *(["?", formula] for formula in formulas)]), stored(7))
    with pytest.raises(InputError, match="--last-line 4 to leave them out, or --last-line 6"):
        read(content, ["price"])
    assert read(content, ["price"], last_line=6).numbers == [[*PRICES, 7, 7]]


@pytest.mark.parametrize("formula", ["=MAX(B$2:B{})+1", "=SUM(Other!B2:B3)+{}", "=SUM(C2:C{})"])
def test_other_formulas_of_ranges_are_data(formula):
    content = edited(workbook([*CLEAN, *(["a", formula.format(i)] for i in (4, 5))]), stored(7))
    assert read(content, ["price"])[::3] == ([[*PRICES, 7, 7]], [])


def test_the_total_row_of_an_excel_table_is_skipped_in_its_own_columns():
    def fill(_, sheet):
        columns = [{"header": "city"}, {"header": "price"}]
        sheet.add_table("B2:C6", {"data": BODY, "columns": columns, "total_row": True})
        sheet.write("C6", 99)
        sheet.write_column("E2", ["other", 1, 2, 3, 5])

    content = by_xlsxwriter(fill)
    note = "total rows of an Excel table skipped: 1, the first at row 6"
    assert read(content, ["price"])[::3] == ([PRICES], [note])
    assert read(content, ["price"], last_line=6).numbers == [[*PRICES, 99]]
    assert read(content, ["other"]).numbers == [[1, 2, 3, 5]]


def test_a_formula_of_text_with_no_stored_value_is_not_missing():
    content = workbook([*CLEAN, ['=UPPER("a")', 1]])
    content = edited(content, ('<c r="A5"', '<c t="str" r="A5"'), ("<v ?/>|<v></v>", ""))
    with pytest.raises(InputError, match=r"row 5, column 'city'.*no stored value"):
        read(content, ["price"], ["city"])
    assert read(content, ["price"]).numbers == [[*PRICES, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: FORMULA, "row 4, column 'price': the formula '=1/4' has no stored value"),
        (lambda: edited(FORMULA, stored(0)), "0 in place of a value"),
        (lambda: workbook([*CLEAN, ["a", "=SUBTOTAL(9,B2:B4)"], *BODY]), "row 5 .*subtotals"),
        (
            lambda: workbook([HEADER, ["a", datetime.date(2024, 2, 1)]]),
            "row 2.*'2024-02-01' is not",
        ),
        (lambda: workbook([]), "the workbook is empty"),
        (lambda: workbook(CLEAN, [], hide=True), "--sheet takes the hidden 'A'"),
        (lambda: FORMULA[:-30], "damaged or cut short"),
        (lambda: edited(workbook(CLEAN), ("</sheetData>", "")), "damaged or cut short"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        read(content(), ["price"])


@pytest.mark.parametrize("limit", ["MOST_UNPACKED_BYTES", "MOST_BYTES_BESIDE_SHEETS", "MOST_ROWS"])
def test_limits(limit, monkeypatch):
    monkeypatch.setattr(workbooks, limit, 3)
    with pytest.raises(InputError, match="the limit of 3"):
        read(FORMULA, ["price"])
