"""Parquet and .npy files."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from halfwidth._files.numerals import NumberColumn, as_labels
from halfwidth._files.source import (
    MOST_COLUMNS,
    Chunk,
    InputError,
    Notes,
    Request,
    Source,
    numbered,
    quoted,
)

CELLS_PER_CHUNK = 2**20

_TEXT = (types.is_string, types.is_large_string, types.is_string_view)
_NUMERIC = (types.is_integer, types.is_floating, types.is_boolean, types.is_null)


@contextlib.contextmanager
def read_parquet(path: str, request: Request, notes: Notes) -> Iterator[Source]:
    # Arrow gets an open file, since it would take some paths for the addresses of remote ones.
    with open(path, "rb") as stream:
        with _damage_reported("Parquet"):
            # A buffer keeps a row group of any size from being read whole.
            file = pq.ParquetFile(
                stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
            names = file.schema_arrow.names
        columns = _Columns(names, request, notes)
        wanted = [names[position] for position in columns.positions]
        if any(names.count(name) > 1 for name in wanted):
            raise InputError("two columns of this Parquet file have one name; rename one")

        def batches() -> Iterator[list[pa.Array]]:
            with _damage_reported("Parquet"):
                for batch in file.iter_batches(columns.rows_per_chunk, columns=wanted):
                    yield [batch.column(name) for name in wanted]

        yield columns.source(batches(), file.metadata.num_rows)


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

    def batches() -> Iterator[list[pa.Array]]:
        step = max(1, CELLS_PER_CHUNK // len(names))
        for start in range(0, shape[0], step):
            rows = mapped()[start : start + step]  # Mapped anew, so that pages read are let go.
            yield [column_of(rows, position) for position in columns.positions]

    yield columns.source(batches(), shape[0])


@contextlib.contextmanager
def _damage_reported(file_format: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Damage surfaces as almost any error of Arrow or NumPy.
        raise InputError(f"cannot read this {file_format} file ({error})") from error


class _Columns:
    """Turns typed Arrow arrays, one for each of `positions`, into chunks."""

    def __init__(self, names: list[str], request: Request, notes: Notes) -> None:
        self._names = names
        self._numbers, self._labels = request.positions(names)
        self._converters = {
            position: NumberColumn(names[position], request.decimal, True, notes)
            for position in self._numbers
        }
        self.positions = sorted({*self._numbers, *self._labels})
        self.rows_per_chunk = max(1, CELLS_PER_CHUNK // len(self.positions))

    def source(self, batches: Iterator[list[pa.Array]], n_rows: int) -> Source:
        numbers, labels = ([self._names[i] for i in kind] for kind in (self._numbers, self._labels))
        return Source(numbers, labels, "row", self._chunks(batches), n_rows)

    def _chunks(self, batches: Iterator[list[pa.Array]]) -> Iterator[Chunk]:
        rows = range(1, 1)
        for batch in batches:
            plain = [c.dictionary_decode() if types.is_dictionary(c.type) else c for c in batch]
            cells = dict(zip(self.positions, plain, strict=True))
            rows = range(rows.stop, rows.stop + len(batch[0]))
            yield Chunk(
                [self._as_numbers(position, cells[position], rows) for position in self._numbers],
                [self._as_labels(position, cells[position]) for position in self._labels],
                rows,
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
        try:
            return as_labels(cells.cast(pa.string()))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            name = quoted(self._names[position])
            raise InputError(f"column {name} holds {cells.type}, which is no label") from error
