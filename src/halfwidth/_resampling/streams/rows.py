"""Rows on their way to a slab: matched to the first chunk's columns, copied and joined."""

import hashlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from halfwidth._inputs import frames, samples, tables
from halfwidth._inputs.tables import Table


class Columns(NamedTuple):
    """What every chunk of one stream has in common: tables with no rows."""

    data: tuple[Table, ...]
    has_text_ids: bool | None = False  # None if it is not known.

    @classmethod
    def of(cls, data: tuple[Table, ...], has_text_ids: bool = False) -> "Columns":
        return cls(tables.take_rows(data, np.arange(0)), has_text_ids)

    def require_like_ids(self, are_text: bool | None) -> None:
        if {are_text, self.has_text_ids} == {True, False}:
            raise TypeError(
                "the cluster column must be all text or all numbers, or 17 and '17' would be two "
                "clusters, and it differs between chunks; read it with one type, such as dtype=str"
            )

    def are_reordered_in(self, other: "Columns") -> bool:
        mine, theirs = ([*map(columns_of, own.data)] for own in (self, other))
        return mine != theirs and [*map(set, mine)] == [*map(set, theirs)]

    def outline(self) -> str:
        """The columns' names, order and shapes."""
        shapes = [array.shape for array in tables.arrays_of(samples.as_arrays(self.data))]
        return repr([shapes, list(map(columns_of, self.data))])

    def matched(self, data: tuple[Table, ...], row: int) -> tuple[Table, ...]:
        """The data with these columns' order, in which statistics such as a ratio read them."""

        def like(model: Table, table: Table) -> Table:
            names, own = columns_of(model), columns_of(table)
            shapes = (getattr(part, "shape", ())[1:] for part in (model, table))
            if set(names) != set(own) or (not names and next(shapes) != next(shapes)):
                raise different
            if isinstance(model, Mapping):
                return tables.mapping_like(model, [(k, like(model[k], table[k])) for k in names])
            return table if names == own else selected(table, names)

        different = ValueError(
            f"every chunk must have the columns of the first; those at row {row:,} differ"
        )
        if len(data) != len(self.data):
            raise different
        return tuple(map(like, self.data, data))


class Rows(NamedTuple):
    """Paired tables, and each row's cluster as a uint64 if there are clusters."""

    data: tuple[Table, ...]
    ids: np.ndarray | None
    has_text_ids: bool = False

    @property
    def size(self) -> int:
        return tables.row_count(self.data)

    def copied(self, start: int, stop: int | None = None) -> "Rows":
        """A copy, since a reader may fill the same buffer again."""
        data = samples.copied(tables.take_rows(self.data, slice(start, stop)))
        ids = None if self.ids is None else self.ids[start:stop].copy()
        return self._replace(data=data, ids=ids)

    def followed_by(self, later: "Rows") -> "Rows":
        ids = None if self.ids is None or later.ids is None else np.append(self.ids, later.ids)
        return self._replace(data=stacked([self.data, later.data]), ids=ids)

    def digest(self, before: str) -> str:
        """A digest of these rows and of those that gave `before`."""
        digest = hashlib.sha256(before.encode())
        for array in tables.arrays_of(samples.as_arrays(self.data)):
            if not samples.is_numeric(array):
                digest.update(samples.digest(array).encode())
                continue
            digest.update(np.where(np.isnan(array), np.nan, array).astype("<f8", order="C").data)
        if self.ids is not None:
            digest.update(self.ids.astype("<u8").data)
        return digest.hexdigest()

    def digest_of_long_integers(self, before: str) -> str:
        """Like `digest`, for the integers that it rounds."""
        digest = hashlib.sha256(before.encode())
        for array in tables.arrays_of(samples.as_arrays(self.data)):
            if array.dtype.kind in "iu":
                digest.update(array[abs(array.astype(float)) >= 2**53].astype("<u8").data)
        return digest.hexdigest()


def stacked(pieces: list[tuple[Table, ...]]) -> tuple[Table, ...]:
    """The rows of tables with like columns, one after another."""
    if len({tuple(map(type, piece)) for piece in pieces}) > 1:
        pieces = list(map(samples.as_arrays, pieces))
    return tuple(map(samples.stacked, zip(*pieces, strict=True)))


def appended(buffer: tuple[Rows, ...], rows: Rows) -> tuple[Rows, ...]:
    """Pieces of like size are joined, so that tiny chunks cost n log n and not n²."""
    while buffer and buffer[-1].size <= rows.size:
        buffer, rows = buffer[:-1], buffer[-1].followed_by(rows)
    return (*buffer, rows)


def joined(buffer: tuple[Rows, ...]) -> Rows:
    rows = buffer[-1]
    for earlier in reversed(buffer[:-1]):
        rows = earlier.followed_by(rows)
    return rows


def columns_of(table: Table) -> list[Hashable]:
    return list(table) if isinstance(table, Mapping) else tables.column_labels(table)


def selected(table: Table, names: list[Hashable]) -> Table:
    """Some columns of a dict or a frame, as the same kind of object."""
    if isinstance(table, Mapping):
        return tables.mapping_like(table, [(name, table[name]) for name in names])
    return table.select(names) if frames.library_of(table) == "pyarrow" else table[names]
