"""A statistic of dependent draws as the mean of a series, to which batch means then apply."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.tally import Evidence, matrix_product, unit_of
from halfwidth._simulation.stopping.quantities import Quantity, Ranked
from halfwidth._statistics.order import Quantile

Reach = tuple[Array, Array]


class Influence(NamedTuple):
    """Both arrays have a row for each draw and a column for each component.

    Attributes:
        series: its mean errs as the statistic does.
        compared: what the chains must agree on.
        carried_over: from the evidence and the reach of that mean to those of the statistic.
    """

    series: Array
    compared: Array
    carried_over: Callable[[Evidence, Reach], tuple[Evidence, Reach]] = lambda *same: same


def influence_of(xp: Namespace, quantity: Quantity, rows: Array, skipped: Integers) -> Influence:
    """From the rows after the first `skipped`."""
    kept, n = xp.arange(len(rows))[:, None] >= skipped, xp.asarray(len(rows) - skipped, rows.dtype)
    if isinstance(quantity, Ranked):
        return _of_ranks(xp, quantity, rows, kept, n)
    if (features := quantity.features) is None:
        return Influence(rows, rows)
    origin = features.origin(xp, rows[::-1])
    columns = features.rows(xp, rows, origin)
    means = xp.where(kept, columns, 0).sum(axis=0) / n
    value, gradient = features.linearised(xp, origin, means, n)
    series = matrix_product(xp, columns - means, gradient.T)
    return Influence(
        series, series, lambda evidence, reach: (evidence._replace(value=value), reach)
    )


def _of_ranks(xp: Namespace, quantity: Ranked, rows: Array, kept: Array, n: Array) -> Influence:
    level_of, column_of = np.divmod(quantity.order, rows.shape[1])
    levels = xp.asarray(np.array(quantity.statistic.levels)[level_of], rows.dtype)
    ordered = xp.sort(xp.where(kept, rows, xp.inf), axis=0)
    columns = rows[:, column_of]

    def at_rank(rank: Array) -> Array:
        return ordered[xp.clip(rank, 0, n - 1).astype(int), column_of]

    def quantile(level: Array) -> Array:
        rank = xp.clip(level, 0, 1) * (n - 1)
        below = at_rank(xp.floor(rank))
        return below + rank % 1 * (at_rank(xp.floor(rank) + 1) - below)

    if not isinstance(quantity.statistic, Quantile):
        threshold = at_rank(xp.floor(levels * n))
        return Influence(threshold + xp.maximum(columns - threshold, 0) / (1 - levels), columns)

    # Among ties, it is the nearer edge of the step that the quantile may fall off.
    value = quantile(levels)
    under, up_to = ((kept & side).sum(axis=0) / n for side in (columns < value, columns <= value))
    takes_ties = (under == 0) | ((up_to < 1) & (up_to - levels <= levels - under))
    is_below = xp.where(takes_ties, columns <= value, columns < value)
    series = xp.where(xp.isfinite(columns), is_below.astype(rows.dtype), xp.nan)
    return Influence(series, columns, functools.partial(_by_woodruff, xp, quantile, levels))


def _by_woodruff(
    xp: Namespace, quantile: Callable[[Array], Array], levels: Array, share: Evidence, reach: Reach
) -> tuple[Evidence, Reach]:
    """The error of the share of draws below a quantile is an error in its level."""
    value, step = quantile(levels), share.standard_error(xp)
    error = (quantile(levels + step) - quantile(levels - step)) / 2
    lowest, highest = levels - reach[1], levels + reach[0]
    below = xp.where(lowest < 0, xp.inf, value - quantile(lowest))
    above = xp.where(highest > 1, xp.inf, quantile(highest) - value)
    unit = unit_of(xp, error)
    evidence = share._replace(value=value, variance=share.n * (error / unit) ** 2, unit=unit)
    return evidence, (below, above)
