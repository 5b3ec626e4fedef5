"""The mean of a dependent series, by batch means, after any warm-up."""

import dataclasses

import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.batch_means import BatchMeans, batch_means, skewness_of_mean
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence
from halfwidth._formulas.warm_up import warm_up_length
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._simulation import results
from halfwidth._simulation.stopping.base import Goal

BATCH_MEANS = "batch-means"

# MSER picks the quietest stretch, and a quiet run of a queue understates its mean, its variance
# and its skewness together. These are set by the coverage in benchmarks/coverage_warm_up.py.
_BATCHES_AFTER_MSER = 8
_SKEWNESS_ALLOWANCE = 4


def of_stationary(
    xp: Namespace, series: Array, evidence: Evidence, level: Level, goal: Goal, alternative: str
) -> Estimate:
    """A flat estimate from an (n, width) series."""
    batches = batch_means(xp, series - evidence.value, level.crossed)
    return _from_batches(xp, batches, evidence, level, goal, alternative)


def after_warm_up(
    xp: Namespace, series: Array, level: Level, goal: Goal, alternative: str
) -> tuple[Estimate, Array]:
    """A flat estimate from what MSER-5 keeps of the series, and the rows that it dropped."""
    dropped, unsettled = warm_up_length(xp, series)
    n, finite = len(series) - dropped, xp.isfinite(series).all(axis=0)
    # Under tracing the length is fixed: the rows that are kept come first, and zeros follow.
    rows = series[dropped:] if xp is np else xp.roll(series, -dropped, axis=0)
    kept = xp.arange(len(rows))[:, None] < n
    least, most = (f(xp.where(kept, rows, series[-1]), axis=0) for f in (xp.min, xp.max))
    size = xp.asarray(n, series.dtype)
    mean = series[-1] + xp.where(kept, rows - series[-1], 0).sum(axis=0) / size
    centred = xp.where(kept, rows - mean, 0)
    batches = batch_means(xp, centred, level.crossed, n, _BATCHES_AFTER_MSER)
    batches = batches._replace(too_short=batches.too_short | unsettled)
    zero = xp.zeros_like(mean)
    evidence = Evidence(
        size, mean, batches.variance, zero, zero + 1, least, most, most > least, finite
    )
    estimate = _from_batches(xp, batches, evidence, level, goal, alternative)
    skewness = _SKEWNESS_ALLOWANCE * skewness_of_mean(xp, centred, n)
    return _allowing_for(xp, skewness, estimate, alternative), dropped


def _from_batches(
    xp: Namespace,
    batches: BatchMeans,
    evidence: Evidence,
    level: Level,
    goal: Goal,
    alternative: str,
) -> Estimate:
    evidence = evidence._replace(variance=batches.variance, covariance=batches.covariance)
    estimate = results.fixed_size_estimate(
        xp, evidence, "t", level, goal, alternative, df=batches.df
    )
    too_short = batches.too_short & (estimate.status == 0)
    status = xp.where(too_short, np.int32(Status.SERIES_TOO_SHORT), estimate.status)
    return dataclasses.replace(estimate, status=status, method=level.label(BATCH_MEANS))


def _allowing_for(xp: Namespace, skewness: Array, estimate: Estimate, alternative: str) -> Estimate:
    """The end on the side of the long tail moves out by the Cornish-Fisher term of a t ratio."""
    error = estimate.standard_error
    t = estimate.half_width / xp.where(error > 0, error, 1)
    shift = skewness * (2 * t**2 + 1) / 6 * error
    below, above = xp.maximum(-shift, 0), xp.maximum(shift, 0)
    more = {"two-sided": (below + above) / 2, "less": above, "greater": below}[alternative]
    return dataclasses.replace(
        estimate,
        low=estimate.low - below,
        high=estimate.high + above,
        half_width=estimate.half_width + more,
    )
