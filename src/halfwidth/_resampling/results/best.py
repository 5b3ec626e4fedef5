"""`Bootstrap.best`: multiple comparisons with the best (Hsu, 1984), from the replicates."""

import collections
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._formulas.normal import normal_cdf
from halfwidth._formulas.student import t_quantile
from halfwidth._resampling.intervals.endpoints import IntervalInputs
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._results.archive import storable
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.selection import Selection
from halfwidth._results.status import Status, first_status


def selection(inputs: IntervalInputs, estimate: Estimate, lowest: bool) -> Selection:
    """A component is ruled out if another leads it by more than chance would give any rival.

    The true best is led by nothing but chance, so it stays with the estimate's confidence.
    """
    xp, layout, sign = inputs.xp, Layout.of(estimate.value), -1 if lowest else 1
    if layout.size < 2:
        raise ValueError("best needs several components or groups, and this result has one")
    value, units = sign * inputs.value, inputs.units
    noise = sign * inputs.replicates.values.T - value
    spread = layout.flatten(xp, estimate.standard_error)
    # Under small strata the standard errors are wider than the replicates.
    noise = noise * xp.nan_to_num(spread / inputs.replicates.standard_deviation, nan=1.0)

    def is_contender(place: Array) -> Array:
        leads, n = noise - noise[:, place][:, None], xp.minimum(units, units[place])
        error = Replicates(xp, leads).standard_deviation
        scores = xp.where((error > 0) & xp.isfinite(leads), leads / error, 0)
        largest = Replicates(xp, scores.max(axis=1, keepdims=True)).quantile(estimate.confidence)
        # As Student's t does, this allows for the error of the standard error.
        limit = (n / (n - 1)) ** 0.5 * t_quantile(normal_cdf(xp.minimum(largest, 5)), n - 1)
        return ~(value - value[place] > xp.maximum(limit, largest) * error).any()

    places = xp.arange(layout.size)
    kept = np.array([*map(is_contender, places)]) if xp is np else jax.lax.map(is_contender, places)
    doubts, labels = layout.flatten(xp, estimate.status), _labels(estimate)
    status = first_status(xp, (True, doubts[xp.argmax(doubts > 0)]))
    return Selection(
        value=inputs.value,
        standard_error=spread,
        is_contender=kept,
        n=collections.OrderedDict(zip(labels, layout.broadcast(xp, estimate.n), strict=True)),
        status=Status(int(status)) if xp is np else status,
        labels=labels,
        confidence=estimate.confidence,
        lowest=lowest,
    )


def _labels(estimate: Estimate) -> tuple[Hashable, ...]:
    value, layout = estimate.value, Layout.of(estimate.value)
    if isinstance(value, Mapping) and all(Layout.of(own).size == 1 for own in value.values()):
        return tuple(map(storable, layout.unflatten(np.arange(layout.size))))
    if isinstance(value, Mapping) or estimate.names is not None:
        return tuple(estimate._names())
    return tuple(range(layout.size))
