"""Sums over uniform resamples of a column with few distinct values, from their counts alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import pad_rows
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._random.multinomial import ListedCells, cell_counts
from halfwidth._resampling.means.summer import FeatureRows, Summer
from halfwidth._resampling.means.uniform_sums import UniformSums, lane_count
from halfwidth._running.runner import Runner

# Whether counts are drawn depends on the data alone, so that jit does not change the draws.
_LEAST_ROWS = 2**15
_ROWS_PER_VALUE = 256  # A binomial draw costs about as much as this many rows.
_MOST_VALUES = 1024
_VALUES = 2  # The child stream, beside those of `UniformDraws`.


def uniform_summer(runner: Runner, stream: Stream, rows: FeatureRows, draws: int) -> Summer:
    """The faster of the two exact ways to sum `draws` uniform draws from `rows`."""
    if rows.column is None or not rows.n >= _LEAST_ROWS:
        return UniformSums(runner, stream, rows, rows.n, draws)
    most = min(_MOST_VALUES, rows.n // _ROWS_PER_VALUE)
    if runner.xp is not np:
        return _ChosenWhenRun(runner, stream, rows, draws, most)
    found = _few_values(rows.column, most)
    if found is None or rows.of_values is None:
        return UniformSums(runner, stream, rows, rows.n, draws)
    values, counts = found
    starts = pad_rows(np.concatenate([[0], np.cumsum(counts)]), _MOST_VALUES + 1, "edge")
    table = rows.of_values(values)
    return _ValueSums(runner, stream, rows, table, ListedCells(starts, len(values)), draws)


class _ValueSums:
    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        rows: FeatureRows,
        table: Any,
        cells: ListedCells,
        draws: Any,
    ) -> None:
        self.lanes = lane_count(runner, rows.n, rows.width)
        self._runner, self._column, self._table = runner, rows.column, table
        self._cells, self._draws = cells, draws
        self._shared = runner.place((stream.child(_VALUES), draws, cells, 0, cells.used))

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        runner = self._runner
        static = (_MOST_VALUES, runner.wide)
        counts = runner.run(cell_counts, static, numbers, *self._shared)
        counts = counts[:, : len(self._table)].astype(self._table.dtype)
        options = {} if runner.xp is np else {"precision": "highest"}
        return runner.xp.einsum("rv,vf->rf", counts, self._table, **options), self._draws

    def weights(self, number: Any) -> Any:
        """Tied rows share their value's count."""
        counts = cell_counts((_MOST_VALUES, True), number[None], *self._shared)[0]
        shares = counts / jnp.maximum(jnp.diff(self._cells.starts), 1)
        rank = jnp.searchsorted(jnp.sort(self._column), self._column)
        return shares[jnp.searchsorted(self._cells.starts, rank)]


class _ChosenWhenRun:
    """Under tracing the values are not known yet: both ways are built, and one gets no draws."""

    def __init__(
        self, runner: Runner, stream: Stream, rows: FeatureRows, draws: int, most: int
    ) -> None:
        def listed() -> tuple[Any, Any, Any]:
            order = jnp.argsort(rows.column)
            is_new = _is_new(rows.column[order])
            seen = jnp.cumsum(is_new)
            starts = jnp.searchsorted(seen, jnp.arange(1, _MOST_VALUES + 2)).astype(int)
            return order[jnp.minimum(starts[:-1], rows.n - 1)], starts, seen[-1].astype(int)

        def too_many() -> tuple[Any, Any, Any]:
            return jax.tree.map(
                lambda x: jnp.full(x.shape, most + 1, x.dtype), jax.eval_shape(listed)
            )

        may_be_few = _is_new(jnp.sort(rows.column[: 2 * most])).sum() <= most
        examples, starts, used = jax.lax.cond(may_be_few, listed, too_many)
        few = used <= most
        cells = ListedCells(starts, jnp.where(few, used, 1))
        self._by_value = _ValueSums(runner, stream, rows, rows.read(examples), cells, few * draws)
        self._by_row = UniformSums(runner, stream, rows, rows.n, ~few * draws, most_draws=draws)
        self.lanes, self._draws = self._by_row.lanes, draws

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        return self._by_value(numbers)[0] + self._by_row(numbers)[0], self._draws

    def weights(self, number: Any) -> Any:
        return self._by_value.weights(number) + self._by_row.weights(number)


def _is_new(ordered: Any) -> Any:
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
