"""Functions of means: only sums over each resample are formed."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.means.choice import summer_for
from halfwidth._resampling.means.summer import FeatureRows, Summer
from halfwidth._resampling.path import LeftOut, Path, power_sums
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
        totals: Any = sum(self._units.read(part).sum(axis=0) for part in self._parts())
        self._totals = totals
        means = totals[: features.size] / self._n
        self.value = features.values(xp, origin, means, self._n)
        self.parameter = features.values(xp, origin, means, math.inf)

    @functools.cached_property
    def _summer(self) -> Summer:
        return summer_for(self._plan, self.runner, self._stream, self._units)

    @functools.cached_property
    def lanes(self) -> int:
        return ceil_div(self._summer.lanes * self._summer.runner.devices, self.runner.devices)

    @functools.cached_property
    def most_lanes(self) -> int | None:
        return self._summer.runner.most_lanes

    @functools.cached_property
    def threaded(self) -> bool:
        return not isinstance(self._summer.runner, Host)

    def draw(self, numbers: Any) -> Any:
        return self._values(*self._summer(numbers))

    def draw_batches(self, batches: Any) -> Any:
        units = (self._units.whole(), self._units.column)
        return self._values(*_linear_sums(self.runner, self._plan, self._stream, batches, *units))

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        shifts = self.runner.xp.concatenate([self._shifts(part) for part in self._parts()])
        return [LeftOut(shifts, self._plan.unit_count(), self._plan.strata())]

    def influence_sums(self) -> Any:
        xp, units, strata = self.runner.xp, self._units, self._plan.strata()
        exact = units.n <= _MOST_EXACT_UNITS or not isinstance(self._features.statistic, OfMeans)
        shifts = (self._shifts(p) if exact else self._linear_shifts(p) for p in self._parts())
        if strata is not None or len(self._parts()) == 1:
            left_out = LeftOut(xp.concatenate(list(shifts)), self._plan.unit_count(), strata)
            return power_sums(xp, left_out.influence(xp))
        # In bounded memory. The mean shift is tiny, so nothing cancels.
        first, second, third = sum(np.vstack([s.sum(axis=0), power_sums(np, s)]) for s in shifts)  # type: ignore[misc]
        mean, scale = first / units.n, (units.n - 1) / units.n
        cubes = third - 3 * mean * second + 2 * mean**2 * first
        return np.stack([scale**2 * np.maximum(second - mean * first, 0), -(scale**3) * cubes])

    def _parts(self) -> list[slice]:
        return list(self._units.slices()) if self.runner.xp is np else [slice(None)]

    def _shifts(self, part: slice) -> Any:
        shifts = self._values(self._totals - self._units.read(part), self._n - 1) - self.value
        if self.value.dtype == np.float64:
            return shifts
        # In float32 one row's shift drowns in rounding, so the gradient stands in where they agree.
        linear = self._linear_shifts(part)
        noise = 4 * self.eps * (abs(self.value) + abs(linear).sum(axis=0))
        return jnp.where(abs(shifts - linear) <= noise, linear, shifts)

    def _linear_shifts(self, part: slice) -> Any:
        """A unit's distance from the mean unit, along the statistic's gradient."""
        xp, count = self.runner.xp, self._plan.unit_count()
        step = (self._totals / count - self._units.read(part)) * (count / (count - 1))
        padded = pad_rows(step, bucket(len(step))) if xp is np else step
        changes = _along_gradient(self._features, self._origin, self._totals, self._n, padded)
        return xp.asarray(changes)[: len(step)]

    def _values(self, sums: Any, counts: Any) -> Any:
        return from_sums(self.runner.xp, self._features, self._origin, sums, counts)


def _feature_rows(
    xp: Namespace, features: Features, origin: Any, data: tuple[Table, ...]
) -> FeatureRows:
    arrays = tables.arrays_of(data)
    column = (
        arrays[0].reshape(-1) if len(arrays) == 1 and arrays[0].size == len(arrays[0]) else None
    )
    if xp is not np:
        return FeatureRows.of(features.of_rows(xp, origin, data), column)

    def of_values(values: np.ndarray) -> np.ndarray:
        table = tables.map_arrays(lambda array: values.reshape(-1, *array.shape[1:]), data)
        return features.of_rows(np, origin, table)

    def read(rows: Any) -> np.ndarray:
        return features.of_rows(np, origin, tables.take_rows(data, rows))

    n = tables.row_count(data)
    return FeatureRows(n, features.size, read, column, of_values, features.form.pairs)


def from_sums(xp: Namespace, features: Features, origin: Any, sums: Any, counts: Any) -> Any:
    """The statistic from sums of features. A column beyond the features holds the counts."""
    if sums.shape[-1] > features.size:
        sums, counts = sums[..., :-1], sums[..., -1]
    counts = xp.asarray(counts, sums.dtype)
    return features.values(xp, origin, sums / counts[..., None], counts)


@functools.partial(jax.jit, static_argnums=0)
def _along_gradient(features: Features, origin: Any, totals: Any, n: Any, steps: Any) -> jax.Array:
    _, change = jax.linearize(lambda sums: from_sums(jnp, features, origin, sums, n), totals)
    return jax.vmap(change)(steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linear_sums(
    runner: Runner, plan: Plan, stream: Stream, batches: Any, table: Any, column: Any
) -> Any:
    """The kernels' loops have no reverse derivative, but their sums are linear in the table."""
    summer = summer_for(plan, runner, stream, FeatureRows.of(table, column))

    def of_batch(numbers: Any) -> tuple[Any, Any]:
        sums, counts = summer(numbers)
        return sums, jnp.broadcast_to(jnp.asarray(counts, table.dtype), numbers.shape)

    return jax.lax.map(of_batch, batches)


@_linear_sums.defjvp
def _linear_sums_jvp(runner: Runner, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    plan, stream, batches, table, column = primals
    sums, counts = _linear_sums(runner, *primals)
    fixed = jax.lax.stop_gradient((table, column))
    summer = summer_for(plan, runner, stream, FeatureRows.of(*fixed))

    @jax.checkpoint
    def change(number: Any) -> jax.Array:
        return (summer.weights(number).astype(table.dtype)[:, None] * tangents[3]).sum(axis=0)

    at_once = max(1, min(batches.shape[1], 2**20 >> (table.size - 1).bit_length()))
    changes = jax.lax.map(change, batches.ravel(), batch_size=at_once)
    return (sums, counts), (changes.reshape(sums.shape), jnp.zeros_like(counts))
