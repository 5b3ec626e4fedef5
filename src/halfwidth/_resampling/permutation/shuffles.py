"""Any built-in statistic, on the rows that each arrangement gives to each sample."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.types import Array
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._results.components import Layout
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.order import OrderStatistic

_CELLS_IN_CACHE = 2**16
_BYTES_PER_CELL = 64


class Shuffles(NullPath):
    """On a CPU it stays in NumPy: a shuffle is a sort, at which NumPy is far faster than XLA."""

    def __init__(self, runner: Runner, stream: Stream, comparison: Comparison) -> None:
        xp = runner.xp
        self.runner, self._stream = runner, stream
        self._comparison = comparison = comparison.as_floats(xp)
        value = comparison.evaluate(xp)
        self.layout = Layout.of(value)
        self.value = self.layout.flatten(xp, value).astype(float)
        self.dtype = self.layout.flatten(xp, value).dtype
        cells = sum(array.size for array in tables.arrays_of(comparison.arguments()))
        spread = runner.wide or runner.devices > 1
        self.compiled = xp is not np or (spread and not runner.is_small(8 * cells))
        wide = self.compiled and runner.wide
        budget = runner.batch_bytes // _BYTES_PER_CELL if wide else _CELLS_IN_CACHE
        self.lanes = min(4096, max(1, budget // bucket(cells, 1)))
        self._shared = (stream, comparison, comparison.sources(xp))
        if self.compiled:
            self._shared = runner.place(self._shared)

    def draw(self, numbers: Array) -> Array:
        if self.compiled:
            return self.runner.run(_of_each, self.layout, numbers, *self._shared)
        stream, comparison, sources = self._shared
        rows = comparison.arrangements.rows(stream, numbers[:, None])
        return _in_numpy(self.layout, comparison, tuple(map(_taken, sources, rows)), len(numbers))


def _taken(table: Table, rows: Array) -> Table:
    return tables.map_arrays(lambda array: array.take(rows, axis=0), table)


def _of_each(
    layout: Layout,
    numbers: Array,
    stream: Stream,
    comparison: Comparison,
    sources: tuple[Table, ...],
) -> Array:
    def of_one(number: Array) -> Array:
        moved = tuple(map(_taken, sources, comparison.arrangements.rows(stream, number)))
        return layout.flatten(jnp, comparison.statistic.evaluate(jnp, comparison.fixed + moved))

    return jax.vmap(of_one)(numbers)


def _in_numpy(
    layout: Layout, comparison: Comparison, moved: tuple[Table, ...], lanes: int
) -> Array:
    """Axis 0 of the `moved` tables runs over arrangements."""
    statistic = comparison.statistic
    fixed = tables.map_arrays(lambda x: np.broadcast_to(x, (lanes, *x.shape)), comparison.fixed)
    if isinstance(innermost(statistic), OrderStatistic):  # These treat each column alone.
        as_columns = tables.map_arrays(lambda x: np.moveaxis(x, 0, -1), fixed + moved)
        values = statistic.evaluate(np, as_columns)
        return layout.flatten(np, jax.tree.map(lambda x: np.moveaxis(x, -1, 0), values))
    if isinstance(statistic, MeanFunction):
        features = statistic.bind(comparison.arguments())
        if not features.is_dense:
            end_to_end = tables.map_arrays(lambda x: x.reshape(-1, *x.shape[2:]), fixed + moved)
            origin, n = (
                features.origin(np, comparison.arguments()),
                tables.row_count(comparison.moving),
            )
            rows = features.of_rows(np, origin, end_to_end).T.reshape(features.size, lanes, n)
            return features.values(np, origin, rows.mean(axis=-1).T, n)
    each = (comparison.fixed + tables.take_rows(moved, lane) for lane in range(lanes))
    return np.stack([layout.flatten(np, statistic.evaluate(np, data)) for data in each])
