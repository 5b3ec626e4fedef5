import datetime
import decimal
import gzip
import io
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from files.reading import read

from halfwidth._files import binary
from halfwidth._files.source import InputError


def parquet(columns, **options):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, **options)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (pa.array([0.5, None], pa.float32()), [0.5, np.nan]),
        (pa.array([2**62 + 1, None]), [2.0**62, np.nan]),
        (pa.array([True, None, False]), [1, np.nan, 0]),
        (pa.array([decimal.Decimal("0.1"), None]), [0.1, np.nan]),
        (pa.array([" 1.5", None, "NA"], pa.large_string()), [1.5, np.nan, np.nan]),
        (pa.array(["2", "2"]).dictionary_encode(), [2, 2]),
        (pa.nulls(2), [np.nan, np.nan]),
    ],
)
def test_parquet_types(cells, expected):
    np.testing.assert_array_equal(read(parquet({"X": cells}), ["x"]).numbers, [expected])


def test_parquet_labels_of_any_plain_type():
    day = datetime.date(2024, 2, 1)
    columns = {"x": [1, 2], "a": [7, None], "b": [1.5, np.nan], "c": [day, day], "d": [" u", ""]}
    labels = read(parquet(columns), ["x"], "abcd").labels
    assert labels == [["7", None], ["1.5", None], ["2024-02-01"] * 2, ["u", None]]


def test_ids_stored_as_bytes_are_labels():
    first, second = uuid.UUID(int=2**127 + 5), uuid.UUID(int=32)
    ids = pa.array([first.bytes, None, second.bytes], pa.binary(16))
    marked = pa.field("u", ids.type, metadata={"ARROW:extension:name": "arrow.uuid"})
    schema = pa.schema([("x", pa.int8()), marked, ("b", ids.type), ("h", pa.binary())])
    table = pa.table([[1, 2, 3], ids, ids, [b"\xff\x01", b"Oslo", b"\x01"]], schema=schema)
    spelt = [str(first), None, str(second)]
    assert read(parquet(table), ["x"], "ubh").labels == [spelt, spelt, ["0xff01", "Oslo", "0x01"]]


def test_a_name_with_a_point_is_not_a_path_into_a_struct():
    content = parquet({"a": [{"b": 1.0}], "a.b": [2.0]})
    assert read(content, ["a.b"]).numbers == [[2.0]]


def test_a_field_of_a_struct_has_a_dotted_name():
    content = parquet({"m": [{"id": "u", "in": {"x": 1.5}}, None]})
    table = read(content, ["m.in.x"], ["m.id"])
    np.testing.assert_array_equal(table.numbers, [[1.5, np.nan]])
    assert table.labels == [["u", None]]


@pytest.mark.parametrize(
    "save",
    [
        lambda data: parquet({"1": data[:, 0], "2": data[:, 1]}, row_group_size=33),
        lambda data: gzip.compress(parquet({"1": data[:, 0], "2": data[:, 1]})),
        npy,
        lambda data: npy(np.asfortranarray(data.astype(">f8"))),
        lambda data: npy(np.rec.fromarrays(data.T, names="u,v")),
    ],
)
def test_rows_arrive_in_order_over_many_chunks(save, monkeypatch):
    monkeypatch.setattr(binary, "CELLS_PER_CHUNK", 14)
    data = np.random.default_rng(0).normal(size=(100, 2))
    table = read(save(data), ["2", "1"])
    assert table.numbers == data.T[::-1].tolist()
    assert table.places == list(range(1, 101))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (parquet({"x": [datetime.date(2024, 2, 1)]}), "column 'x' holds date"),
        (parquet({"x": [[1.0]]}), "column 'x' holds list"),
        (parquet({"x": ["1", "one"]}), "row 2, column 'x': 'one' is not a number"),
        (parquet({"x": [1.0], "y": [1.0]}), "choose a column.*'x', 'y'"),
        (parquet({"x": [1.0]})[:-5], "cannot read this Parquet"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros(3, complex)), "complex"),
        (npy(np.array([{}, {}])), "cannot read this .npy"),
        (npy(np.zeros(99))[:-5], "cannot read this .npy"),
    ],
    ids=range(9),
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_option_for_text_is_not_ignored():
    with pytest.raises(InputError, match="--last-line is for text files"):
        read(npy(np.zeros(3)), last_line=2)
