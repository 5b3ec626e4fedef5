"""Intervals from replicates (Efron and Tibshirani, 1993), and their Monte Carlo error.

Each method is a function from a probability p to the endpoint that has p of the confidence
distribution below it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from halfwidth._arrays.types import Namespace
from halfwidth._formulas.normal import normal_cdf, normal_quantile
from halfwidth._formulas.student import t_quantile
from halfwidth._resampling.intervals.replicates import Replicates


@dataclasses.dataclass(frozen=True)
class IntervalInputs:
    """What the methods work from. Arrays run over components; `errors` also over resamples."""

    xp: Namespace
    value: Any
    replicates: Replicates
    units: Any
    acceleration: Any
    value_error: Any
    errors: Any

    @functools.cached_property
    def pivots(self) -> Replicates:
        """The replicates' distances from the value, in their own standard errors."""
        distance = self.replicates.values.T - self.value
        return Replicates(self.xp, self.xp.where(distance == 0, 0, distance / self.errors))

    @functools.cached_property
    def share_below(self) -> Any:
        return self.replicates.share_below(self.value)

    @property
    def one_sided(self) -> Any:
        return (self.share_below == 0) | (self.share_below == 1)


class Endpoint(NamedTuple):
    """`level` is the quantile of the replicates that was read; `error()` the Monte Carlo error."""

    value: Any
    level: Any
    error: Callable[[], Any]


def _read(replicates: Replicates, level: Any, level_variance: Any = None) -> Endpoint:
    """A quantile. Its error is that of its level, times the slope of the quantile function."""

    def error() -> Any:
        xp = replicates.xp
        variance = level * (1 - level) if level_variance is None else level_variance
        deviation = xp.sqrt(xp.maximum(variance, 1 / replicates.count) / replicates.count)
        low, high = xp.maximum(level - 2 * deviation, 0), xp.minimum(level + 2 * deviation, 1)
        return (replicates.quantile(high) - replicates.quantile(low)) / (high - low) * deviation

    return Endpoint(replicates.quantile(level), level, error)


def percentile(inputs: IntervalInputs, p: Any) -> Endpoint:
    return _read(inputs.replicates, p)


def basic(inputs: IntervalInputs, p: Any) -> Endpoint:
    read = _read(inputs.replicates, 1 - p)
    return read._replace(value=2 * inputs.value - read.value)


def normal(inputs: IntervalInputs, p: Any) -> Endpoint:
    z, replicates = normal_quantile(p), inputs.replicates
    value = inputs.value + z * replicates.standard_deviation
    return Endpoint(value, p, lambda: abs(z) * replicates.error_of_standard_deviation())


def expanded(inputs: IntervalInputs, p: Any) -> Endpoint:
    """Percentiles as far out as a t interval would reach (Hesterberg, 2015)."""
    n = inputs.units
    return _read(inputs.replicates, normal_cdf((n / (n - 1)) ** 0.5 * t_quantile(p, n - 1)))


def studentized(inputs: IntervalInputs, p: Any) -> Endpoint:
    read, scale = _read(inputs.pivots, 1 - p), inputs.value_error
    return Endpoint(inputs.value - scale * read.value, read.level, lambda: scale * read.error())


def bias_corrected(inputs: IntervalInputs, p: Any, acceleration: Any = 0) -> Endpoint:
    xp = inputs.xp
    share = xp.where(inputs.one_sided, 0.5, inputs.share_below)
    bias = normal_quantile(share)
    shifted = bias + normal_quantile(p)
    # Past the formula's pole the endpoint is the most extreme replicate.
    stretch = 1 / xp.maximum(1 - acceleration * shifted, 1e-6)
    z = bias + shifted * stretch
    level = normal_cdf(z)
    # The share below the value is itself a Monte Carlo estimate, and moves the level with it.
    slope = xp.exp((bias**2 - z**2) / 2) * (1 + stretch**2)
    covariance = xp.minimum(level, share) - level * share
    variance = level * (1 - level) + slope**2 * share * (1 - share) - 2 * slope * covariance
    return _read(inputs.replicates, level, variance)


def bca(inputs: IntervalInputs, p: Any) -> Endpoint:
    return bias_corrected(inputs, p, inputs.acceleration)


METHODS: dict[str, Callable[[IntervalInputs, Any], Endpoint]] = {
    "bca": bca,
    "percentile": percentile,
    "basic": basic,
    "normal": normal,
    "bc": bias_corrected,
    "expanded": expanded,
    "studentized": studentized,
}


def tail_probability(
    inputs: IntervalInputs,
    method: str,
    confidence: float,
    alternative: str,
    simultaneous: str | None,
) -> Any:
    """The probability beyond each finite endpoint of each component."""
    single = (1 - confidence) / (2 if alternative == "two-sided" else 1)
    union = single / len(inputs.value)
    if simultaneous != "sup-t":
        return single if simultaneous is None else union
    xp, replicates = inputs.xp, inputs.replicates
    if method == "normal":
        spread = replicates.standard_deviation[:, None]
        scores = (replicates.values - inputs.value[:, None]) / xp.where(spread > 0, spread, 1)
        scores = xp.where(replicates.defined & (spread > 0), scores, 0)
        lower, upper = normal_cdf(scores.min(axis=0)), normal_cdf(-scores.max(axis=0))
    else:  # By ranks, which stay right for skewed components.
        lower, upper = (inputs.pivots if method == "studentized" else replicates).least_tail_share()
    if method in ("normal", "basic", "studentized"):  # These reflect the replicates.
        lower, upper = upper, lower
    extreme = {"two-sided": xp.minimum(lower, upper), "greater": lower, "less": upper}[alternative]
    return xp.clip(xp.quantile(extreme, 1 - confidence), union, single)
