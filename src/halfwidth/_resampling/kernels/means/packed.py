"""A function of means for many groups of one size at once, each with the draws it has alone."""

import math

import jax
import numpy as np

from halfwidth._arrays.loops import counted_loop, rows_from
from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Numeric
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.influence import LeftOut
from halfwidth._resampling.kernels.means.in_order import lane_sums
from halfwidth._resampling.kernels.means.mean_functions import from_sums
from halfwidth._resampling.kernels.means.sizes import uniform_cost
from halfwidth._resampling.kernels.means.uniform_sums import tile_streams
from halfwidth._resampling.schemes.iid import Packed
from halfwidth._results.components import Layout
from halfwidth._running.backend import Backend
from halfwidth._running.compiling import quick_to_compile
from halfwidth._statistics.means import Features

_LANES = 256
_CPU_GROUPS, _HOST_LANES = 4, 2**14  # What one step covers.


class PackedMeans(Replicator):
    """Its value is a list, with an entry for each group. `streams` holds arrays, likewise."""

    def __init__(
        self, backend: Backend, streams: Stream, features: Features, data: Data, design: Packed
    ) -> None:
        self._n, self._count, self._features = design.n, design.count, features
        n, count = self._n, self._count
        self.backend = backend
        self._origins = features.origins(data, count)
        rows = features.of_rows(np, np.repeat(self._origins, n, axis=0), data)
        self._rows = rows.reshape(count, n, -1)
        self._totals = self._rows.sum(axis=1)
        value, parameter = (
            features.values(np, self._origins, self._totals / n, size).ravel()
            for size in (n, math.inf)
        )
        self.point = Point.of(Layout.of_list(features.form.layout, count), value, parameter)

        self._runner = runner = backend.prepare(count * uniform_cost(n, features.size))
        self.batching = runner.batching(_LANES if runner.compiles else _HOST_LANES // 4)
        # Each group's rows are followed by a row of zeros, for the draws that do not count.
        table = np.pad(self._rows, [(0, 0), (0, 1), (0, 0)]).reshape(-1, features.size)
        words = np.stack(tile_streams(streams).child(0), axis=1)
        if runner.compiles:
            table, words = pad_rows(table, Packed.MOST_ROWS), pad_rows(words, Packed.MOST_GROUPS)
        self._shared = runner.place((words, np.ascontiguousarray(table.T), np.int32(n), count))

    def draw(self, numbers: Array) -> Columns:
        return {"values": self.batching.map(self._of_batch, numbers)}

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        values = self._values(self._totals - self._rows.swapaxes(0, 1), self._n - 1)
        return [LeftOut(values - self.point.value, self._n)]

    def _of_batch(self, numbers: Array) -> Array:
        sums = self._runner.run(packed_sums, self._runner.wide, numbers, *self._shared)
        return self._values(sums[:, : self._count], self._n)

    def _values(self, sums: Array, size: Numeric) -> Array:
        return from_sums(np, self._features, self._origins, sums, size).reshape(len(sums), -1)


@quick_to_compile
def packed_sums(
    wide: bool, numbers: Array, words: Array, columns: Array, n: Integers, count: Integers
) -> Array:
    """The (replicates, groups, width) sums of `count` groups, whose streams are `words`."""
    xp, lanes = namespace(numbers), len(numbers)
    at_once = max(1, _HOST_LANES // lanes) if xp is np else len(words) if wide else _CPU_GROUPS

    def fill(step: Integers, sums: Array) -> Array:
        first = step * at_once
        own = rows_from(words, first, at_once)
        stream = Stream(*(xp.repeat(word, lanes) for word in own.T))
        # NumPy has a column for each half of a word.
        starts = xp.repeat((first + xp.arange(len(own))) * (n + 1), lanes * (2 if xp is np else 1))
        starts = xp.minimum(starts, (count - 1) * (n + 1))
        found = lane_sums(
            stream,
            xp.tile(numbers, len(own)),
            xp.full(len(own) * lanes, n, np.int32),
            columns,
            n,
            lambda places: starts + xp.minimum(places, n),
        ).reshape(len(own), lanes, -1)
        if not isinstance(sums, np.ndarray):
            return jax.lax.dynamic_update_slice_in_dim(sums, found, first, 0)
        sums[first : first + at_once] = found
        return sums

    empty = xp.zeros((len(words), lanes, len(columns)), columns.dtype)
    return counted_loop(xp, ceil_div(count, at_once), fill, empty).swapaxes(0, 1)
