"""The distribution of each component's replicates, undefined ones set aside."""

import functools
from typing import Any

from halfwidth._arrays.types import Namespace


class Replicates:
    """Summaries of a (resamples, components) array in which NaN marks an undefined value."""

    def __init__(self, xp: Namespace, values: Any) -> None:
        self.xp = xp
        self.values = values.T if not hasattr(values, "flags") else values.T.copy()
        self.defined = ~xp.isnan(self.values)
        self.count = self.defined.sum(axis=1).astype(values.dtype)

    def mean_of(self, terms: Any) -> Any:
        return self.xp.where(self.defined, terms, 0).sum(axis=1) / self.count

    def moment(self, centre: Any, power: int) -> Any:
        return self.mean_of(self.xp.where(self.defined, self.values - centre[:, None], 0) ** power)

    @functools.cached_property
    def mean(self) -> Any:
        # Measured from a replicate, so that equal ones have exactly their own value as mean.
        one = self.values[self.xp.arange(len(self.values)), self.defined.argmax(axis=1)]
        return one + self.moment(one, 1)

    @functools.cached_property
    def standard_deviation(self) -> Any:
        return self.xp.sqrt(self.moment(self.mean, 2) * self.count / (self.count - 1))

    def error_of_standard_deviation(self) -> Any:
        """Its Monte Carlo standard deviation, from the replicates' kurtosis."""
        xp, second = self.xp, self.moment(self.mean, 2)
        excess = xp.maximum(self.moment(self.mean, 4) - second**2, 0)
        return xp.sqrt(excess / (4 * self.count * xp.where(second > 0, second, 1)))

    def share_below(self, value: Any) -> Any:
        """Ties count half."""
        below, up_to = self.values < value[:, None], self.values <= value[:, None]
        return (below.sum(axis=1) + up_to.sum(axis=1)) / (2 * self.count)

    @functools.cached_property
    def _sorted(self) -> Any:
        return self.xp.sort(self.values, axis=1)

    def quantile(self, level: Any) -> Any:
        """NumPy's linear quantile, at a level for each component."""
        xp, last = self.xp, self.xp.maximum(self.count - 1, 0)
        place = xp.clip(xp.nan_to_num(level), 0, 1) * last
        below = xp.floor(place)
        rows = xp.arange(len(self.values))
        low, high = (self._sorted[rows, xp.minimum(below + i, last).astype(int)] for i in (0, 1))
        between = low + (place - below) * (high - low)
        return xp.where(xp.isinf(low) | (place == below), low, between)

    def least_tail_share(self) -> Any:
        """For each resample, how far out its most extreme component lies, as a tail's share."""
        xp = self.xp
        rank = xp.argsort(xp.argsort(self.values, axis=1), axis=1)
        last = self.count[:, None] - 1
        varies = (self.quantile(0.0) < self.quantile(1.0))[:, None] & self.defined
        return tuple(xp.where(varies, r / last, 1).min(axis=0) for r in (rank, last - rank))
