"""Parquet and .npy files."""

import contextlib
import math
import tokenize
import uuid
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from halfwidth._files import periods
from halfwidth._files.labels import as_labels
from halfwidth._files.numerals import NumberColumn
from halfwidth._files.source import (
    MOST_COLUMNS,
    FileChunk,
    InputError,
    Notes,
    Request,
    Source,
    numbered,
    quoted,
)

CELLS_PER_CHUNK = 2**20

_TEXT = (types.is_string, types.is_large_string, types.is_string_view)
_BYTES = (types.is_binary, types.is_large_binary, types.is_fixed_size_binary)
_NUMERIC = (types.is_integer, types.is_floating, types.is_boolean, types.is_null)
# What Arrow, and NumPy's reader of headers, raise on bytes that are not theirs.
_BAD_BYTES = (pa.ArrowException, EOFError, OSError, SyntaxError, ValueError, tokenize.TokenError)

_Batch = tuple[int, list[pa.Array]]  # The number of rows, and the columns.


@contextlib.contextmanager
def read_parquet(path: str, request: Request, notes: Notes) -> Iterator[Source]:
    with _parquet_file(path) as file:
        fields = _fields(file.schema_arrow)
        names = [".".join(field) for field in fields]
        columns = _Columns(names, request, notes)
        wanted = [names[position] for position in columns.positions]
        if any(names.count(name) > 1 for name in wanted):
            raise InputError("two columns of this Parquet file have one name; rename one")

        def read() -> Iterator[pa.RecordBatch]:
            with _damage_reported("Parquet"):
                yield from file.iter_batches(columns.rows_per_chunk, columns=wanted)

        def column_of(batch: pa.RecordBatch, position: int) -> pa.Array:
            outer, *inner = fields[position]
            if inner:
                return pc.struct_field(batch.column(outer), inner)
            return periods.as_text(batch.column(outer), file.schema_arrow.field(outer))

        batches = ((len(b), [column_of(b, i) for i in columns.positions]) for b in read())
        yield columns.source(batches, file.metadata.num_rows)


def parquet_contents(path: str) -> tuple[list[str], int]:
    """The names of the columns and the number of rows, from the footer alone."""
    with _parquet_file(path) as file:
        return [".".join(field) for field in _fields(file.schema_arrow)], file.metadata.num_rows


@contextlib.contextmanager
def _parquet_file(path: str) -> Iterator[pq.ParquetFile]:
    # Arrow gets an open file, since it would take some paths for the addresses of remote ones.
    with open(path, "rb") as stream:
        with _damage_reported("Parquet"):
            # A buffer keeps a row group of any size from being read whole.
            file = pq.ParquetFile(
                stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
        yield file


def _fields(schema: pa.Schema) -> list[tuple[str, ...]]:
    """The path of each column, and then of each field within a column of structs."""
    found: list[tuple[tuple[str, ...], pa.DataType]]
    found = [((field.name,), field.type) for field in schema]
    taken = set(schema.names)
    for path, kind in found:  # Grows as it goes.
        if types.is_struct(kind):
            inner = [((*path, field.name), field.type) for field in kind]
            found += [entry for entry in inner if ".".join(entry[0]) not in taken]
    return [path for path, _ in found]


@contextlib.contextmanager
def read_npy(path: str, request: Request, notes: Notes) -> Iterator[Source]:
    def mapped() -> np.ndarray:
        with _damage_reported(".npy"):
            return np.load(path, mmap_mode="r", allow_pickle=False)

    shape, fields = mapped().shape, mapped().dtype.names
    if len(shape) not in ((1,) if fields else (1, 2)) or math.prod(shape[1:]) > MOST_COLUMNS:
        raise InputError(
            f"the array has shape {shape}; save one with a row for each observation and at most "
            f"{MOST_COLUMNS:,} columns"
        )
    names = list(fields or numbered(math.prod(shape[1:])))
    columns = _Columns(names, request, notes)

    def column_of(rows: np.ndarray, position: int) -> pa.Array:
        cells = rows[names[position]] if fields else rows.reshape(len(rows), -1)[:, position]
        if cells.ndim != 1 or cells.dtype.kind not in "biufUSMm":
            raise InputError(f"column {quoted(names[position])} holds {cells.dtype}, not numbers")
        native = np.float64 if cells.dtype.kind == "f" else cells.dtype.newbyteorder("=")
        return pa.array(np.array(cells, native))

    def batches() -> Iterator[_Batch]:
        step = max(1, CELLS_PER_CHUNK // len(names))
        for start in range(0, shape[0], step):
            rows = mapped()[start : start + step]  # Mapped anew, so that pages read are let go.
            yield len(rows), [column_of(rows, position) for position in columns.positions]

    yield columns.source(batches(), shape[0])


@contextlib.contextmanager
def _damage_reported(file_format: str) -> Iterator[None]:
    try:
        yield
    except _BAD_BYTES as error:
        raise InputError(f"cannot read this {file_format} file ({error})") from error


def _plain(cells: pa.Array) -> pa.Array:
    """Without a dictionary's codes, or the wrapping that newer Arrows give a UUID."""
    if getattr(cells.type, "extension_name", None) == "arrow.uuid":
        return cells.storage
    return cells.dictionary_decode() if types.is_dictionary(cells.type) else cells


def _spelt(label: bytes) -> str:
    """Text if it is text. Other bytes are an id, such as a UUID or a hash."""
    with contextlib.suppress(UnicodeDecodeError):
        if (text := label.decode()).isprintable():
            return text
    return str(uuid.UUID(bytes=label)) if len(label) == 16 else f"0x{label.hex()}"


class _Columns:
    """Turns typed Arrow arrays, one for each of `positions`, into chunks."""

    def __init__(self, names: list[str], request: Request, notes: Notes) -> None:
        self._names = names
        self._one_of_several = request.one_of_several
        self._numbers, self._labels = request.positions(names)
        self._converters = {
            position: NumberColumn(names[position], request.decimal, True, notes)
            for position in self._numbers
        }
        self.positions = sorted({*self._numbers, *self._labels})
        self.rows_per_chunk = max(1, CELLS_PER_CHUNK // max(1, len(self.positions)))

    def source(self, batches: Iterator[_Batch], n_rows: int) -> Source:
        numbers, labels = ([self._names[i] for i in kind] for kind in (self._numbers, self._labels))
        return Source(numbers, labels, self._chunks(batches), n_rows)

    def _chunks(self, batches: Iterator[_Batch]) -> Iterator[FileChunk]:
        rows = range(1, 1)
        for length, batch in batches:
            cells = dict(zip(self.positions, map(_plain, batch), strict=True))
            rows = range(rows.stop, rows.stop + length)
            yield FileChunk(
                [self._as_numbers(position, cells[position], rows) for position in self._numbers],
                [self._as_labels(position, cells[position]) for position in self._labels],
                rows,
                "row",
            )

    def _as_numbers(self, position: int, cells: pa.Array, rows: range) -> np.ndarray:
        if any(is_kind(cells.type) for is_kind in _NUMERIC):
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if types.is_decimal(cells.type):  # By way of text, which rounds to the nearest float.
            return cells.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
        if any(is_kind(cells.type) for is_kind in _TEXT):
            text = cells.cast(pa.string())
            return self._converters[position].convert(text, lambda index: f"row {rows[index]}")
        raise InputError(f"column {quoted(self._names[position])} holds {cells.type}, not numbers")

    def _as_labels(self, position: int, cells: pa.Array) -> pa.Array:
        if types.is_floating(cells.type):
            cells = pc.if_else(pc.is_nan(cells), None, cells)
        if any(is_kind(cells.type) for is_kind in _BYTES):
            coded = cells.dictionary_encode()
            spelt = pa.array(map(_spelt, coded.dictionary.to_pylist()), pa.string())
            cells = spelt.take(coded.indices)
        try:
            text = cells.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            name = quoted(self._names[position])
            raise InputError(f"column {name} holds {cells.type}, which is no label") from error
        if self._one_of_several and types.is_timestamp(cells.type):
            # Files may count in different units, and one moment must be one label.
            text = pc.replace_substring_regex(
                text, r"(?:\.0+|(\.\d*[1-9])0*)(Z|[-+]\d+)?$", r"\1\2"
            )
        return as_labels(text)
