"""Each stratum resampled within itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.looping import (
    counts_of,
    gathered_sums,
    step_depth,
    stored,
    summed_steps,
)
from halfwidth._resampling.means.summer import FeatureRows, Runner, Summer
from halfwidth._resampling.means.uniform_sums import gather_lanes
from halfwidth._resampling.schemes.base import Plan, Scheme, pytree


def stratified(labels: Any) -> Scheme:
    """Resample within each stratum, keeping its size. `labels` has a number or text for each row.

    A plain function gets each resample with every row in a place of its own stratum.
    """
    return Scheme("stratified", Stratified, groups=Groups.of(labels))


@pytree
class Stratified(Plan):
    """Row i's stratum is the `span[i]` rows from `start[i]` on in `groups.order`."""

    groups: Groups
    start: Any
    span: Any

    has_acceleration = True

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Plan:
        groups: Any = scheme.groups
        return cls(n, n, groups, groups.starts[groups.codes], groups.sizes[groups.codes])

    def draw(self, stream: Stream, number: Any, sample: tuple[Table, ...] | None) -> Any:
        words = stream.words(number, jnp.arange(self.size))
        return jnp.asarray(self.groups.order)[self.start + uniform_below(words, self.span)]

    def draw_within(self, stream: Stream, number: Any, inner: Stream) -> Any:
        return self.draw(stream, number, None)[self.draw(inner, number, None)]

    def summer(self, runner: Runner, stream: Stream, units: FeatureRows) -> Summer:
        return _StratumSums(runner, stream, self, units)

    def strata(self) -> Groups | None:
        return self.groups

    def variance_of_sum(self, xp: Any, terms: Any, weights: Any) -> Any:
        return (centred_within(xp, self.groups, terms) ** 2).sum(axis=0)


def centred_within(xp: Any, strata: Groups, values: Any) -> Any:
    means = strata.sums(xp, values) / xp.maximum(strata.sizes, 1)[:, None]
    return values - means[strata.codes]


class _StratumSums:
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
