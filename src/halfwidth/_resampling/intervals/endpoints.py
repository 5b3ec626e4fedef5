"""Intervals from replicates (Efron and Tibshirani, 1993), and their Monte Carlo error.

Each method is a function from a probability p to the endpoint that has p of the confidence
distribution below it. It must not decrease with p, and must take a p for each component: the
p-value is found by inverting it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.normal import normal_cdf, normal_quantile
from halfwidth._formulas.student import t_from_normal, t_quantile
from halfwidth._resampling.intervals.replicates import Replicates


@dataclasses.dataclass(frozen=True)
class IntervalInputs:
    """What the methods work from. Arrays run over components; `errors` also over resamples."""

    xp: Namespace
    value: Array
    replicates: Replicates
    units: Array
    acceleration: Array | None
    value_error: Array | None
    errors: Array | None
    levels: Replicates | None = None
    has_few_clusters: Array | bool = False
    carriers: Numeric = math.inf
    widening: Array | None = None

    @functools.cached_property
    def pivots(self) -> Replicates:
        """The replicates' distances from the value, in their own standard errors."""
        assert self.errors is not None
        distance = self.replicates.values.T - self.value
        return Replicates(self.xp, self.xp.where(distance == 0, 0, distance / self.errors))

    @functools.cached_property
    def share_below(self) -> Array:
        return self.replicates.share_below(self.value)

    @property
    def one_sided(self) -> Array:
        return (self.share_below == 0) | (self.share_below == 1)


class Endpoint(NamedTuple):
    """`level` is the quantile of the replicates that was read; `error()` the Monte Carlo error."""

    value: Array
    level: Numeric
    error: Callable[[], Array]
    is_exhausted: Array | bool = False  # Whether calibration wanted more than any replicate.


def _read(replicates: Replicates, level: Numeric, level_variance: Array | None = None) -> Endpoint:
    """A quantile. Its error is that of its level, times the slope of the quantile function."""

    def error() -> Array:
        xp = replicates.xp
        variance = level * (1 - level) if level_variance is None else level_variance
        deviation = xp.sqrt(xp.maximum(variance, 1 / replicates.count) / replicates.count)
        low, high = xp.maximum(level - 2 * deviation, 0), xp.minimum(level + 2 * deviation, 1)
        below, above = replicates.quantile(low), replicates.quantile(high)
        return xp.where(above == below, 0, above - below) / (high - low) * deviation

    return Endpoint(replicates.quantile(level), level, error)


def percentile(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    return _read(inputs.replicates, p)


def basic(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    read = _read(inputs.replicates, 1 - p)
    return read._replace(value=2 * inputs.value - read.value)


def normal(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    z, replicates = normal_quantile(p), inputs.replicates
    value = inputs.value + inputs.xp.where(z == 0, 0, z * replicates.standard_deviation)
    return Endpoint(value, p, lambda: inputs.xp.abs(z) * replicates.error_of_standard_deviation())


def expanded(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    """Percentiles as far out as a t interval would reach (Hesterberg, 2015)."""
    n = inputs.units
    return _read(inputs.replicates, normal_cdf((n / (n - 1)) ** 0.5 * t_quantile(p, n - 1)))


def studentized(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    read, scale = _read(inputs.pivots, 1 - p), inputs.value_error
    assert scale is not None
    return Endpoint(inputs.value - scale * read.value, read.level, lambda: scale * read.error())


def calibrated(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    """The percentile that a share p of the resamples' own intervals would have needed."""
    assert inputs.levels is not None
    xp, replicates, read = inputs.xp, inputs.replicates, _read(inputs.levels, p)
    # A resample of a few clusters has fewer still, and cannot show that an interval is too wide.
    outward = xp.where(p < 0.5, xp.minimum(read.value, p), xp.maximum(read.value, p))
    level = xp.where(inputs.has_few_clusters, outward, read.value)

    def error() -> Array:
        variance = level * (1 - level) + replicates.count * read.error() ** 2
        return _read(replicates, level, variance).error()

    return Endpoint(replicates.quantile(level), p, error, (level == 0) | (level == 1))


def bias_corrected(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    return _corrected(inputs, normal_quantile(p), 0)


def _corrected(
    inputs: IntervalInputs, score: Numeric, acceleration: Numeric, wider: Numeric | None = None
) -> Endpoint:
    """`wider` replaces `score`, but alone never takes a tail below a twentieth of the nominal."""
    xp = inputs.xp
    share = xp.where(inputs.one_sided, 0.5, inputs.share_below)
    bias = normal_quantile(share)
    shifted = bias + score
    # Past the formula's pole the endpoint is the most extreme replicate.
    stretch = 1 / xp.maximum(1 - acceleration * shifted, 1e-6)
    z = bias + shifted * stretch
    if wider is not None:
        wanted = bias + (bias + wider) / xp.maximum(1 - acceleration * (bias + wider), 1e-6)
        limit = -normal_quantile(normal_cdf(-xp.abs(score)) / 20)
        z = xp.clip(wanted, xp.minimum(z, -limit), xp.maximum(z, limit))
    level = normal_cdf(z)
    # The share below the value is itself a Monte Carlo estimate, and moves the level with it.
    slope = xp.exp((bias**2 - z**2) / 2) * (1 + stretch**2)
    covariance = xp.minimum(level, share) - level * share
    variance = level * (1 - level) + slope**2 * share * (1 - share) - 2 * slope * covariance
    return _read(inputs.replicates, level, variance)


def bca(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    assert inputs.acceleration is not None
    return _corrected(inputs, normal_quantile(p), inputs.acceleration)


def expanded_bca(inputs: IntervalInputs, p: Numeric) -> Endpoint:
    """BCa with Student's quantile, on the degrees of freedom that the variance really has."""
    n = inputs.units
    freedom = inputs.xp.minimum(2 * inputs.carriers, n - 1)
    assert inputs.acceleration is not None
    score = normal_quantile(p)
    wider = (n / (n - 1)) ** 0.5 * t_from_normal(score, freedom)
    return _corrected(inputs, score, inputs.acceleration, wider)


METHODS: dict[str, Callable[[IntervalInputs, Numeric], Endpoint]] = {
    "bca": bca,
    "percentile": percentile,
    "basic": basic,
    "normal": normal,
    "bc": bias_corrected,
    "expanded": expanded,
    "expanded-bca": expanded_bca,
    "studentized": studentized,
    "calibrated": calibrated,
}
