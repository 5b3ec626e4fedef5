"""An interval for a mean, from draws that are already made."""

import dataclasses
from typing import Literal

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.sharding import unsharded
from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import PyTree
from halfwidth._formulas.moments import Moments, finite_table
from halfwidth._inputs import checks, grouping, tables
from halfwidth._inputs.tables import Table
from halfwidth._results.estimate import Estimate
from halfwidth._results.grouped import TooFewRows, joined_estimates
from halfwidth._results.status import warn_about
from halfwidth._simulation.mean_of_table import MeanOptions, mean_of_table
from halfwidth._simulation.steady_state import BATCH_MEANS, checked_warm_up


@own_settings()
def mean_interval(
    data: Table,
    *,
    confidence: float = 0.95,
    method: str | None = None,
    std: PyTree = None,
    bounds: PyTree = None,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    nan_policy: str = "raise",
    by: Table = None,
    warm_up: int | Literal["auto"] | None = None,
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
    series: a t interval that allows for correlation at any lag, and for skew.

    Args:
        data: rows along axis 0 (an array, list, dict or data frame), or a `Moments`.
        method: by default "t"; "normal" if `std` is given, and "bernstein" if `bounds` is.
        std: the known standard deviation of a draw, in place of s.
        bounds: (lowest, highest) for a draw.
        alternative: "less" gives (-∞, high) and "greater" gives (low, ∞).
        simultaneous: "bonferroni" or "sup-t", for intervals that cover all columns at once.
        nan_policy: "omit" drops rows that hold NaN or infinity, and counts them.
        by: a column's name, a list of names, or a label for each row. Each field of the result is
            then a dict by label.
        warm_up: for "batch-means", which is then the default: the number of first rows to drop, or
            "auto" to find it by MSER-5.

    >>> import halfwidth as hw
    >>> estimate = hw.mean_interval([4.0, 5.0, 7.0, 8.0])
    >>> float(estimate.value), round(float(estimate.half_width), 3)
    (6.0, 2.905)
    """
    checks.choice("alternative", alternative, checks.ALTERNATIVES)
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    if method is None and warm_up is not None:
        method = BATCH_MEANS
    elif method is None:
        method = "bernstein" if bounds is not None else "t" if std is None else "normal"
    if warm_up is not None and method != BATCH_MEANS:
        raise ValueError(f"warm_up is for method='batch-means', not {method!r}")
    dropped = checked_warm_up(warm_up)
    request = MeanOptions(confidence, method, std, bounds, alternative, simultaneous, dropped)
    if by is not None or method == BATCH_MEANS or simultaneous == "sup-t":
        data = unsharded(data)
    if by is not None:
        estimate = _by_group(data, by, nan_policy, request)
    elif isinstance(data, Moments):
        estimate = mean_of_table(None, data.n_omitted, data, request)
    else:
        estimate = mean_of_table(*finite_table(data, nan_policy), data, request)
    if not has_tracers(estimate):
        warn_about(estimate.status)
    return estimate


def _by_group(data: Table, by: Table, nan_policy: str, request: MeanOptions) -> Estimate:
    if isinstance(data, Moments):
        raise ValueError("by needs the rows themselves, not their Moments")
    [(data,)], [groups] = grouping.grouped([(data,)], by, nan_policy)
    table = tables.as_table(data)
    if has_tracers(table) or nan_policy != "omit":  # An error then names a row of the whole.
        finite_table(table, nan_policy)
    parts = [finite_table(tables.take_rows(table, rows), nan_policy) for rows in groups.rows()]
    count = sum(tables.row_count(part) >= request.fewest_rows for part, _ in parts)
    confidence = checks.fraction("confidence", request.confidence)
    # The groups are independent, so the product of their levels is the joint one.
    shared = {
        "bonferroni": 1 - (1 - confidence) / max(count, 1),
        "sup-t": confidence ** (1 / max(count, 1)),
    }
    checks.choice("simultaneous", request.simultaneous, (None, *shared))
    own = request._replace(confidence=shared.get(request.simultaneous or "", confidence))

    def of_group(part: Table, omitted: int) -> Estimate | TooFewRows:
        n = tables.row_count(part)
        if n >= request.fewest_rows:
            return mean_of_table(part, omitted, data, own)
        return TooFewRows(n, omitted, Moments.of(part).mean if request.warm_up is None else None)

    estimates = {label: of_group(*part) for label, part in zip(groups.labels, parts, strict=True)}
    joined = joined_estimates(estimates, groups.by, groups.n_unlabelled)
    return dataclasses.replace(joined, confidence=confidence)
