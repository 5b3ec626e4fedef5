"""Functions of means: only sums over each resample are formed."""

import functools
import math
import operator
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs import tables
from halfwidth._inputs.programs import Untraceable, call_compiled, tracing
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.left_out import condensed
from halfwidth._resampling.means.choice import summer_for
from halfwidth._resampling.means.linear_sums import linear_sums
from halfwidth._resampling.means.summer import FeatureRows, Summer
from halfwidth._resampling.path import LeftOut, Path
from halfwidth._resampling.schemes.base import Plan
from halfwidth._running.host import Host
from halfwidth._running.runner import Runner
from halfwidth._statistics.means import Features, MeanFunction
from halfwidth._statistics.of_means import OfMeans

_MOST_EXACT_UNITS = 2**17  # For a user's own `combine`, which may be costly.


class MeansPath(Path):
    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        statistic: MeanFunction,
        data: tuple[Table, ...],
        plan: Plan,
    ) -> None:
        xp = runner.xp
        self._stream, self._plan = stream, plan
        self._features = features = statistic.bind(data)
        self._origin = origin = features.origin(xp, data)
        self.layout, self._n = features.form.layout, tables.row_count(data)
        rows = _feature_rows(xp, features, origin, data)
        self._units = plan.units(xp, rows) or rows
        self.runner = runner
        self._totals = xp.asarray(sum(self._units.read(p).sum(axis=0) for p in self._parts()))
        means = self._totals[: features.size] / self._n
        self.value = features.values(xp, origin, means, self._n)
        self.parameter = features.values(xp, origin, means, math.inf)

    @functools.cached_property
    def _summer(self) -> Summer:
        return summer_for(self._plan, self.runner, self._stream, self._units)

    @functools.cached_property
    def lanes(self) -> int:  # type: ignore[override]
        return ceil_div(self._summer.lanes * self._summer.runner.devices, self.runner.devices)

    @functools.cached_property
    def most_lanes(self) -> int | None:  # type: ignore[override]
        return self._summer.runner.most_lanes

    @functools.cached_property
    def threaded(self) -> bool:  # type: ignore[override]
        return not isinstance(self._summer.runner, Host)

    def draw(self, numbers: Array) -> Array:
        return self._values(*self._summer(numbers))

    def draw_batches(self, batches: Array) -> Array:
        units = (self._units.whole(), self._units.column)
        return self._values(*linear_sums(self.runner, self._plan, self._stream, batches, *units))

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        shifts = self.runner.xp.concatenate([self._shifts(part) for part in self._parts()])
        return [LeftOut(shifts, self._plan.unit_count(), self._plan.strata())]

    def brief_left_out(self) -> list[LeftOut]:
        if self._plan.strata() is None and len(self._parts()) > 1:
            return [condensed(self._affordable_shifts())]
        shifts = self.runner.xp.concatenate([*self._affordable_shifts()])
        return [LeftOut(shifts, self._plan.unit_count(), self._plan.strata())]

    def influence_sums(self) -> Array:
        xp, n = self.runner.xp, self._units.n
        if self._plan.strata() is not None or len(self._parts()) == 1:
            return InfluenceSums.of(xp, self.brief_left_out()[0].influence(xp)).stacked()
        # In bounded memory. The mean shift is tiny, so nothing cancels.
        parts = [(s.sum(axis=0), InfluenceSums.of(np, s)) for s in self._affordable_shifts()]
        sums = functools.reduce(operator.add, (powers for _, powers in parts))
        total = sum(total for total, _ in parts) / np.where(sums.scale > 0, sums.scale, 1)
        mean = total / n
        squares = np.maximum(sums.squares - mean * total, 0)
        cubes = sums.cubes - 3 * mean * sums.squares + 2 * mean**2 * total
        return InfluenceSums(np, sums.scale * ((n - 1) / n), squares, -cubes).stacked()

    def _affordable_shifts(self) -> Iterator[Array]:
        exact = self._units.n <= _MOST_EXACT_UNITS or not isinstance(
            self._features.statistic, OfMeans
        )
        for part in self._parts():
            try:
                yield self._shifts(part) if exact else self._linear_shifts(part)
            except Untraceable:
                if exact or self.runner.xp is not np:
                    raise
                exact = True
                yield self._shifts(part)

    def _parts(self) -> list[slice]:
        return list(self._units.slices()) if self.runner.xp is np else [slice(None)]

    def _shifts(self, part: slice) -> Array:
        shifts = self._values(self._totals - self._units.read(part), self._n - 1) - self.value
        if self.value.dtype == np.float64:
            return shifts
        # In float32 one row's shift drowns in rounding, so the gradient stands in where they agree.
        linear = self._linear_shifts(part)
        noise = 4 * self.eps * (jnp.abs(self.value) + jnp.abs(linear).sum(axis=0))
        return jnp.where(abs(shifts - linear) <= noise, linear, shifts)

    def _linear_shifts(self, part: slice) -> Array:
        """A unit's distance from the mean unit, along the statistic's gradient."""
        xp, count = self.runner.xp, self._plan.unit_count()
        step = (self._totals / count - self._units.read(part)) * (count / (count - 1))
        if xp is not np:
            return self._along_gradient(self._origin, self._totals, self._n, step)
        arguments = (self._origin, self._totals, self._n, pad_rows(step, bucket(len(step))))
        with tracing("combine"):  # It may hold a user's function, which no cache may be keyed on.
            return np.asarray(call_compiled(self._along_gradient, *arguments))[: len(step)]

    def _along_gradient(self, origin: Array, totals: Array, n: Numeric, steps: Array) -> Array:
        _, change = jax.linearize(lambda x: from_sums(jnp, self._features, origin, x, n), totals)
        return jax.vmap(change)(steps)

    def _values(self, sums: Array, counts: Numeric) -> Array:
        return from_sums(self.runner.xp, self._features, self._origin, sums, counts)


def _feature_rows(
    xp: Namespace, features: Features, origin: Array, data: tuple[Table, ...]
) -> FeatureRows:
    arrays = tables.arrays_of(data)
    column = (
        arrays[0].reshape(-1) if len(arrays) == 1 and arrays[0].size == len(arrays[0]) else None
    )
    if xp is not np:
        return FeatureRows.of(features.of_rows(xp, origin, data), column)

    def of_values(values: np.ndarray) -> Array:
        table = tables.map_arrays(lambda array: values.reshape(-1, *array.shape[1:]), data)
        return features.of_rows(np, origin, table)

    def read(rows: slice | Array) -> Array:
        return features.of_rows(np, origin, tables.take_rows(data, rows))

    n = tables.row_count(data)
    return FeatureRows(n, features.size, read, column, of_values, features.form.pairs)


def from_sums(
    xp: Namespace, features: Features, origin: Array, sums: Array, counts: Numeric
) -> Array:
    """The statistic from sums of features. A column beyond the features holds the counts."""
    if sums.shape[-1] > features.size:
        sums, counts = sums[..., :-1], sums[..., -1]
    sizes = xp.asarray(counts, sums.dtype)
    return features.values(xp, origin, sums / sizes[..., None], sizes)
