"""The mean of a dependent series, by batch means, after any warm-up."""

from typing import Literal

import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.batch_means import BatchMeans, batch_means
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.student import t_from_normal
from halfwidth._formulas.tally import Evidence, root, unit_of
from halfwidth._formulas.warm_up import warm_up_length
from halfwidth._inputs import checks
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._simulation import results

WarmUp = int | Literal["auto"] | None

BATCH_MEANS = "batch-means"

# A quiet run of a queue understates its mean, its variance and its skewness together, and MSER
# picks the quietest stretch. These are set by benchmarks/grid_series.py.
_SKEWNESS_ALLOWANCE, _ALLOWANCE_AFTER_MSER = 3, 4


def checked_warm_up(warm_up: WarmUp) -> WarmUp:
    if isinstance(warm_up, str) and warm_up != "auto":
        raise ValueError(f"warm_up must be 'auto' or a whole number of rows, got {warm_up!r}")
    return warm_up if isinstance(warm_up, str | None) else checks.count("warm_up", warm_up, least=0)


def of_series(xp: Namespace, series: Array, level: Level, alternative: str) -> Estimate:
    """A flat estimate from an (n, width) series."""
    evidence, batches = evidence_of(xp, series, level.crossed)
    reach = reach_of(xp, evidence, batches, level, alternative)
    cases = doubts_of(evidence, batches)
    return results.flat_estimate(xp, evidence, reach, cases, level, BATCH_MEANS, alternative)


def after_warm_up(
    xp: Namespace, series: Array, level: Level, alternative: str
) -> tuple[Estimate, Integers]:
    """A flat estimate from what MSER-5 keeps of the series, and the rows that it dropped."""
    dropped, unsettled = warm_up_length(xp, series[None])
    evidence, batches = evidence_of(xp, series, level.crossed, dropped)
    reach = reach_of(xp, evidence, batches, level, alternative, _ALLOWANCE_AFTER_MSER)
    cases = [*doubts_of(evidence, batches), (unsettled, Status.SERIES_TOO_SHORT)]
    estimate = results.flat_estimate(xp, evidence, reach, cases, level, BATCH_MEANS, alternative)
    return estimate, int(dropped) if xp is np else dropped


def evidence_of(
    xp: Namespace, series: Array, crossed: bool, dropped: Integers = 0
) -> tuple[Evidence, BatchMeans]:
    """About the mean of each column, after its first rows."""
    n, last = xp.asarray(len(series) - dropped, series.dtype), series[-1]
    # Under tracing the length is fixed: the rows that are kept come first, and zeros follow.
    rows = np.asfortranarray(series[dropped:]) if xp is np else xp.roll(series, -dropped, axis=0)
    kept = xp.arange(len(rows))[:, None] < len(series) - dropped
    rows = xp.where(kept, rows, last)
    least, most = rows.min(axis=0), rows.max(axis=0)
    unit, offset = unit_of(xp, most - least), (rows - last).sum(axis=0) / n
    batches = batch_means(xp, xp.where(kept, rows - last - offset, 0) / unit, n, crossed)
    evidence = Evidence(
        n=n,
        value=last + offset,
        variance=batches.best.variance,
        squared_skewness=n * batches.skewness**2,
        kurtosis=xp.ones_like(last),
        least=least,
        most=most,
        varied=most > least,
        finite=xp.isfinite(series).all(axis=0),
        unit=unit,
        covariance=batches.covariance,
    )
    return evidence, batches


def reach_of(
    xp: Namespace,
    evidence: Evidence,
    batches: BatchMeans,
    level: Level,
    alternative: str = "two-sided",
    allowance: int = _SKEWNESS_ALLOWANCE,
) -> tuple[Array, Array]:
    """The wider of two t intervals, then moved out on the side of the long tail."""
    sides = 2 if alternative == "two-sided" else 1
    z = -normal_quantile(level.alpha(xp, evidence.covariance, sides) / sides)
    t = t_from_normal(z, batches.best.df)
    longest = t_from_normal(z, batches.longest.df) * root(xp, batches.longest.variance)
    reach = xp.maximum(t * root(xp, batches.best.variance), longest)
    error = reach / xp.where(t == 0, 1, t)
    shift = allowance * batches.skewness * (2 * t**2 + 1) / 6 * error  # By Cornish and Fisher.
    unit = evidence.unit / xp.sqrt(evidence.n)
    return unit * (reach + xp.maximum(-shift, 0)), unit * (reach + xp.maximum(shift, 0))


def effective_size(xp: Namespace, series: Array, evidence: Evidence, dropped: Integers) -> Array:
    """The number of independent rows whose mean would be as precise."""
    kept = xp.arange(len(series))[:, None] >= dropped
    squares = xp.where(kept, (series - evidence.value) / evidence.unit, 0) ** 2
    return squares.sum(axis=0) / evidence.variance


def doubts_of(evidence: Evidence, batches: BatchMeans) -> list[tuple[Array, Status]]:
    return [(~evidence.varied, Status.DEGENERATE), (batches.too_short, Status.SERIES_TOO_SHORT)]
