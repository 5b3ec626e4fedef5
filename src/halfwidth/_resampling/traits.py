"""The one table of what goes with what, which the library and the command both read."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from halfwidth._resampling.schemes.design import Scheme, Trait
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import for_paired_rows, innermost


class Combination(NamedTuple):
    """A statistic, a scheme for each independent sample, and the options of a call.

    Attributes:
        error: the user's function for the standard error, if `studentize` was one.
        several: whether the statistic is one of a dict.
    """

    statistic: Statistic
    schemes: Sequence[Scheme]
    studentize: bool = False
    error: Statistic | None = None
    calibrate: bool = False
    by: bool = False
    jackknife: bool = False
    weights: bool = False
    several: bool = False


class Refusal(NamedTuple):
    """`{scheme}` in the texts stands for the name of the scheme for which the row `holds`."""

    holds: Callable[[Combination, Scheme], bool]
    reason: str
    remedy: str


def _is_mixed(request: Combination, scheme: Scheme, traits: Trait) -> bool:
    return scheme.has(traits) and any(other.name != scheme.name for other in request.schemes)


def _has_own_error(request: Combination, scheme: Scheme) -> bool:
    """Whether a fit, the delta method or nested resamples give each resample's standard error."""
    by_derivative = scheme.has(Trait.INDEPENDENT) and innermost(request.statistic).has_derivative
    return by_derivative or scheme.has(Trait.NESTS | Trait.FROM_RESIDUALS)


REFUSALS = [
    Refusal(
        lambda r, s: r.jackknife and s.name not in ("iid", "cluster"),
        "the jackknife leaves out whole rows or clusters, and draws nothing as {scheme} does",
        "scheme must be iid() or cluster(labels)",
    ),
    Refusal(
        lambda r, s: len(r.schemes) > 1 and s.has(Trait.FROM_RESIDUALS | Trait.FROM_SUBSETS),
        "the {scheme} scheme takes one sample, since it rests on one fit or one set of subsets",
        "put independent samples in one table with a column of 0 and 1 that tells them apart",
    ),
    Refusal(
        lambda r, s: _is_mixed(r, s, Trait.FROM_MODEL | Trait.SHRINKS),
        "the {scheme} scheme cannot be mixed with another, whose replicates would have another "
        "centre or scale",
        "give it to every sample",
    ),
    Refusal(
        lambda r, s: r.by and _is_mixed(r, s, Trait.CLUSTERED),
        "with by, all samples or none must be clustered, since groups share their clusters' draws",
        "for a sample whose rows are independent, pass schemes.cluster(np.arange(n))",
    ),
    Refusal(
        lambda r, s: r.weights and not r.statistic.takes_weights,
        "a plain function cannot be given weights",
        "use a statistic from halfwidth.stats, or stats.weighted(function) with "
        "function(data, weights)",
    ),
    Refusal(
        lambda r, s: r.weights and s.has(Trait.FROM_RESIDUALS | Trait.FROM_MODEL),
        "weights belong to the rows that were sampled, and the {scheme} scheme makes new ones",
        "use schemes.iid() or schemes.cluster(labels)",
    ),
    Refusal(
        lambda r, s: r.several and s.has(Trait.FROM_MODEL),
        "the {scheme} scheme simulates one table, where each of a dict of statistics has its own",
        "pass one function that returns a dict",
    ),
    Refusal(
        lambda r, s: r.error is not None and (r.weights or r.several),
        "a function for the standard error does not go with weights or a dict of statistics",
        "pass studentize=True",
    ),
    Refusal(
        lambda r, s: s.strata is not None and (r.jackknife or r.calibrate or r.studentize),
        "clusters within strata are often too few to leave out, or to resample a resample",
        "use bootstrap with its default interval",
    ),
    Refusal(
        lambda r, s: s.has(Trait.FRACTIONAL) and not r.statistic.takes_weights,
        "the {scheme} scheme gives weights that are not whole, which a plain function cannot take",
        "use a statistic from halfwidth.stats, or stats.weighted(function) with "
        "function(data, weights)",
    ),
    Refusal(
        lambda r, s: s.has(Trait.FROM_RESIDUALS) and not r.statistic.is_regression,
        "the {scheme} scheme disturbs the residuals of a regression, so the statistic must be "
        "stats.ols() or a mean of one sample",
        "to compare two arms, regress on a column of 0 and 1; for another statistic, use "
        "calibrate=True with schemes.iid() or schemes.cluster(labels)",
    ),
    Refusal(
        lambda r, s: r.studentize and s.has(Trait.FROM_SUBSETS),
        "studentize does not work with the {scheme} scheme, whose replicates vary about their "
        "subset's value and not the data's",
        "leave it out, since data this large gain nothing by it",
    ),
    Refusal(
        lambda r, s: r.error is not None and s.has(Trait.FROM_RESIDUALS),
        "the {scheme} scheme has its own standard errors, which match how it disturbs the fit",
        "pass studentize=True",
    ),
    Refusal(
        lambda r, s: r.error is not None and s.has(Trait.FRACTIONAL) and not r.error.takes_weights,
        "the {scheme} scheme weights the rows, which a plain function cannot take",
        "studentize must be stats.weighted(function)",
    ),
    Refusal(
        lambda r, s: r.studentize and r.error is None and not _has_own_error(r, s),
        "studentize=True has no standard error for this statistic under the {scheme} scheme: the "
        "delta method needs a function of means and independent draws, and such a resample cannot "
        "be resampled in its turn",
        "pass a function of the data that gives one, as studentize=function",
    ),
    Refusal(
        lambda r, s: r.calibrate and (s.has(Trait.SHRINKS) or not s.has(Trait.NESTS)),
        "calibrate works under the iid, stratified and cluster schemes, not under {scheme}, whose "
        "resample is not a sample like the data that could be resampled again",
        "leave it out, or use one of those",
    ),
    Refusal(
        lambda r, s: r.calibrate and r.studentize,
        "calibrate and studentize correct the same error of coverage",
        "pass one of them",
    ),
]


def refusal_of(request: Combination) -> tuple[str, str] | None:
    """The reason and the remedy of the first row that holds, if any does."""
    for holds, reason, remedy in REFUSALS:
        for scheme in request.schemes:
            if holds(request, scheme):
                return reason.format(scheme=scheme.name), remedy
    return None


def check(request: Combination) -> None:
    members = request.statistic.members
    for name, statistic in members or [(None, request.statistic)]:
        own = statistic if request.schemes[1:] else for_paired_rows(statistic)
        if refusal := refusal_of(request._replace(statistic=own, several=bool(members))):
            raise ValueError(f"statistic {name!r}: " * bool(members) + "; ".join(refusal))
