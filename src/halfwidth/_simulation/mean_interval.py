"""An interval for a mean, from draws that are already made."""

import dataclasses
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace, widest_float
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.batch_means import FEWEST_BATCHES, batch_means
from halfwidth._formulas.mean_bounds import FORMULAS
from halfwidth._formulas.moments import Moments, finite_table
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence, matrix_product
from halfwidth._inputs import checks, tables
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, warn_about
from halfwidth._simulation import options, results
from halfwidth._simulation.stopping.base import Goal
from halfwidth._statistics.means import row_layout

_BATCH_MEANS = "batch-means"


def mean_interval(
    data: Any,
    *,
    confidence: float = 0.95,
    method: str | None = None,
    std: Any = None,
    bounds: Any = None,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    nan_policy: str = "raise",
) -> Estimate:
    """A confidence interval for the mean of each column.

    With α = 1 - confidence, s the sample deviation and R the distance between the bounds, the
    two-sided half-width of each method is

        "t"          t(n - 1, 1 - α/2) s / √n
        "normal"     z(1 - α/2) s / √n
        "chebyshev"  s / √(n α); the result is named "chebyshev-approximate" without `std`
        "hoeffding"  R √(log(2/α) / 2n)
        "bernstein"  s √(2 log(4/α) / n) + 7 R log(4/α) / 3(n - 1), after Maurer and Pontil (2009)

    "wilson" and "clopper-pearson" are for draws of 0 and 1. "batch-means" is for a stationary
    series: a t interval from overlapping batches, whose size follows from the autocorrelations.

    Args:
        data: rows along axis 0 (an array, list, dict or data frame), or a `Moments`.
        method: by default "t"; "normal" if `std` is given, and "bernstein" if `bounds` is.
        std: the known standard deviation of a draw, in place of s.
        bounds: (lowest, highest) for a draw.
        alternative: "less" gives (-∞, high) and "greater" gives (low, ∞).
        simultaneous: "bonferroni" or "sup-t", for intervals that cover all columns at once.
        nan_policy: "omit" drops rows that hold NaN or infinity, and counts them.

    >>> import halfwidth as hw
    >>> estimate = hw.mean_interval([4.0, 5.0, 7.0, 8.0])
    >>> float(estimate.value), round(float(estimate.half_width), 3)
    (6.0, 2.905)
    """
    checks.choice("alternative", alternative, checks.ALTERNATIVES)
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    if method is None:
        method = "bernstein" if bounds is not None else "t" if std is None else "normal"
    if isinstance(data, Moments):
        table, omitted, layout = None, data.n_omitted, Layout.of(data.mean)
    else:
        table, omitted = finite_table(data, nan_policy)
        layout = row_layout(table)
    level = Level.checked(confidence, simultaneous, layout.size)
    results.check_fixed_method(method, bounds, level, _BATCH_MEANS)
    if std is not None and method not in ("normal", "chebyshev"):
        raise ValueError(f"std is for method='normal' or 'chebyshev', not {method!r}")
    known = None if std is None else options.non_negative("std", std, layout)
    goal = Goal(0, 0, *options.limits(bounds, layout))
    moments = _checked_moments(data, table, method, level)

    xp = namespace(moments, known, goal)
    with np.errstate(all="ignore"):
        evidence = _evidence(xp, moments, layout)
        if known is not None:
            evidence = evidence._replace(variance=xp.asarray(known) ** 2)
        if method == _BATCH_MEANS:
            estimate = _by_batches(xp, table, layout, evidence, level, goal, alternative)
        else:
            if level.crossed:
                evidence = evidence._replace(covariance=_products(xp, table, layout, evidence))
            if xp is np and FORMULAS[method].draws == "binary":
                _require_binary(table, evidence, method)
            estimate = results.fixed_size_estimate(
                xp, evidence, method, level, goal, alternative, std_is_known=known is not None
            )
    name = tables.series_name(data) if layout.shapes == ((),) else None
    estimate = results.shaped(
        estimate, layout, n=moments.count, n_omitted=omitted, names=(name,) if name else None
    )
    if xp is np:
        warn_about(estimate.status)
    return estimate


def _checked_moments(data: Any, table: Any, method: str, level: Level) -> Moments:
    if table is not None:
        tables.require_rows(table, least=2 * FEWEST_BATCHES if method == _BATCH_MEANS else 2)
        return Moments.of(table)
    if method == _BATCH_MEANS:
        raise ValueError("method='batch-means' needs the series itself, not its Moments")
    level.refuse_sup_t("needs the draws themselves, since Moments keeps no covariances")
    if np.ndim(data.count):
        raise ValueError("data must be one Moments, got a batch of them; use jax.vmap")
    if not has_tracers(data) and data.count < 2:
        raise ValueError(f"data must have at least 2 rows, got Moments of {data.count}")
    return data


def _evidence(xp: Namespace, moments: Moments, layout: Layout) -> Evidence:
    value, variance, least, most = (
        layout.flatten(xp, tree)
        for tree in (moments.mean, moments.variance, moments._sums["least"], moments._sums["most"])
    )
    n = moments._float_count(np if not has_tracers(moments._digits) else xp)
    finite = xp.isfinite(value)
    return Evidence(n, value, variance, 0, 1, least, most, (most > least) & finite, finite)


def _centred(xp: Namespace, table: Any, layout: Layout, evidence: Evidence) -> Any:
    floats = jax.tree.map(lambda array: xp.asarray(array, widest_float(xp)), table)
    return layout.flatten(xp, floats) - evidence.value


def _products(xp: Namespace, table: Any, layout: Layout, evidence: Evidence) -> Any:
    slices = tables.row_slices(table) if xp is np else [slice(None)]
    parts = (_centred(xp, tables.take_rows(table, rows), layout, evidence) for rows in slices)
    return sum(matrix_product(xp, part.T, part) for part in parts)


def _by_batches(
    xp: Namespace,
    table: Any,
    layout: Layout,
    evidence: Evidence,
    level: Level,
    goal: Goal,
    alternative: str,
) -> Estimate:
    batches = batch_means(xp, _centred(xp, table, layout, evidence), level.crossed)
    evidence = evidence._replace(variance=batches.variance, covariance=batches.covariance)
    estimate = results.fixed_size_estimate(
        xp, evidence, "t", level, goal, alternative, df=batches.df
    )
    too_short = batches.too_short & (estimate.status == 0)
    status = xp.where(too_short, np.int32(Status.SERIES_TOO_SHORT), estimate.status)
    return dataclasses.replace(estimate, status=status, method=level.label(_BATCH_MEANS))


def _require_binary(table: Any, evidence: Evidence, method: str) -> None:
    arrays = [] if table is None else tables.arrays_of(table)
    if results.not_binary(np, evidence).any() or any(((a != 0) & (a != 1)).any() for a in arrays):
        raise ValueError(
            f"data must hold only 0 and 1 for method={method!r}; for other bounded draws use "
            "method='bernstein'"
        )
