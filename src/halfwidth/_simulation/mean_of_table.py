"""The interval for the mean of one checked table, or of its moments."""

from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace, widest_float
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._formulas.batch_means import FEWEST_ROWS
from halfwidth._formulas.mean_bounds import FORMULAS
from halfwidth._formulas.moments import Moments
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence, constant, matrix_product
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._simulation import options, results
from halfwidth._simulation.steady_state import BATCH_MEANS, after_warm_up, of_series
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
        if isinstance(self.warm_up, str):
            return 2 * FEWEST_ROWS
        return FEWEST_ROWS + (self.warm_up or 0)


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
    moments = _checked_moments(data, method, level) if table is None else None

    xp = namespace(table, moments, known, goal)
    dropped: PyTree = warm_up
    n: PyTree = tables.row_count(table) if moments is None else moments.count
    with np.errstate(all="ignore"):
        if method == BATCH_MEANS:
            series = flat_rows(xp, table, layout)
            if warm_up == "auto":
                estimate, dropped = after_warm_up(xp, series, level, alternative)
                n = n - dropped
            else:
                estimate = of_series(xp, series, level, alternative)
        else:
            if moments is None:
                evidence = _of_rows(xp, table, layout, level.crossed)
            else:
                evidence = _of_moments(xp, moments, layout)
            if known is not None:
                evidence = evidence._replace(variance=xp.sign(known), unit=xp.asarray(known))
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


def _of_moments(xp: Namespace, moments: Moments, layout: Layout) -> Evidence:
    value, variance, least, most = (
        layout.flatten(xp, tree)
        for tree in (moments.mean, moments.variance, moments._sums["least"], moments._sums["most"])
    )
    n = moments._float_count(np if not has_tracers(moments._digits) else xp)
    finite, zero = xp.isfinite(value), xp.zeros_like(value)
    # Squares this small have lost their terms. A unit of 0 is reported as an underflow.
    lost = (most > least) & (variance < 1e3 * np.finfo(value.dtype).tiny)
    variance, unit = xp.where(lost, 1, variance), xp.where(lost, zero, 1)
    return Evidence(
        n, value, variance, zero, zero + 1, least, most, (most > least) & finite, finite, unit
    )


def _of_rows(xp: Namespace, table: Table, layout: Layout, crossed: bool) -> Evidence:
    unit: Numeric = 1.0
    if xp is not np:  # A power of two changes no digit, and keeps float32 squares in range.
        peak = xp.abs(flat_rows(xp, table, layout)).max(axis=0)
        exponent = xp.clip(xp.frexp(constant(xp, peak))[1], -120, 120)
        unit = xp.ldexp(xp.ones_like(peak), exponent)
        table = layout.unflatten(flat_rows(xp, table, layout) / unit)
    evidence = _of_moments(xp, Moments.of(table), layout)
    if crossed:
        slices = tables.row_slices(table) if xp is np else [slice(None)]
        parts = (flat_rows(xp, tables.take_rows(table, rows), layout) for rows in slices)
        centred = (part - evidence.value for part in parts)
        evidence = evidence._replace(covariance=sum(matrix_product(xp, c.T, c) for c in centred))
    scaled = ("value", "least", "most", "unit")
    return evidence._replace(**{name: getattr(evidence, name) * unit for name in scaled})


def flat_rows(xp: Namespace, table: Table, layout: Layout) -> Array:
    floats = jax.tree.map(lambda array: xp.asarray(array, widest_float(xp)), table)
    return layout.flatten(xp, floats)


def _require_binary(table: Table, evidence: Evidence, method: str) -> None:
    arrays = [] if table is None else tables.arrays_of(table)
    if results.not_binary(np, evidence).any() or any(((a != 0) & (a != 1)).any() for a in arrays):
        raise ValueError(
            f"data must hold only 0 and 1 for method={method!r}; for other bounded draws use "
            "method='bernstein'"
        )
