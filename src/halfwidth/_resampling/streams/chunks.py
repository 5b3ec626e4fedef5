"""The rows of a stream: checked, split by group, and copied into slabs."""

import collections
import hashlib
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from halfwidth._inputs import label_codes, tables
from halfwidth._inputs.grouping import Grouping
from halfwidth._inputs.groups import checked_labels
from halfwidth._inputs.tables import Table

# A column's name or place, a list of those, or None.
By: TypeAlias = Hashable | list[Hashable]


def column_names(by: By) -> list[Hashable]:
    return [] if by is None else by if isinstance(by, list) else [by]


class Part(NamedTuple):
    """One sample, 0 or 1, of one group. Without groups, the label is None."""

    label: Hashable
    side: int


class Chunk(NamedTuple):
    """Paired tables, and for each row its cluster's label and the place of its group's label."""

    side: int
    data: tuple[Table, ...]
    clusters: np.ndarray | None
    codes: np.ndarray | None
    labels: list[Hashable]
    categories: list[list[Hashable]]  # For each column of labels: its own order, or [].

    @classmethod
    def of(cls, given: object, side: int, cluster: Hashable, by: By, name: str) -> "Chunk":
        clusters, codes, names = None, None, column_names(by)
        labels: list[Hashable] = [None]
        named = dict.fromkeys(names, "by") | ({} if cluster is None else {cluster: "cluster"})
        given, columns = _without_columns(given, named) if named else (given, {})
        parts = given if isinstance(given, tuple) else (given,)
        data = tuple(tables.map_arrays(np.asarray, tables.as_table(part, name)) for part in parts)
        lengths = {*map(tables.row_count, data), *map(len, columns.values())}
        if len(lengths) != 1:
            raise ValueError(f"{name} must have columns of one length, got {sorted(lengths)}")
        if cluster is not None:
            clusters = checked_labels(columns[cluster], f"the column {cluster!r} of {name}")
        if names and lengths != {0}:
            each = [label_codes.coded(columns[column]) for column in names]
            labels, codes = label_codes.crossed(each) if isinstance(by, list) else each[0]
        categories = [_categories_of(columns[column]) for column in names]
        return cls(side, data, clusters, codes, labels, categories)

    @property
    def size(self) -> int:
        return tables.row_count(self.data)

    def rows(self, rows: slice | np.ndarray) -> "Chunk":
        clusters, codes = (None if x is None else x[rows] for x in (self.clusters, self.codes))
        return self._replace(data=tables.take_rows(self.data, rows), clusters=clusters, codes=codes)

    def pieces(self) -> Iterator["Chunk"]:
        """Runs of rows small enough to copy, and to stay in the cache."""
        return map(self.rows, tables.row_slices(self.data) if self.size else ())

    def parts(self) -> Iterator[tuple[Part, "Rows"]]:
        """A row whose label is missing is in none."""
        ids = None if self.clusters is None else _cluster_ids(self.clusters)
        if self.codes is None:
            yield Part(None, self.side), Rows(self.data, ids)
            return
        groups = Grouping(tuple(self.labels), self.codes).rows()
        for label, rows in zip(self.labels, groups, strict=True):
            if len(rows):
                own = Rows(tables.take_rows(self.data, rows), None if ids is None else ids[rows])
                yield Part(label, self.side), own


class Columns(NamedTuple):
    """What every chunk of one stream has in common: tables with no rows."""

    data: tuple[Table, ...]

    @classmethod
    def of(cls, data: tuple[Table, ...]) -> "Columns":
        return cls(tables.map_arrays(lambda array: array[:0].copy(), data))

    def outline(self) -> str:
        """The columns' names, order and shapes."""
        shapes = [array.shape for array in tables.arrays_of(self.data)]
        return repr([shapes, [list(table) for table in self.data if isinstance(table, dict)]])

    def matched(self, data: tuple[Table, ...], row: int) -> tuple[Table, ...]:
        """The data with these columns' order, in which statistics such as a ratio read them."""

        def like(model: Table, table: Table) -> Table:
            if isinstance(model, tuple) and isinstance(table, tuple) and len(model) == len(table):
                return tuple(map(like, model, table))
            if isinstance(model, dict) and isinstance(table, dict) and set(model) == set(table):
                return type(model)((name, like(model[name], table[name])) for name in model)
            arrays = isinstance(model, np.ndarray) and isinstance(table, np.ndarray)
            if arrays and model.shape[1:] == table.shape[1:]:
                return table
            raise ValueError(
                f"every chunk must have the columns of the first; those at row {row:,} differ"
            )

        return like(self.data, data)


class Rows(NamedTuple):
    """Paired tables, and each row's cluster as a uint64 if there are clusters."""

    data: tuple[Table, ...]
    ids: np.ndarray | None

    @property
    def size(self) -> int:
        return tables.row_count(self.data)

    def copied(self, start: int, stop: int | None = None) -> "Rows":
        """A copy, since a reader may fill the same buffer again."""
        data = tables.map_arrays(lambda array: np.array(array[start:stop]), self.data)
        return Rows(data, None if self.ids is None else self.ids[start:stop].copy())

    def followed_by(self, later: "Rows") -> "Rows":
        ids = None if self.ids is None or later.ids is None else np.append(self.ids, later.ids)
        return Rows(stacked([self.data, later.data]), ids)

    def digest(self, before: str) -> str:
        """A digest of these rows and of those that gave `before`."""
        digest = hashlib.sha256(before.encode())
        for array in tables.arrays_of(self.data):
            digest.update(np.where(np.isnan(array), np.nan, array).astype("<f8", order="C").data)
        if self.ids is not None:
            digest.update(self.ids.astype("<u8").data)
        return digest.hexdigest()


def stacked(pieces: list[tuple[Table, ...]]) -> tuple[Table, ...]:
    """The rows of tables with like columns, one after another."""
    columns = zip(*map(tables.arrays_of, pieces), strict=True)
    return tables.map_arrays(lambda _: np.concatenate(next(columns)), pieces[0])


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


def _without_columns(
    chunk: Table, named: dict[Hashable, str]
) -> tuple[Table, dict[Hashable, Table]]:
    """The other columns, and those. `named` gives the argument that asked for each."""
    if isinstance(chunk, tuple):
        columns: dict[Hashable, Table] = dict(enumerate(chunk))
    elif isinstance(chunk, Mapping):
        columns = dict(chunk)
    else:
        columns = {label: chunk[label] for label in tables.column_labels(chunk)}
    for name, argument in named.items():
        if name not in columns or len(columns) <= len(named):
            raise ValueError(
                f"{argument} must name one of a chunk's columns, beside the data; "
                f"got {name!r} and {list(columns)}"
            )
    taken = {name: columns.pop(name) for name in named}
    rest = tuple(columns.values()) if isinstance(chunk, tuple) else collections.OrderedDict(columns)
    return rest, taken


def _categories_of(column: Table) -> list[Hashable]:
    categories: Table = getattr(getattr(column, "dtype", None), "categories", None)
    return categories.to_list() if hasattr(categories, "to_list") else []


def _cluster_ids(labels: np.ndarray) -> np.ndarray:
    """The same label gives the same id in any chunk or process, as an integer or as a float."""
    if labels.dtype.kind in "biu":
        return labels.astype(np.uint64)
    if labels.dtype.kind == "f":
        numbers = labels.astype(np.float64)
        whole = (numbers == np.floor(numbers)) & (abs(numbers) < 2**63)
        return np.where(
            whole, np.where(whole, numbers, 0).astype(np.int64), numbers.view(np.int64)
        ).view(np.uint64)
    if labels.dtype.kind == "M":
        return labels.astype("datetime64[us]").view(np.uint64)
    distinct, places = np.unique(labels.astype(str), return_inverse=True)
    hashes = b"".join(
        hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
        for text in distinct.tolist()
    )
    return np.frombuffer(hashes, "<u8")[places]
