"""A user's chunk, taken apart into its data, its clusters and its groups."""

import collections
import hashlib
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from halfwidth._inputs import integers, label_codes, samples, tables
from halfwidth._inputs.grouping import Grouping
from halfwidth._inputs.groups import checked_labels
from halfwidth._inputs.tables import Table
from halfwidth._resampling.streams.rows import Rows, columns_of, selected
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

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
    def of(
        cls, given: object, side: int, cluster: Hashable, by: By, name: str, statistic: Statistic
    ) -> "Chunk":
        """For a statistic that holds a function, the tables stay the user's own objects."""
        is_own = statistic.holds_function
        clusters, codes, names = None, None, column_names(by)
        labels: list[Hashable] = [None]
        named = dict.fromkeys(names, "by") | ({} if cluster is None else {cluster: "cluster"})
        given, columns = _without_columns(given, named) if named else (given, {})
        parts = given if isinstance(given, tuple) else (given,)
        if (
            innermost(statistic).is_regression
            and innermost(statistic).as_numbers(parts) is not parts
        ):
            raise ValueError(
                f"{name} has a categorical or text regressor, whose levels a stream cannot know "
                "beforehand; make a dummy column for each level but the first"
            )
        data = tuple((samples.own_sample if is_own else tables.as_table)(p, name) for p in parts)
        data = tables.map_arrays(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, data)
        if not is_own:
            integers.warn_of_rounding(data)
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
        if samples.has_frames(self.data):
            return iter([self] if self.size else [])
        return map(self.rows, tables.row_slices(self.data) if self.size else ())

    def parts(self) -> Iterator[tuple[Part, Rows]]:
        """A row whose label is missing is in none."""
        ids = None if self.clusters is None else _cluster_ids(self.clusters)
        are_text = self.clusters is not None and self.clusters.dtype.kind in "UST"
        if self.codes is None:
            yield Part(None, self.side), Rows(self.data, ids, are_text)
            return
        groups = Grouping(tuple(self.labels), self.codes).rows()
        for label, rows in zip(self.labels, groups, strict=True):
            if len(rows):
                data, own = tables.take_rows(self.data, rows), None if ids is None else ids[rows]
                yield Part(label, self.side), Rows(data, own, are_text)


def _without_columns(
    chunk: Table, named: dict[Hashable, str]
) -> tuple[Table, dict[Hashable, Table]]:
    """The other columns, and those. `named` gives the argument that asked for each."""
    present = list(range(len(chunk))) if isinstance(chunk, tuple) else columns_of(chunk)
    for name, argument in named.items():
        if name not in present or len(present) <= len(named):
            raise ValueError(
                f"{argument} must name one of a chunk's columns, beside the data; "
                f"got {name!r} and {present}"
            )
    columns: Table = chunk
    others = [name for name in present if name not in named]
    if isinstance(chunk, tuple):
        rest = tuple(columns[place] for place in others)
    else:  # JAX would sort the keys of a plain dict.
        rest = selected(
            collections.OrderedDict(chunk) if isinstance(chunk, Mapping) else chunk, others
        )
    return rest, {name: columns[name] for name in named}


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
        # Stored checkpoints count microseconds. What is finer moves the id far from any other.
        coarse = labels.astype("datetime64[us]")
        finer = (labels - coarse).astype("timedelta64[ps]").view(np.uint64)
        return coarse.view(np.uint64) + finer * np.uint64(0x9E3779B97F4A7C15)
    distinct, places = np.unique(labels.astype(str), return_inverse=True)
    hashes = b"".join(
        hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
        for text in distinct.tolist()
    )
    return np.frombuffer(hashes, "<u8")[places]
