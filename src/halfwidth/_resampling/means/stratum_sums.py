"""Sums over stratified resamples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.looping import (
    counts_of,
    gathered_sums,
    step_depth,
    stored,
    summed_steps,
)
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.means.uniform_sums import gather_lanes
from halfwidth._resampling.schemes.stratified import Stratified
from halfwidth._running.runner import Runner


class StratumSums:
    def __init__(self, runner: Runner, stream: Stream, plan: Stratified, rows: FeatureRows) -> None:
        self.lanes = gather_lanes(runner, rows.n, rows.width)
        self._runner, self._stream, self._plan, self._n = runner, stream, plan, rows.n
        order = plan.groups.order
        # Visiting the rows a stratum at a time keeps its features in the cache.
        arrays = (rows.whole()[order], order, plan.start[order], plan.span[order])
        length = bucket(rows.n + 1) if runner.xp is np else rows.n + 1
        self._arrays = runner.place([pad_rows(array, length) for array in arrays])

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        shared = (self._stream, *self._arrays, self._n)
        return self._runner.run(_stratum_sums, self._runner.wide, numbers, *shared), self._n

    def weights(self, number: Any) -> Any:
        return counts_of(self._plan.draw(self._stream, number, None), self._n)


def _stratum_sums(
    wide: bool, numbers: Any, stream: Stream, table: Any, row: Any, start: Any, span: Any, n: Any
) -> jax.Array:
    def term(place: Any) -> jax.Array:
        own = jnp.minimum(place, n)
        drawn = start[own] + uniform_below(stream.words(numbers[:, None], row[own]), span[own])
        drawn = stored(wide, jnp.where(place < n, drawn, jnp.int32(n)))
        return gathered_sums(wide, table, jnp.split(drawn, 2, axis=1))

    return summed_steps(term, n, 2 * step_depth(wide, len(numbers), 2 * table.shape[1], len(table)))
