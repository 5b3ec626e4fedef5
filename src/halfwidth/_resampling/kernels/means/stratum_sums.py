"""Sums over stratified resamples."""

from typing import NamedTuple

import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling import steps
from halfwidth._resampling.kernels.means.sizes import gather_lanes, gathering_cost
from halfwidth._resampling.kernels.means.summer import FeatureRows
from halfwidth._resampling.schemes.stratified import Stratified
from halfwidth._running.backend import Backend


class _ByStratum(NamedTuple):
    """The rows a stratum at a time, which keeps its features in the cache, and a row of zeros."""

    table: Array
    row: Array
    start: Array
    span: Array


class StratumSums:
    def __init__(
        self, backend: Backend, stream: Stream, design: Stratified, rows: FeatureRows
    ) -> None:
        self.backend = backend = backend.prepare(gathering_cost(*rows.shape), rows.shape)
        self.lanes = gather_lanes(backend, rows.n, rows.width)
        self._stream, self._design, self._n = stream, design, rows.n
        order = design.groups.order
        arrays = (rows.whole()[order], order, design.start[order], design.span[order])
        length = bucket(rows.n + 1) if backend.xp is np else rows.n + 1
        table, *others = (pad_rows(array, length) for array in arrays)
        table = table if backend.compiles else np.asfortranarray(table)  # It is read by column.
        self._sorted = backend.place(_ByStratum(table, *others))

    def __call__(self, numbers: Array) -> tuple[Array, int]:
        shared = (self._stream, self._sorted, self._n)
        return self.backend.run(_stratum_sums, self.backend.wide, numbers, *shared), self._n

    def weights(self, number: Array) -> Array:
        return steps.counts_of(self._design.draw(self._stream, number), self._n)


def _stratum_sums(
    wide: bool, numbers: Array, stream: Stream, rows: _ByStratum, n: Integers
) -> Array:
    xp = namespace(numbers)

    def term(places: Array) -> Array:
        place = steps.by_position(places)
        own = xp.minimum(place, n)
        words = stream.words(steps.by_lane(numbers), rows.row[own])
        drawn = rows.start[own] + uniform_below(words, rows.span[own])
        drawn = steps.stored(wide, xp.where(place < n, drawn, xp.int32(n)))
        return steps.gathered_sums(wide, rows.table, steps.halves(drawn))

    length, width = rows.table.shape
    return steps.summed_steps(xp, term, n, 2 * steps.step_depth(wide, numbers, 2 * width, length))
