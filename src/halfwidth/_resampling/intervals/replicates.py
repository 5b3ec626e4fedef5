"""The distribution of each component's replicates, undefined ones set aside."""

import functools

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric


class Replicates:
    """Summaries of a (resamples, components) array. NaN is undefined; an infinity counts."""

    def __init__(self, xp: Namespace, values: Array) -> None:
        self.xp = xp
        self.values = values.T.copy() if xp is np else values.T
        self.defined = ~xp.isnan(self.values)
        self.count = self.defined.sum(axis=1).astype(values.dtype)

    def moment(self, centre: Array, power: int) -> Array:
        return self._mean_of(self._distances(centre) ** power)

    @functools.cached_property
    def mean(self) -> Array:
        # Measured from a replicate, so that equal ones have exactly their own value as mean.
        xp, finite = self.xp, self.xp.isfinite(self.values)
        one = self.values[xp.arange(len(self.values)), finite.argmax(axis=1)]
        one = xp.where(xp.isfinite(one), one, 0)
        return one + self.moment(one, 1)

    @functools.cached_property
    def standard_deviation(self) -> Array:
        unit, scores = self._in_units
        spread = unit * self.xp.sqrt(self._mean_of(scores**2) * self.count / (self.count - 1))
        return self.xp.where(self._unbounded, np.inf, spread)

    def error_of_standard_deviation(self) -> Array:
        """Its Monte Carlo standard deviation, from the replicates' kurtosis."""
        xp, (unit, scores) = self.xp, self._in_units
        second = self._mean_of(scores**2)
        excess = xp.maximum(self._mean_of(scores**4) - second**2, 0)
        error = unit * xp.sqrt(excess / (4 * self.count * xp.where(second > 0, second, 1)))
        return xp.where(self._unbounded, np.inf, error)

    def share_below(self, value: Array) -> Array:
        """Ties count half."""
        below, up_to = self.values < value[:, None], self.values <= value[:, None]
        return (below.sum(axis=1) + up_to.sum(axis=1)) / (2 * self.count)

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
        varies = (self.quantile(0.0) < self.quantile(1.0))[:, None] & self.defined
        lower, upper = (xp.where(varies, r / last, 1).min(axis=0) for r in (rank, last - rank))
        return lower, upper

    @functools.cached_property
    def _sorted(self) -> Array:
        return self.xp.sort(self.values, axis=1)

    @functools.cached_property
    def _unbounded(self) -> Array:
        return self.xp.isinf(self.values).any(axis=1)

    @functools.cached_property
    def _in_units(self) -> tuple[Array, Array]:
        """The largest distance from the mean, and all in that unit, whose powers stay in range."""
        distances = self._distances(self.mean)
        unit = self.xp.abs(distances).max(axis=1, initial=0)
        unit = self.xp.where(unit > 0, unit, 1)
        unit = unit if self.xp is np else jax.lax.stop_gradient(unit)
        return unit, distances / unit[:, None]

    def _distances(self, centre: Array) -> Array:
        return self.xp.where(self.defined, self.values - centre[:, None], 0)

    def _mean_of(self, terms: Array) -> Array:
        return terms.sum(axis=1) / self.count
