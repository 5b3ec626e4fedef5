"""Built-in statistics that NumPy can evaluate on many shuffles at once."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import tables
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.general import Rearranged
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._results.components import Layout
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.order import OrderStatistic

_CELLS_IN_CACHE = 2**16


def suits_batches(comparison: Comparison) -> bool:
    statistic = comparison.statistic
    if isinstance(statistic, MeanFunction):
        return not statistic.bind(comparison.data).is_dense
    return isinstance(innermost(statistic), OrderStatistic)


class BatchedShuffles(NullPath):
    def __init__(self, runner: Runner, stream: Stream, comparison: Comparison) -> None:
        self.runner, self.compiled, self._statistic = runner, False, comparison.statistic
        self._data = data = tables.as_floats(comparison.data, np)
        self._sources = dataclasses.replace(comparison, data=data).sources(np)
        self._drawing = Rearranged(stream, comparison.arrangements, comparison.staying)
        value = self._statistic.evaluate(np, data)
        self.layout = Layout.of(value)
        self.value, self.dtype = self.layout.flatten(np, value), np.dtype(np.float64)
        self.lanes = max(1, _CELLS_IN_CACHE // sum(x.size for x in tables.arrays_of(data)))
        self.draw = self._draw
        if isinstance(self._statistic, MeanFunction):
            self._features = self._statistic.bind(data)
            self._origin = self._features.origin(np, data)

    def _draw(self, numbers: Array) -> Array:
        rows = self._drawing.draw(np, numbers[:, None], self._sources)
        moved = tuple(map(tables.take_rows, self._sources, rows))
        if isinstance(self._statistic, MeanFunction):
            return self._of_means(moved)
        # Order statistics treat each column alone, so the shuffles can pass for columns.
        values = self._statistic.evaluate(
            np, tables.map_arrays(lambda x: np.moveaxis(x, 0, -1), moved)
        )
        return self.layout.flatten(np, jax.tree.map(lambda x: np.moveaxis(x, -1, 0), values))

    def _of_means(self, moved: Data) -> Array:
        features, n = self._features, tables.row_count(self._data)
        end_to_end = tables.map_arrays(lambda x: x.reshape(-1, *x.shape[2:]), moved)
        rows = features.of_rows(np, self._origin, end_to_end).T.reshape(features.size, -1, n)
        return features.values(np, self._origin, rows.mean(axis=-1).T, n)
