"""The distribution of each component's replicates, undefined ones set aside."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric

_CELLS_IN_CACHE = 2**16


class Replicates:
    """Summaries of a (resamples, components) array. NaN is undefined; an infinity counts.

    If `values` is a spare copy on the host, whose order no one needs, it is sorted in place.
    """

    def __init__(self, xp: Namespace, values: Array, is_spare: bool = False) -> None:
        self.xp, self._is_spare = xp, is_spare
        self.values = np.ascontiguousarray(values.T) if xp is np else values.T
        self.n_undefined = self._reduced(lambda values: xp.isnan(values).sum(axis=1))
        self.count = (len(values) - self.n_undefined).astype(values.dtype)
        self._has_gaps = xp is not np or self.n_undefined.any()

    def moment(self, centre: Array, power: int) -> Array:
        def total(values: Array, centre: Array) -> Array:
            distances = self._distances(values, centre)
            return (distances if power == 1 else distances**power).sum(axis=1)

        return self._reduced(total, centre) / self.count

    @functools.cached_property
    def mean(self) -> Array:
        # Measured from a replicate, so that equal ones have exactly their own value as mean.
        xp = self.xp
        first = self._reduced(lambda values: xp.isfinite(values).argmax(axis=1))
        one = self.values[xp.arange(len(self.values)), first]
        one = xp.where(xp.isfinite(one), one, 0)
        return one + self.moment(one, 1)

    @functools.cached_property
    def standard_deviation(self) -> Array:
        variance = self._moment_in_units(2) * self.count / (self.count - 1)
        return self.xp.where(self._unbounded, np.inf, self._unit * self.xp.sqrt(variance))

    def error_of_standard_deviation(self) -> Array:
        """Its Monte Carlo standard deviation, from the replicates' kurtosis."""
        xp, second = self.xp, self._moment_in_units(2)
        excess = xp.maximum(self._moment_in_units(4) - second**2, 0)
        error = self._unit * xp.sqrt(excess / (4 * self.count * xp.where(second > 0, second, 1)))
        return xp.where(self._unbounded, np.inf, error)

    def share_below(self, value: Array) -> Array:
        """Ties count half."""

        def halves(values: Array, value: Array) -> Array:
            below, up_to = values < value[:, None], values <= value[:, None]
            return (below.astype(np.int8) + up_to).sum(axis=1, dtype=np.int32)

        return self._reduced(halves, value) / (2 * self.count)

    def quantile(self, level: Numeric) -> Array:
        """NumPy's linear quantile, at a level for each component."""
        xp, last = self.xp, self.xp.maximum(self.count - 1, 0)
        place = xp.clip(xp.where(xp.isnan(level), 0, level), 0, 1) * last
        # The rounding of a level such as 1 - 0.95 must not carry an endpoint off a run of ties.
        below = xp.floor(place + 4 * np.finfo(last.dtype).eps * last)
        past = place - below
        rows = xp.arange(len(self.values)) if len(self.values) > 1 else 0
        low, high = (self._sorted[rows, xp.minimum(below + i, last).astype(int)] for i in (0, 1))
        on_a_replicate = xp.isinf(low) | (past <= 4 * np.finfo(last.dtype).eps * last)
        return xp.where(on_a_replicate, low, low + past * (high - low))

    def least_tail_share(self) -> tuple[Array, Array]:
        """For each resample, how far out its lowest and its highest component lie, as shares."""
        xp = self.xp
        rank = xp.argsort(xp.argsort(self.values, axis=1, stable=True), axis=1)
        last = self.count[:, None] - 1
        varies = (self.quantile(0.0) < self.quantile(1.0))[:, None] & ~xp.isnan(self.values)
        lower, upper = (xp.where(varies, r / last, 1).min(axis=0) for r in (rank, last - rank))
        return lower, upper

    @functools.cached_property
    def _sorted(self) -> Array:
        if not (self._is_spare and isinstance(self.values, np.ndarray)):
            return self.xp.sort(self.values, axis=1)
        self.values.sort(axis=1)
        return self.values

    @functools.cached_property
    def _unbounded(self) -> Array:
        return self._reduced(lambda values: self.xp.isinf(values).any(axis=1))

    @functools.cached_property
    def _unit(self) -> Array:
        """The largest distance from the mean. In that unit, all powers stay in range."""
        xp = self.xp
        unit = self._reduced(
            lambda *own: xp.abs(self._distances(*own)).max(axis=1, initial=0), self.mean
        )
        unit = xp.where(unit > 0, unit, 1)
        return unit if xp is np else jax.lax.stop_gradient(unit)

    def _moment_in_units(self, power: int) -> Array:
        def total(values: Array, mean: Array, unit: Array) -> Array:
            return ((self._distances(values, mean) / unit[:, None]) ** power).sum(axis=1)

        return self._reduced(total, self.mean, self._unit) / self.count

    def _distances(self, values: Array, centre: Array) -> Array:
        distances = values - centre[:, None]
        return self.xp.where(self.xp.isnan(values), 0, distances) if self._has_gaps else distances

    def _reduced(self, reduce: Callable[..., Array], *others: Array) -> Array:
        """`reduce(values, *others)`. On the host, a few components at a time, in little memory."""
        step = max(1, _CELLS_IN_CACHE // max(1, self.values.shape[1]))
        if self.xp is not np or len(self.values) <= step:
            return reduce(self.values, *others)
        parts = (slice(start, start + step) for start in range(0, len(self.values), step))
        return np.concatenate([reduce(*(x[at] for x in (self.values, *others))) for at in parts])
