"""Text files as people save them give the clean file's rows, or a message that says why not."""

import bz2
import csv
import gzip
import io
import lzma
import re

import numpy as np
import pytest
from files.reading import read
from hypothesis import given
from hypothesis import strategies as st

from halfwidth._files import lines, opening
from halfwidth._files.source import InputError

CLEAN = "city,price,note\nKöln,1250.5,a\nOslo,-3,b\nKöln,0.25,c\n"
PRICES = [1250.5, -3, 0.25]
CITIES = ["Köln", "Oslo", "Köln"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME_TABLE = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": "  " + CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "points between thousands": EUROPEAN.replace("1250", "1.250"),
    "spaces between thousands": EUROPEAN.replace("1250", "1\u202f250"),
    "commas between thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "exponent": CLEAN.replace("0.25", "+2.5E-1"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "title": "Prices, by city\n\n" + CLEAN,
    "title that is a column's name": "price\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "padded title": "price,,\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\nOslo", "\n\n  \n,,\nOslo") + "\n\n",
    "empty rows": CLEAN.replace("\nOslo", "\n,,\nOslo"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "space before a quote": CLEAN.replace(",-3,", ', "-3" ,'),
    "combining accents": CLEAN.replace("ö", "o\u0308", 1),
    "letter case": CLEAN.replace("city,price", "CITY,Price"),
    "last delimiter": CLEAN.replace("\n", ",\n"),
    "last delimiter in rows only": CLEAN.replace("\n", ",\n").replace("note,", "note"),
    "short row": CLEAN.replace(",b", ""),
    "cell of several lines": CLEAN.replace(",b", ',"b\nOslo,7,""x""\n"'),
    "quote within a cell": CLEAN.replace(",b", ',5" disk'),
    "joined files": CLEAN.replace("\nOslo", "\n\ufeffcity,price,note\nOslo"),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_clean_rows(form):
    table = read(SAME_TABLE[form], ["price"], ["city"])
    assert table.numbers == [PRICES]
    assert table.labels == [CITIES]


@pytest.mark.parametrize("form", ["clean", "decimal commas", "padded title", "title", "tabs"])
def test_columns_by_position(form):
    assert read(SAME_TABLE[form], ["2"], ["1"]).numbers == [PRICES]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1.5\n2\n", [1.5, 2]),
        ("1.5\n2\n", [1.5, 2]),
        ("x,\n1.5,\n2,\n", [1.5, 2]),
        ("1.5,\n2,\n", [1.5, 2]),
        ("A report\n\nx\n1.5\n2\n", [1.5, 2]),
        ("  1.5\n 2\n", [1.5, 2]),
        ("NA\n2\n", [np.nan, 2]),
        ("# a comment, with a comma\n1.5\n2\n", [1.5, 2]),
        ("x\n950\n1.125\n", [950, 1.125]),
        ("x\n1.200\n2.500\n", [1.2, 2.5]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("unit price\n1\n2\n", [1, 2]),
        ("x\n1 000\n2 000\n", [1000, 2000]),
        ('x\n1\n""\n\n2\n', [1, np.nan, 2]),
        ("x\nTRUE\nfalse\n#N/A\n-Inf\n", [1, 0, np.nan, np.nan]),
    ],
)
def test_a_lone_column_needs_no_name(text, expected):
    np.testing.assert_array_equal(read(text).numbers, [expected])


def test_what_numpy_writes():
    data, file = np.random.default_rng(0).normal(size=(5, 2)), io.StringIO()
    np.savetxt(file, data, header="a b")
    assert read(file.getvalue(), ["b"]).numbers == [data[:, 1].tolist()]
    assert read(file.getvalue(), ["1"]).numbers == [data[:, 0].tolist()]


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "lines skipped above the table: 1, the first at line 1"),
        ("blank rows", "blank rows skipped: 5, the first at line 3"),
        ("empty rows", "blank rows skipped: 1, the first at line 3"),
        ("joined files", "repeats of the header skipped: 1, the first at line 3"),
        ("short row", "short rows, whose last cells were taken as empty: 1, the first at line 3"),
        ("cell of several lines", "several lines: 1, the first at line 3"),
        ("last delimiter in rows only", "long rows, whose extra cells are empty: 3"),
        ("decimal commas", "commas in column 'price' were read as decimal marks"),
        ("cp1252", "line 2 is not UTF-8, so the text was read as cp1252"),
    ],
)
def test_whatever_is_skipped_or_assumed_is_told(form, note):
    (told,) = read(SAME_TABLE[form], ["price"]).notes
    assert note in told


def test_a_clean_file_has_no_notes():
    assert read(CLEAN, ["price"]).notes == []


def test_the_name_asked_for_tells_the_code_page():
    table = read("город;цена\nТверь;1,5\n".encode("cp1251"), ["ЦЕНА"], ["город"])
    assert (table.numbers, table.labels) == ([[1.5]], [["Тверь"]])


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("a;x\nu;7\nv;1.234\n", "line 3.*'1.234'.*--decimal", {"decimal": ","}, [7, 1234]),
        ("a\tx\n0,5\t1.234\n", "line 2.*--decimal", {"decimal": ","}, [1234]),
        ("x\n950\n1.200\n", "line 3.*--decimal", {"decimal": "."}, [950, 1.2]),
        ("a;x\nu;7\nv;1,234\n", "line 3.*'1,234'.*--decimal", {"decimal": ","}, [7, 1.234]),
        ('a,x\nu,7\nv,"1,234"\n', "line 3.*--decimal", {"decimal": "."}, [7, 1234]),
        ("a,x\nu,1\nv,2\nTotal,3\n", "line 4.*--last-line 3", {"last_line": 3}, [1, 2]),
        ("a,x\nu,1\nv,2\nTotal,3\n", "--last-line 4 to count", {"last_line": 4}, [1, 2, 3]),
        ("a,x\nu,1\nmade by us, today, here\n", "line 3 has 3 cell", {"last_line": 2}, [1]),
        ("unit,x\na,x\nu,1\n", "line 2", {"header_line": 2}, [1]),
        ("a:x\nu:1\n", "no column 'x'", {"delimiter": ":"}, [1]),
        (b"a,x\n\xf6,1\n\xc3\xb6,2\n", "line 2.*--encoding", {"encoding": "latin-1"}, [1, 2]),
        (b"a,x\n\xc3\xb6,1\n\xf6,2\n", "line 3.*--encoding", {"encoding": "latin-1"}, [1, 2]),
    ],
)
def test_an_ambiguous_form_names_its_line_and_an_option_settles_it(text, message, option, expected):
    with pytest.raises(InputError, match=message):
        read(text, ["x"])
    assert read(text, ["x"], **option).numbers == [expected]


def test_a_header_of_numbers_is_asked_about():
    text = "land,2019\nA,5\n"
    with pytest.raises(InputError, match="--header-line 1"):
        read(text, ["2019"])
    assert read(text, ["2019"], header_line=1).numbers == [[5]]
    assert read(text, ["2"], header_line=0).numbers == [[2019, 5]]
    assert "line 1 was read as data" in read(text, ["2"]).notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("x\n1\n\n12 kg\n", "line 4, column 'x': '12 kg' is not a number"),
        ("x\n1\n5%\n", "line 3.*not a number"),
        ("x\n1\n1_000\n", "line 3.*not a number"),
        ("x\n1\n0x10\n", "line 3.*not a number"),
        ("x\n1\n01.02.2024\n", "line 3.*not a number"),
        ("a;x\nu;1.5\nv;2,5\n", "line 3.*does not fit"),
        ("a,x\nu,1,5\nv,2\n", "line 2 has 3 cell"),
        ('x,a\n1,"u\n2,v\n', "line 2 opens a quote"),
        ('x,a\n1,u\n2,"v\n', "line 3 opens a quote"),
        ('x,a\n1,"u\n2,"v"\n3,w\n', "line 2 opens a quote"),
        ("x,x\n1,2\n", "both column 1 and column 2"),
        ("xx,b\n1,2\n", "no column 'x' .did you mean 'xx'"),
        ("x\n1\n2\0\n", "line 3 holds a zero byte"),
        (b"PK\x03\x04....", "Excel"),
        # The bytes hold a timestamp, and parallel workers must collect the same names.
        pytest.param(gzip.compress(b"x\n" + b"1\n" * 999)[:-9], "cut short", id="short gzip"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text, ["x"])


def test_limits():
    with pytest.raises(InputError, match="line 3 is longer than the limit"):
        read("x\n1\n" + "2" * 10 * lines.MOST_LINE_BYTES, ["x"])
    with pytest.raises(InputError, match="20,001 columns"):
        read("x" + ",y" * 20_000 + "\n", ["x"])
    with pytest.raises(InputError, match="line 2 opens a quote"):
        read('x,a\n1,"u\n' + "2,v\n" * lines.MOST_LINE_BYTES, ["x"])


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_what_unpacks_to_too_much_is_refused_before_it_is_parsed(pack, monkeypatch):
    monkeypatch.setattr(opening, "BYTES_AT_ANY_PACKING", 2**22)
    with pytest.raises(InputError, match="limit of 500 times its size"):
        read(pack(b"x\nnot a number\n" + b"\n" * 3 * 2**21), ["x"])
    monkeypatch.setattr(opening, "BYTES_AT_ANY_PACKING", 100)
    assert len(read(pack("\n".join(map(str, range(999))).encode())).places) == 999


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_every_compressed_stream_is_read_or_the_file_is_refused(pack):
    first, second = pack(b"x\n1\n"), pack(b"2\n3\n")
    assert read(pack(b"") + first + bytes(8192) + second + bytes(4)).numbers == [[1, 2, 3]]
    for rest in (b"?" + second[1:], second[:3], second[:-3], b"4\n" * 20):
        with pytest.raises(InputError, match="damaged or cut short"):
            read(first + rest)


@pytest.mark.parametrize(
    ("labels", "groups", "note"),
    [
        (["North", "north"], 2, "case, spacing or Unicode form.*apart: 'North' and 'north'"),
        (["A1", "\uff21\uff11"], 2, "kept apart"),
        (["K\u00f6ln", "Ko\u0308ln"], 1, "Unicode form.*taken as one: 'K\u00f6ln'"),
    ],
)
def test_labels_that_nearly_agree_get_a_note(labels, groups, note, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 48)
    table = read("g,x\n" + "".join(f"{label},1\n" * 20 for label in labels), ["x"], ["g"])
    (told,) = table.notes
    assert len(set(table.labels[0])) == groups and re.search(note, told)


def test_later_blocks_keep_the_line_count_and_the_decimal_mark(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 64)
    start = "a;x\r\n" + "u;0,5\r\n" * 100
    assert read(start + "v;1.234\r\n" * 50, ["x"]).numbers == [[0.5] * 100 + [1234] * 50]
    assert read((start + "ö;1\r\n").encode("cp1252"), ["x"], ["a"]).labels[0][-1] == "ö"
    with pytest.raises(InputError, match="line 102"):
        read(start + "v;1.5\r\n", ["x"])


@given(
    rows=st.lists(
        st.tuples(
            st.text('ab é,;"\n\t', max_size=6), st.floats(allow_nan=False, allow_infinity=False)
        ),
        min_size=1,
        max_size=40,
    ),
    delimiter=st.sampled_from(",\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    block_bytes=st.integers(48, 300),
)
def test_any_rows_come_back_whatever_the_blocks(
    rows, delimiter, quoting, line_end, encoding, block_bytes
):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=line_end)
    writer.writerows([("label", "x"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK_BYTES", block_bytes)
        table = read(file.getvalue().encode(encoding), ["x"], ["label"])
    assert table.numbers == [[x for _, x in rows]]
    assert table.labels == [[label.strip() or None for label, _ in rows]]
    spans = [1 + label.count("\n") for label, _ in rows]
    assert table.places == (2 + np.cumsum([0, *spans[:-1]])).tolist()


@given(st.binary(max_size=60) | st.text('x1.,;"\n\r #', max_size=40))
def test_any_bytes_give_numbers_or_a_refusal(content):
    try:
        table = read(content)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(table.numbers[0]) == len(table.places)
