"""What can be wrong with one component of a result, and how the user hears of it."""

import contextlib
import enum
import functools
import os
import sys
import warnings

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._results.exporting import exported

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# A context manager used as a decorator, or a cached property, puts a frame of its own among ours.
_OURS = (_PACKAGE_FOLDER, contextlib.__file__, functools.__file__)


@exported
class StatusWarning(UserWarning):
    """A concrete call returned a result whose status is not `Status.OK`."""


@exported
class Status(enum.IntEnum):
    """The state of one component of a result. `message` gives the cause and the remedy.

    >>> Status.OK == 0
    True
    """

    # Saved results hold these numbers: add members, never renumber them.
    OK = 0
    NON_FINITE = 1
    DEGENERATE = 2
    BUDGET_SPENT = 3
    TOLERANCE_MISSED = 4
    OUT_OF_BOUNDS = 5
    UNDEFINED_REPLICATES = 6
    TOO_FEW_RESAMPLES = 7
    UNDEFINED_ACCELERATION = 8
    ONE_SIDED_REPLICATES = 9
    INTERRUPTED = 10
    SERIES_TOO_SHORT = 11
    KURTOSIS_EXCEEDED = 12
    CUT_SHORT = 13
    TOO_FEW_ROWS = 14
    TOO_FEW_CLUSTERS = 15
    BLOCKS_TOO_LONG = 16
    UNBOUNDED = 17
    DISCONNECTED = 18
    LOST_IN_ROUNDING = 19
    UNDECIDED = 20
    UNDEFINED_PERMUTATIONS = 21
    CONSTANT_SAMPLE = 22
    BASELINE_NEAR_ZERO = 23
    FEW_UNITS_VARY = 24
    OFF_CENTRE = 25
    HEAVY_TAILS = 26
    CALIBRATION_EXHAUSTED = 27
    COVARIATE_DIFFERS = 28
    UNDERFLOW = 40
    TOO_EARLY = 41
    UNFINISHED = 42
    CHAINS_DISAGREE = 43
    NOT_STEADY = 44
    FEW_RATIOS = 70
    RATIOS_UNDERFLOW = 71
    TOO_FEW_DRAWS = 72
    WEAK_COUPLING = 73
    BIAS_NOT_FALLING = 74
    TOO_FEW_LEVELS = 75
    LEVELS_DISAGREE = 76

    @property
    def message(self) -> str:
        """The cause and the remedy, in a sentence or two."""
        return _MESSAGES[self]

    def __repr__(self) -> str:
        return f"Status.{self.name}"

    __str__ = __repr__


_MESSAGES = {
    Status.OK: "Nothing is known to be wrong.",
    Status.NON_FINITE: (
        "The data, a draw or the statistic is NaN or infinite. Remove those values or mend the "
        "function that makes them. For ols, drop a constant or collinear column."
    ),
    Status.DEGENERATE: (
        "No variation was seen, so the data are degenerate and the interval has no width to go "
        "by. If a rare event may have been missed, collect more data or raise min_samples."
    ),
    Status.BUDGET_SPENT: (
        "The budget was spent before the target precision was reached. Raise max_samples (or "
        "max_resamples), or loosen the target; a value near zero needs atol, not rtol."
    ),
    Status.TOLERANCE_MISSED: (
        "The final interval is wider than the tolerance that the pilot planned for. Use a larger "
        "pilot, or sequential()."
    ),
    Status.OUT_OF_BOUNDS: (
        "A draw fell outside bounds, so the guarantee does not hold. Widen bounds."
    ),
    Status.UNDEFINED_REPLICATES: (
        "The statistic is undefined on some resamples; n_undefined counts them and the summaries "
        "use the rest. Collect more data, or choose a statistic defined on every resample. If "
        "they lack a rare class, scheme=schemes.stratified(truth) keeps every class in each."
    ),
    Status.TOO_FEW_RESAMPLES: (
        "There are too few resamples for this level: an endpoint lies among the most extreme "
        "replicates. Raise n_resamples (or calibrate, the number of inner resamples), or lower "
        "the confidence."
    ),
    Status.UNDEFINED_ACCELERATION: (
        "The leave-one-out values are all equal or undefined, so BCa's acceleration was taken as "
        "0. The interval is the bias-corrected one; compare it with method='percentile'."
    ),
    Status.ONE_SIDED_REPLICATES: (
        "Every replicate lies on one side of the estimate, so the bias correction is undefined "
        "and was left out. The bootstrap may not suit this statistic; try schemes.m_out_of_n."
    ),
    Status.INTERRUPTED: (
        "The run was interrupted and this is its work so far. Pass it as resume= to go on."
    ),
    Status.SERIES_TOO_SHORT: (
        "The series is short compared with its autocorrelation, so the interval is too narrow. "
        "Run for longer, and drop any warm-up period."
    ),
    Status.KURTOSIS_EXCEEDED: (
        "The kurtosis of the draws is far above kurtosis_max, so the guarantee is unlikely to "
        "hold. Raise kurtosis_max."
    ),
    Status.CUT_SHORT: (
        "The run ended before this component reached its target, because another had a draw that "
        "was not finite or was out of bounds. Mend that one."
    ),
    Status.TOO_FEW_ROWS: (
        "The group has fewer than two rows or clusters, or fewer rows than the method needs, so "
        "its error cannot be estimated. Collect more data, or join it to another group."
    ),
    Status.TOO_FEW_CLUSTERS: (
        "There are too few clusters, or a few of them carry most of the weight, so the interval "
        "is likely to be too narrow. For a mean or ols use schemes.wild(labels), with its default "
        "interval; otherwise pass calibrate=True, or collect more clusters."
    ),
    Status.BLOCKS_TOO_LONG: (
        "The series holds too few blocks of this length, so the interval is likely to be too "
        "narrow. Use a shorter length if the autocorrelation allows it, or a longer series."
    ),
    Status.UNBOUNDED: (
        "At this level the wild test accepts values however far from the estimate, so an end of "
        "the interval is infinite. Too few clusters bear on it: lower the confidence, use "
        "weights='webb', or collect more clusters."
    ),
    Status.DISCONNECTED: (
        "The values that the wild test accepts do not form one interval. This one spans them all, "
        "so it errs on the wide side; use pvalue to test a value near its ends."
    ),
    Status.LOST_IN_ROUNDING: (
        "Leaving out one unit moves the statistic by no more than its rounding, so the result "
        "cannot be trusted. Compute it in float64, or pass n_groups=100."
    ),
    Status.UNDECIDED: (
        "The budget was spent while the p-value was still too near alpha to tell on which side it "
        "lies. Raise max_resamples, or report the p-value with its standard_error."
    ),
    Status.UNDEFINED_PERMUTATIONS: (
        "The statistic is undefined on some rearrangements; n_undefined counts them, and the "
        "p-value is the share among the rest. Choose a statistic that is always defined."
    ),
    Status.CONSTANT_SAMPLE: (
        "One of the samples or groups shows no variation, as with no conversion in an arm, so the "
        "interval leaves out its error and is too narrow. Use permutation_test, or collect more."
    ),
    Status.BASELINE_NEAR_ZERO: (
        "The denominator of the lift or ratio is within two standard errors of 0, so the result "
        "may be of any size, and its interval misleads. Use the difference."
    ),
    Status.FEW_UNITS_VARY: (
        "Nearly all of the variation comes from under ten rows or clusters, as with rare events, "
        "or many strata hold one row. The interval may claim too much, and so may the bootstrap's "
        "p-value. To compare samples, use permutation_test, as compare does for its p-value; "
        "otherwise collect more data, or join small strata."
    ),
    Status.OFF_CENTRE: (
        "The replicates lie well to one side of the estimate, so they do not show its error. This "
        "happens if the function reads rows by position or closes over data that are not "
        "resampled: pass those as data. For the best of several, use simultaneous intervals."
    ),
    Status.HEAVY_TAILS: (
        "A few extreme replicates make up the standard error, as when the statistic divides by "
        "something near 0, and then no finite interval covers. Estimate the two parts apart."
    ),
    Status.CALIBRATION_EXHAUSTED: (
        "Calibration took an end to the most extreme replicate and could go no further, so the "
        "interval is too short there. Use studentize=True, or lower the confidence."
    ),
    Status.COVARIATE_DIFFERS: (
        "The covariate differs between the arms by more than chance allows. If the arms affected "
        "it, adjusting for it distorts the effect: use one measured before the experiment, or "
        "none. Otherwise check how the arms were assigned."
    ),
    Status.UNDERFLOW: (
        "The draws are so small that their error is lost below the least floating-point number. "
        "Multiply them by a constant, or turn on x64."
    ),
    Status.TOO_EARLY: (
        "The monitor has not had its first look, or has seen too little of the draws' variation, "
        "so the interval cannot be trusted yet. Give it more draws."
    ),
    Status.UNFINISHED: (
        "The monitor has not reached its target yet. Give it more draws until done is true; "
        "n_more says about how many."
    ),
    Status.CHAINS_DISAGREE: (
        "The chains, or their halves, differ from each other (see r_hat), so they may not have "
        "reached their target law. Drop a longer warm_up, run them for longer, or mend the sampler."
    ),
    Status.NOT_STEADY: (
        "The chains have not forgotten their start, so the value may be biased by more than its "
        "half-width. Raise max_samples (or n_samples), lower n_chains, or start nearer the steady "
        "state; an overloaded queue has none."
    ),
    Status.FEW_RATIOS: (
        "A few likelihood ratios carry the estimate, so it and its error may both be far off. Draw "
        "from a law that is centred on the event and has tails no lighter than the true law's, or "
        "make more draws."
    ),
    Status.RATIOS_UNDERFLOW: (
        "The likelihood ratios have underflowed to zero. Add their logarithms and exponentiate "
        "once, shift the draws less far, or turn on x64."
    ),
    Status.TOO_FEW_DRAWS: (
        "Only a handful of draws lie beyond the level, too few to bound the error. Make more "
        "draws, or use an importance_model."
    ),
    Status.WEAK_COUPLING: (
        "The variance of fine - coarse does not shrink with the level, so no more levels were "
        "added and the bias is unknown. Make both from the same random inputs, or make level 0 "
        "finer."
    ),
    Status.BIAS_NOT_FALLING: (
        "The mean of fine - coarse does not shrink with the level, so the bias cannot be bounded. "
        "Check that the approximations converge, or make level 0 finer."
    ),
    Status.TOO_FEW_LEVELS: (
        "At the finest level allowed, the bias is still too large for the tolerance. The interval "
        "includes it. Raise max_level, or loosen the tolerance."
    ),
    Status.LEVELS_DISAGREE: (
        "The coarse values of one level and the fine values of the level below have different "
        "means, so the corrections do not add up. Compute both by the same scheme and step."
    ),
}


def first_status(xp: Namespace, *cases: tuple[Numeric | np.bool_, Numeric]) -> Array:
    """Per component, the status of the first (condition, status) pair that holds, else OK."""
    status = xp.zeros((), dtype=np.int32)
    for condition, code in reversed(cases):
        status = xp.where(condition, xp.asarray(code, dtype=np.int32), status)
    return status


def statuses_in(status: PyTree) -> list[Status]:
    """The distinct statuses other than OK in a concrete pytree of codes."""
    each = ([x] if isinstance(x, int) else np.unique(x) for x in jax.tree.leaves(status))
    codes = {int(code) for own in each for code in own}
    return [Status(code) for code in sorted(codes - {0})]


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_about(status: PyTree, detail: str = "") -> None:
    """One warning that names each doubtful status in a concrete pytree of codes."""
    parts = [f"{member.name}: {member.message}" for member in statuses_in(status)]
    if parts:
        warn_caller(" ".join([*parts, detail]).strip(), StatusWarning)
