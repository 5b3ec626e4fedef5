"""A result's interval or p-value, with the status that says how far to trust it."""

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import checks
from halfwidth._resampling.intervals.family import IntervalFamily
from halfwidth._resampling.intervals.fields import BootstrapFields
from halfwidth._resampling.intervals.narrowness import (
    has_few_rows,
    has_heavy_tails,
    has_long_memory,
    is_off_centre,
    too_narrow,
)
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, first_status

_USUAL_ALPHA = 0.05


def estimate(result: BootstrapFields, family: IntervalFamily, confidence: float) -> Estimate:
    xp, alpha = family.inputs.xp, 1 - checks.fraction("confidence", confidence)
    low, high = family.ends(alpha)
    outermost = xp.minimum(
        xp.minimum(low.level, 1 - low.level), xp.minimum(high.level, 1 - high.level)
    )
    count = family.source.count
    count = xp.minimum(count, result._inner_resamples) if family.method == "calibrated" else count
    too_few, at_the_edge = ((count + 1) * x < 1 - 1e-6 for x in (family.tail(alpha), outermost))
    status = _status(result, family, too_few, low.is_exhausted | high.is_exhausted, at_the_edge)
    name = ", ".join(filter(None, (family.method, family.simultaneous)))
    return between(result, low.value, high.value, status, confidence, name, family.alternative)


def between(
    result: BootstrapFields,
    low: Array,
    high: Array,
    status: Array,
    confidence: float,
    method: str,
    alternative: str,
) -> Estimate:
    """The estimate with these flat ends and statuses."""
    xp, layout = namespace(low, high, status), Layout.of(result.value)
    value = layout.flatten(xp, result.value)
    lowest, highest = (xp.where(_is_void(status), xp.nan, end) for end in (low, high))
    half_width = {
        "two-sided": (highest - lowest) / 2,
        "less": highest - value,
        "greater": value - lowest,
    }[alternative]
    return Estimate(
        value=result.value,
        standard_error=result.standard_error,
        low=layout.unflatten(lowest),
        high=layout.unflatten(highest),
        half_width=layout.unflatten(half_width),
        n=result.n,
        confidence=float(confidence),
        method=method,
        status=layout.unflatten_status(status),
        n_omitted=result.n_omitted,
        names=result.names,
        n_unlabelled=result.n_unlabelled,
        _by=result._by,
    )


def pvalue(result: BootstrapFields, family: IntervalFamily, null: PyTree) -> tuple[Array, Array]:
    """Flat p-values and their statuses."""
    xp = family.inputs.xp
    pvalues, is_bound = family.pvalue(flat := flat_null(result, family, null))
    is_exhausted: Array | bool = False
    if family.method == "calibrated":
        low, high = family.ends(xp.full_like(flat, _USUAL_ALPHA))
        is_exhausted = xp.where(flat < family.inputs.value, low.is_exhausted, high.is_exhausted)
    status = _status(result, family, is_bound & (pvalues >= _USUAL_ALPHA), is_exhausted)
    return xp.where(_is_void(status), xp.nan, pvalues), status


def flat_null(result: BootstrapFields, family: IntervalFamily, null: PyTree) -> Array:
    xp, takes = family.inputs.xp, "null must be a number, or numbers in the structure of value"
    if any(isinstance(leaf, str | bytes) for leaf in jax.tree.leaves(null)) or null is None:
        raise TypeError(f"{takes}, got {null!r:.80}")
    try:
        flat = Layout.of(result.value).broadcast(xp, null, result.names)
        flat = flat.astype(family.inputs.value.dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{takes} ({error})") from None
    if xp is np and np.isnan(flat).any():
        raise ValueError(f"{takes}, got NaN")
    return flat


def _status(
    result: BootstrapFields,
    family: IntervalFamily,
    too_few_resamples: Array,
    is_exhausted: Array | bool,
    at_the_edge: Array | bool = False,
) -> Array:
    """`at_the_edge`: the method has moved an end out among the most extreme replicates."""
    inputs, method, layout = family.inputs, family.method, Layout.of(result.value)
    xp = inputs.xp
    own = layout.flatten(xp, result.status)
    of_data = first_status(
        xp,
        too_narrow(xp, result, method),
        (has_long_memory(result, inputs), Status.SERIES_TOO_SHORT),
        (has_few_rows(inputs, method), Status.FEW_UNITS_VARY),
        (
            result._few_vary is not None and layout.flatten(xp, result._few_vary),
            Status.FEW_UNITS_VARY,
        ),
        (has_heavy_tails(inputs), Status.HEAVY_TAILS),
        # Shorter resamples of a maximum lie to one side by design.
        (result.scheme != "m_out_of_n" and is_off_centre(inputs), Status.OFF_CENTRE),
    )
    return first_status(
        xp,
        (own != 0, own),
        (family.source.count < inputs.replicates.count, Status.UNDEFINED_REPLICATES),
        (too_few_resamples, Status.TOO_FEW_RESAMPLES),
        # More resamples would not mend a fault of the data that has driven an end there.
        (at_the_edge, xp.where(of_data != 0, of_data, Status.TOO_FEW_RESAMPLES)),
        (method in ("bc", "bca", "expanded-bca") and inputs.one_sided, Status.ONE_SIDED_REPLICATES),
        (
            method.endswith("bca") and layout.flatten(xp, result._no_acceleration),
            Status.UNDEFINED_ACCELERATION,
        ),
        (of_data != 0, of_data),
        (is_exhausted, Status.CALIBRATION_EXHAUSTED),
    )


def _is_void(status: Array) -> Array:
    return (status == Status.NON_FINITE) | (status == Status.TOO_FEW_ROWS)
