"""Sums over stratified resamples."""

from typing import NamedTuple

import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling import looping
from halfwidth._resampling.means.sizes import gather_lanes, gathering_cost
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.schemes.stratified import Stratified
from halfwidth._running.host import host_if_small
from halfwidth._running.runner import Runner


class _ByStratum(NamedTuple):
    """The rows a stratum at a time, which keeps its features in the cache, and a row of zeros."""

    table: Array
    row: Array
    start: Array
    span: Array


class StratumSums:
    def __init__(self, runner: Runner, stream: Stream, plan: Stratified, rows: FeatureRows) -> None:
        runner = host_if_small(runner, gathering_cost(rows.n, rows.width))
        self.runner = runner = runner.elastic(rows.n, rows.width)
        self.lanes = gather_lanes(runner, rows.n, rows.width)
        self._stream, self._plan, self._n = stream, plan, rows.n
        order = plan.groups.order
        arrays = (rows.whole()[order], order, plan.start[order], plan.span[order])
        length = bucket(rows.n + 1) if runner.xp is np else rows.n + 1
        self._sorted = runner.place(_ByStratum(*(pad_rows(array, length) for array in arrays)))

    def __call__(self, numbers: Array) -> tuple[Array, int]:
        shared = (self._stream, self._sorted, self._n)
        return self.runner.run(_stratum_sums, self.runner.wide, numbers, *shared), self._n

    def weights(self, number: Array) -> Array:
        return looping.counts_of(self._plan.draw(self._stream, number, None), self._n)


def _stratum_sums(
    wide: bool, numbers: Array, stream: Stream, rows: _ByStratum, n: Integers
) -> Array:
    xp = namespace(numbers)

    def term(places: Array) -> Array:
        place = looping.by_position(places)
        own = xp.minimum(place, n)
        words = stream.words(looping.by_lane(numbers), rows.row[own])
        drawn = rows.start[own] + uniform_below(words, rows.span[own])
        drawn = looping.stored(wide, xp.where(place < n, drawn, xp.int32(n)))
        return looping.gathered_sums(wide, rows.table, looping.halves(drawn))

    length, width = rows.table.shape
    return looping.summed_steps(
        xp, term, n, 2 * looping.step_depth(wide, numbers, 2 * width, length)
    )
