"""Functions of means: only sums over each resample are formed."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs import tables
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.influence import InfluenceSums, LeftOut, condensed
from halfwidth._resampling.kernels.means.linear_sums import linear_sums
from halfwidth._resampling.kernels.means.summer import FeatureRows, Summer
from halfwidth._resampling.kernels.means.summers import summer_for
from halfwidth._resampling.schemes.design import Design
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching
from halfwidth._statistics.means import Features

_MOST_EXACT_UNITS = 2**17  # For a user's own `combine`, which may be costly.


class MeanSums(Replicator):
    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        features: Features,
        data: tuple[Table, ...],
        design: Design,
    ) -> None:
        xp, self._n = backend.xp, tables.row_count(data)
        self.backend, self._stream, self._features, self._design = backend, stream, features, design
        self._origin = origin = features.origin(xp, data)
        rows = _feature_rows(xp, features, origin, data)
        self._units = rows if design.clusters is None else cluster_sums(xp, design.clusters, rows)
        self._totals = xp.asarray(sum(self._units.read(p).sum(axis=0) for p in self._parts()))
        means = self._totals[: features.size] / self._n
        value, parameter = (features.values(xp, origin, means, n) for n in (self._n, math.inf))
        self.point = Point.of(features.form.layout, value, parameter)

    @functools.cached_property
    def _summer(self) -> Summer:
        return summer_for(self._design, self.backend, self._stream, self._distinct[0])

    @functools.cached_property
    def _distinct(self) -> tuple[FeatureRows, list[int] | slice]:
        """The clusters' sums less repeats, such as a shared denominator, and each one's place."""
        if self._design.clusters is None or self.backend.is_traced:
            return self._units, slice(None)
        table, seen = self._units.whole(), dict[bytes, int]()
        places = [seen.setdefault(column.tobytes(), len(seen)) for column in table.T]
        return FeatureRows.of(table[:, np.unique(places, return_index=True)[1]]), places

    @functools.cached_property
    def batching(self) -> Batching:  # type: ignore[override]
        return self._summer.backend.batching(self._summer.lanes)

    def draw(self, numbers: Array) -> Columns:
        if not self.backend.is_traced:
            return {"values": self.batching.map(self._of_batch, numbers)}
        batches, units = self.batching.stacked(numbers), (self._units.whole(), self._units.column)
        sums = linear_sums(self.backend, self._design, self._stream, batches, *units)
        return {"values": self._values(*sums).reshape(batches.size, -1)[: len(numbers)]}

    def _of_batch(self, numbers: Array) -> Array:
        sums, counts = self._summer(numbers)
        return self._values(sums[:, self._distinct[1]], counts)

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        shifts = self.backend.xp.concatenate([self._shifts(part) for part in self._parts()])
        return [LeftOut(shifts, self._design.units, self._design.strata)]

    def quick_leave_out(self) -> list[LeftOut]:
        if self._design.strata is None and len(self._parts()) > 1:
            return [condensed(self._affordable_shifts())]
        shifts = self.backend.xp.concatenate([*self._affordable_shifts()])
        return [LeftOut(shifts, self._design.units, self._design.strata)]

    def influence(self) -> InfluenceSums:
        if self._design.strata is not None or len(self._parts()) == 1:
            return super().influence()
        # In bounded memory. The mean shift is tiny, so nothing cancels.
        parts = [(s.sum(axis=0), InfluenceSums.of(np, s)) for s in self._affordable_shifts()]
        sums, n = InfluenceSums.joined(np, [powers for _, powers in parts]), self._units.n
        total = sum(total for total, _ in parts) / np.where(sums.scale > 0, sums.scale, 1)
        mean = total / n
        squares = np.maximum(sums.squares - mean * total, 0)
        cubes = sums.cubes - 3 * mean * sums.squares + 2 * mean**2 * total
        return sums._replace(scale=sums.scale * ((n - 1) / n), squares=squares, cubes=-cubes)

    def _affordable_shifts(self) -> Iterator[Array]:
        is_costly = self._units.n > _MOST_EXACT_UNITS and self._features.statistic.holds_function
        return map(self._linear_shifts if is_costly else self._shifts, self._parts())

    def _parts(self) -> list[slice]:
        return [slice(None)] if self.backend.is_traced else list(self._units.slices())

    def _shifts(self, part: slice) -> Array:
        value = self.point.value
        shifts = self._values(self._totals - self._units.read(part), self._n - 1) - value
        if value.dtype == np.float64:
            return shifts
        # In float32 one row's shift drowns in rounding, so the gradient stands in where they agree.
        linear = self._linear_shifts(part)
        noise = 4 * self.point.eps * (jnp.abs(value) + jnp.abs(linear).sum(axis=0))
        return jnp.where(abs(shifts - linear) <= noise, linear, shifts)

    def _linear_shifts(self, part: slice) -> Array:
        """A unit's distance from the mean unit, along the statistic's gradient."""
        count = self._design.units
        steps = (self._totals / count - self._units.read(part)) * (count / (count - 1))
        if self.backend.is_traced:
            _, change = jax.linearize(lambda sums: self._values(sums, self._n), self._totals)
            return jax.vmap(change)(steps)
        # On the host the gradient comes from differences, so that any function will do.
        sizes = abs(steps).max(axis=0)
        nudges = np.diag(sizes := np.where(sizes > 0, sizes, 1))
        above, below = (self._values(self._totals + sign * nudges, self._n) for sign in (1, -1))
        return steps / (2 * sizes) @ (above - below)

    def _values(self, sums: Array, counts: Numeric) -> Array:
        return from_sums(self.backend.xp, self._features, self._origin, sums, counts)


def cluster_sums(xp: Namespace, clusters: Groups, rows: FeatureRows) -> FeatureRows:
    """Each cluster's sums of the features, with its size as a last column."""
    if xp is np:
        sums = np.zeros((rows.width, clusters.used))
        for part in rows.slices(max(2**17, 4 * sums.size)):
            codes = clusters.codes[part].astype(np.intp)
            for total, column in zip(sums, rows.read(part).T, strict=True):
                total += np.bincount(codes, column, len(total))
        sums = sums.T
    else:
        sums = clusters.sums(xp, rows.whole())
    sizes = clusters.sizes[:, None].astype(sums.dtype)
    return FeatureRows.of(xp.concatenate([sums, sizes], axis=1))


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
