"""The interval for the mean of one checked table, or of its moments."""

from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace, widest_float
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._formulas.batch_means import FEWEST_BATCHES
from halfwidth._formulas.mean_bounds import FORMULAS
from halfwidth._formulas.moments import Moments
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence, matrix_product
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._simulation import options, results
from halfwidth._simulation.steady_state import BATCH_MEANS, after_warm_up, of_stationary
from halfwidth._simulation.stopping.base import Goal
from halfwidth._statistics.means import row_layout


class MeanOptions(NamedTuple):
    confidence: float
    method: str
    std: PyTree
    bounds: PyTree
    alternative: str
    simultaneous: str | None
    warm_up: int | str | None

    @property
    def fewest_rows(self) -> int:
        if self.method != BATCH_MEANS:
            return 2
        rows = 2 * FEWEST_BATCHES
        return 2 * rows if isinstance(self.warm_up, str) else rows + (self.warm_up or 0)


def mean_of_table(
    table: Table | None, omitted: int | Array, data: Table, request: MeanOptions
) -> Estimate:
    """`data` is what the user gave: the source of a name, or the `Moments` in place of a table."""
    confidence, method, std, bounds, alternative, simultaneous, warm_up = request
    layout = Layout.of(data.mean) if table is None else row_layout(table)
    level = Level.checked(confidence, simultaneous, layout.size)
    results.check_fixed_method(method, bounds, level, BATCH_MEANS)
    if std is not None and method not in ("normal", "chebyshev"):
        raise ValueError(f"std is for method='normal' or 'chebyshev', not {method!r}")
    known = None if std is None else options.non_negative("std", std, layout)
    goal = Goal(0, 0, *options.limits(bounds, layout))
    if table is not None:
        subject = "data" if warm_up is None else f"data, with warm_up={warm_up!r},"
        tables.require_rows(table, subject, request.fewest_rows)
        if isinstance(warm_up, int):
            table = tables.take_rows(table, slice(warm_up, None))
    moments = _checked_moments(data, method, level) if table is None else Moments.of(table)

    xp, n = namespace(moments, known, goal), moments.count
    dropped: PyTree = warm_up
    with np.errstate(all="ignore"):
        evidence = _evidence(xp, moments, layout)
        if known is not None:
            evidence = evidence._replace(variance=xp.asarray(known) ** 2)
        if warm_up == "auto":
            estimate, dropped = after_warm_up(
                xp, _flat(xp, table, layout), level, goal, alternative
            )
            dropped = int(dropped) if xp is np else dropped
            n = n - dropped
        elif method == BATCH_MEANS:
            series = _flat(xp, table, layout)
            estimate = of_stationary(xp, series, evidence, level, goal, alternative)
        else:
            if level.crossed:
                evidence = evidence._replace(covariance=_products(xp, table, layout, evidence))
            if xp is np and FORMULAS[method].draws == "binary":
                _require_binary(table, evidence, method)
            estimate = results.fixed_size_estimate(
                xp, evidence, method, level, goal, alternative, std_is_known=known is not None
            )
    name = tables.series_name(data) if layout.shapes == ((),) else None
    return results.shaped(
        estimate, layout, n=n, n_omitted=omitted, names=(name,) if name else None, warm_up=dropped
    )


def _checked_moments(data: Moments, method: str, level: Level) -> Moments:
    if method == BATCH_MEANS:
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
    finite, zero = xp.isfinite(value), xp.zeros_like(value)
    return Evidence(
        n, value, variance, zero, zero + 1, least, most, (most > least) & finite, finite
    )


def _flat(xp: Namespace, table: Table, layout: Layout) -> Array:
    floats = jax.tree.map(lambda array: xp.asarray(array, widest_float(xp)), table)
    return layout.flatten(xp, floats)


def _products(xp: Namespace, table: Table, layout: Layout, evidence: Evidence) -> Array:
    slices = tables.row_slices(table) if xp is np else [slice(None)]
    parts = (_flat(xp, tables.take_rows(table, rows), layout) - evidence.value for rows in slices)
    return xp.asarray(sum(matrix_product(xp, part.T, part) for part in parts))


def _require_binary(table: Table, evidence: Evidence, method: str) -> None:
    arrays = [] if table is None else tables.arrays_of(table)
    if results.not_binary(np, evidence).any() or any(((a != 0) & (a != 1)).any() for a in arrays):
        raise ValueError(
            f"data must hold only 0 and 1 for method={method!r}; for other bounded draws use "
            "method='bernstein'"
        )
