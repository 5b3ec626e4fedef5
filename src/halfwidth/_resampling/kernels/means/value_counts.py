"""Sums over uniform resamples of a column with few distinct values, from their counts alone."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.types import Array, Integers
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._random.multinomial import ListedCells, cell_counts
from halfwidth._resampling.kernels.means.sizes import lane_count
from halfwidth._resampling.kernels.means.summer import FeatureRows, Summer
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._resampling.kernels.means.uniform_sums import UniformSums
from halfwidth._resampling.schemes.design import Design
from halfwidth._running.backend import Backend

# Whether counts are drawn depends on the data alone, so that jit does not change the draws.
_LEAST_ROWS = 2**15
_ROWS_PER_VALUE = 256  # A binomial draw costs about as much as this many rows.
_MOST_VALUES = 1024
_CPU_LANES = 256
_VALUES = 2  # The child stream, beside those of `UniformDraws`.


def uniform_summer(backend: Backend, stream: Stream, design: Design, rows: FeatureRows) -> Summer:
    """The faster of the two exact ways to sum uniform draws from `rows`."""
    draws = design.size
    if rows.column is None or not rows.n >= _LEAST_ROWS:
        return UniformSums(backend, stream, rows, rows.n, draws)
    most = min(_MOST_VALUES, rows.n // _ROWS_PER_VALUE)
    if backend.xp is not np:
        return _ChosenWhenRun(backend, stream, rows, rows.column, draws, most)
    found = _few_values(np.asarray(rows.column), most)
    if found is None or rows.of_values is None:
        return UniformSums(backend, stream, rows, rows.n, draws)
    values, counts = found
    starts = pad_rows(np.concatenate([[0], np.cumsum(counts)]), _MOST_VALUES + 1, "edge")
    table, backend = rows.of_values(values), backend.prepare(_ROWS_PER_VALUE * len(values))
    return _ValueSums(backend, stream, rows, table, ListedCells(starts, len(values)), draws)


class _ValueSums:
    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        rows: FeatureRows,
        table: Array,
        cells: ListedCells,
        draws: Integers,
    ) -> None:
        self.backend = backend
        self._capacity = _MOST_VALUES if backend.compiles else len(table)
        self.lanes = lane_count(backend, rows.n, rows.width)
        if backend.compiles and not (backend.is_traced or backend.wide):
            self.lanes = _CPU_LANES
        self._column, self._table = rows.column, table
        self._cells, self._draws = cells, draws
        self._shared = backend.place((stream.child(_VALUES), draws, cells, 0, cells.used))

    def __call__(self, numbers: Array) -> tuple[Array, Integers]:
        static = (self._capacity, self.backend.wide)
        counts = self.backend.run(cell_counts, static, numbers, *self._shared)
        return self.of_counts(counts), self._draws

    def of_counts(self, counts: Array) -> Array:
        xp, counts = self.backend.xp, counts[:, : len(self._table)].astype(self._table.dtype)
        options = {} if xp is np else {"precision": "highest"}
        return xp.einsum("rv,vf->rf", counts, self._table, **options)

    def weights(self, number: Array) -> Array:
        """Tied rows share their value's count."""
        counts = cell_counts((len(self._cells.starts) - 1, True), number[None], *self._shared)[0]
        shares = counts / jnp.maximum(jnp.diff(self._cells.starts), 1)
        column = jnp.asarray(self._column)
        rank = jnp.searchsorted(jnp.sort(column), column)
        return shares[jnp.searchsorted(self._cells.starts, rank)]


class _ChosenWhenRun:
    """Under tracing the values are not known yet: both ways are built, and one gets no draws.

    They share a multinomial, which is the part that takes longest to compile.
    """

    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        rows: FeatureRows,
        column: Array,
        draws: int,
        most: int,
    ) -> None:
        tiles = ceil_div(rows.n, TILE)
        capacity = max(most, tiles)

        def listed() -> tuple[Array, Array, Array]:
            order = jnp.argsort(column)
            is_new = _is_new(column[order])
            seen = jnp.cumsum(is_new)
            starts = jnp.searchsorted(seen, jnp.arange(1, capacity + 2)).astype(int)
            return order[jnp.minimum(starts[:most], rows.n - 1)], starts, seen[-1].astype(int)

        def too_many() -> tuple[Array, Array, Array]:
            return jax.tree.map(
                lambda x: jnp.full(x.shape, most + 1, x.dtype), jax.eval_shape(listed)
            )

        may_be_few = _is_new(jnp.sort(column[: 2 * most])).sum() <= most
        examples, starts, used = jax.lax.cond(may_be_few, listed, too_many)
        few = used <= most
        cells = ListedCells(starts, jnp.where(few, used, 1))
        self._by_value = _ValueSums(backend, stream, rows, rows.read(examples), cells, few * draws)
        self._by_row = UniformSums(backend, stream, rows, rows.n, ~few * draws)
        self.backend, self.lanes, self._draws = backend, self._by_row.lanes, draws
        of_tiles = ListedCells(np.minimum(np.arange(capacity + 1) * TILE, rows.n), tiles)
        either = (stream.child(_VALUES), cells), (self._by_row.draws.tree, of_tiles)
        self._few, self._capacity = few, capacity
        self._tree, self._cells = jax.tree.map(lambda *own: jnp.where(few, *own), *either)

    def __call__(self, numbers: Array) -> tuple[Array, Integers]:
        shared = self._tree, self._draws, self._cells, 0, self._cells.used
        counts = self.backend.run(
            cell_counts, (self._capacity, self.backend.wide), numbers, *shared
        )
        by_row = self._by_row.of_counts(numbers, jnp.where(self._few, 0, counts))
        return jnp.where(self._few, self._by_value.of_counts(counts), by_row), self._draws

    def weights(self, number: Array) -> Array:
        return self._by_value.weights(number) + self._by_row.weights(number)


def _is_new(ordered: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, bool), ordered[1:] != ordered[:-1]])


def _few_values(column: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The sorted distinct values and their counts, or None as soon as there are too many."""
    if len(np.unique(column[: 2 * most], return_counts=True)[0]) > most:
        return None
    values, counts = np.empty(0), np.empty(0, np.int64)
    for rows in tables.row_slices(column):
        more, more_counts = np.unique(column[rows].astype(np.float64), return_counts=True)
        values, place = np.unique(np.concatenate([values, more]), return_inverse=True)
        if len(values) > most:
            return None
        counts = np.bincount(place, np.concatenate([counts, more_counts])).astype(np.int64)
    return values, counts
