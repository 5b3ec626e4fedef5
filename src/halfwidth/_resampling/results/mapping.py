"""`Bootstrap.map`: a function of the components, from the replicates that are already drawn."""

import functools
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import pad_rows
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._resampling.core import Description, Point
from halfwidth._resampling.effective_units import FEWEST_UNITS
from halfwidth._resampling.influence import InfluenceSums, KeptLeftOut
from halfwidth._resampling.intervals.endpoints import IntervalInputs
from halfwidth._resampling.intervals.fields import BootstrapFields
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._resampling.loop import require_room
from halfwidth._resampling.results.component_function import ComponentFunction
from halfwidth._resampling.results.observed import Observed
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status

# These describe the replicates, and are judged again on the mapped ones.
_JUDGED_AGAIN = (
    Status.NON_FINITE,
    Status.DEGENERATE,
    Status.UNDEFINED_REPLICATES,
    Status.TOO_FEW_RESAMPLES,
)
_PROBES = 64
_MOST_UNITS = 10_000
_FEW_PARTS = 16
_CELLS_IN_A_CALL = 2**19
# An independent group's first component, its number of components and its leave-out values.
_Part = tuple[int, int, tuple[KeptLeftOut, ...] | None]


def mapped_fields(
    source: BootstrapFields, function: Callable[[PyTree], PyTree], vectorized: bool = False
) -> dict[str, PyTree]:
    if not callable(function):
        raise TypeError(f"map takes a function of the value, got {type(function).__name__}")
    if source._batch_axes:
        raise ValueError("map takes one Bootstrap, got a batch of them; call it inside jax.vmap")
    xp = jnp if is_traced() else np
    with np.errstate(all="ignore"):
        inputs = source._interval_inputs(xp)
        call = ComponentFunction(
            xp, function, Layout.of(source.value), source._labels, inputs.value, vectorized
        )
        require_room(source.n_resamples, call.layout.size)
        drawn = call.on_each(inputs.replicates.values.T, "replicate")
        call.require_rows_apart(inputs.replicates.values.T, drawn)
        left_out = _left_out(source, inputs, call, drawn)
        parameter = call.on_each(_parameter(source, inputs)[None], "parameter")[0]
        observed = Observed(
            xp=xp,
            point=Point(call.layout, call.value, parameter, call.eps, call.names, call.labels),
            description=Description(
                sum(jax.tree.leaves(source.n)),
                sum(jax.tree.leaves(source.n_omitted)),
                source.scheme,
            ),
            influence=None if left_out is None else InfluenceSums.of_kept(xp, left_out),
            doubt=_from_constant_groups(source, inputs, call),
            units=_fewest_units(source, inputs, call, drawn),
            effective_units=_fewest_effective_units(source, inputs, call, drawn),
            widening=None
            if inputs.widening is None
            else xp.full_like(call.value, inputs.widening.max()),
            default_method=source._default_method,
            left_out=None if left_out is None or call.layout.size == 1 else tuple(left_out),
        )
        return observed.fields({"values": drawn}, _inherited_status(source, inputs, call, drawn))


def _parameter(source: BootstrapFields, inputs: IntervalInputs) -> Array:
    """The centre from which the source's bias was measured."""
    xp, value, replicates = inputs.xp, inputs.value, inputs.replicates
    offset = replicates.moment(value, 1) - Layout.of(source.value).flatten(xp, source.bias)
    rounding = 64 * np.finfo(value.dtype).eps * replicates.standard_deviation
    return xp.where(abs(offset) > rounding, value + offset, value)


def _depends_on(inputs: IntervalInputs, call: ComponentFunction, drawn: Array, on: Array) -> Array:
    """Which mapped components change when the components `on` are held at their value."""
    xp, seen = inputs.xp, drawn[:_PROBES]
    held = xp.where(on, inputs.value, inputs.replicates.values.T[: len(seen)])
    again = call.on_each(held, "partly fixed replicate")
    same = xp.abs(again - seen) <= 4 * call.eps * xp.abs(seen)
    return ~(same | (again == seen) | (xp.isnan(again) & xp.isnan(seen))).all(axis=0)


def _inherited_status(
    source: BootstrapFields, inputs: IntervalInputs, call: ComponentFunction, drawn: Array
) -> Array:
    """Doubt about a component, such as too few clusters, passes to what is made from it."""
    xp = inputs.xp
    codes = Layout.of(source.value).flatten(xp, source.status)
    codes = xp.where(xp.isin(codes, xp.asarray(_JUDGED_AGAIN)), 0, codes)
    status = xp.zeros(call.layout.size, np.int32)
    if xp is not np:
        return xp.where(_depends_on(inputs, call, drawn, codes > 0), codes.max(), status)
    for code in sorted(set(codes.tolist()) - {0}, key=lambda code: code == Status.TOO_FEW_ROWS):
        status = np.where(_depends_on(inputs, call, drawn, codes == code), code, status)
    return status


def _from_constant_groups(
    source: BootstrapFields, inputs: IntervalInputs, call: ComponentFunction
) -> Numeric:
    """A group that does not vary adds no error to a contrast with one that does."""
    xp, value = inputs.xp, inputs.value
    is_constant = Layout.of(source.value).flatten(xp, source.status) == Status.DEGENERATE
    if not isinstance(source.n, Mapping) or (xp is np and not is_constant.any()):
        return Status.OK
    # Each by its own amount, lest the changes cancel.
    nudge = xp.where(value == 0, 1, abs(value)) / (64 + xp.arange(len(value)))
    points = xp.stack([value, xp.where(is_constant, value + nudge, value)])
    before, after = call.on_each(points, "nudged value")
    return first_status(xp, (after != before, Status.CONSTANT_SAMPLE))


def _fewest_units(
    source: BootstrapFields, inputs: IntervalInputs, call: ComponentFunction, drawn: Array
) -> PyTree:
    """For each mapped component, the units of the smallest group that it reads."""
    xp, units = inputs.xp, inputs.units
    if Layout.of(source._units).size == 1:
        return units[0]

    def reads(most: Array) -> Array:
        return _depends_on(inputs, call, drawn, units <= most)

    if xp is not np:
        ordered = jnp.sort(units)
        found = jax.lax.map(reads, ordered)
        return call.layout.unflatten(
            ordered[jnp.where(found.any(axis=0), found.argmax(axis=0), -1)]
        )

    def least(sizes: Array, wanted: Array) -> Array:
        """By halving the sizes among which each wanted component's answer lies."""
        if len(sizes) == 1 or not wanted.any():
            return np.full(call.layout.size, sizes[0])
        lower, upper = np.array_split(sizes, 2)
        is_lower = reads(lower[-1])
        return np.where(is_lower, least(lower, wanted & is_lower), least(upper, wanted & ~is_lower))

    return call.layout.unflatten(least(np.unique(units), np.ones(call.layout.size, bool)))


def _fewest_effective_units(
    source: BootstrapFields, inputs: IntervalInputs, call: ComponentFunction, drawn: Array
) -> Array | None:
    """The least of all for what is made from a component that has too few; otherwise enough."""
    if source._effective_units is None:
        return None
    units = Layout.of(source.value).flatten(inputs.xp, source._effective_units)
    is_few = units < FEWEST_UNITS
    least = inputs.xp.where(is_few, units, FEWEST_UNITS).min()
    return inputs.xp.where(_depends_on(inputs, call, drawn, is_few), least, FEWEST_UNITS)


def _left_out(
    source: BootstrapFields, inputs: IntervalInputs, call: ComponentFunction, drawn: Array
) -> list[KeptLeftOut] | None:
    """The mapped leave-out values of each independent sample, or None if some are not known."""
    parts = list(_independent_parts(source))
    if source.acceleration is None or any(own is None and size > 1 for _, size, own in parts):
        return None
    xp, samples = inputs.xp, []
    if xp is np and not call.vectorized and len(parts) > _FEW_PARTS:
        parts = _parts_read(inputs, call, drawn, parts) or parts[:1]
    carriers = xp.broadcast_to(inputs.carriers, inputs.value.shape)

    @functools.cache
    def spreads() -> Array:
        values = inputs.replicates.values.T
        spread = Replicates(xp, xp.where(xp.isfinite(values), values, xp.nan)).standard_deviation
        return xp.where(Layout.of(source.value).flatten(xp, source._no_acceleration), 0, spread)

    steps = []
    for start, _, own in parts:
        if own is None:
            steps.append((start, xp.asarray([[-1 / 8], [1 / 8]]) * spreads()[start]))
        steps += [(start, xp.asarray(shifts)) for shifts, _ in own or ()]
    changes = _changes(inputs, call, steps)
    for start, _, own in parts:
        if own is not None:
            samples += [(next(changes), xp.asarray(repeats)) for _, repeats in own]
            continue
        assert inputs.acceleration is not None
        below, above = next(changes)
        samples.append(
            _two_points(xp, 4 * (above - below), inputs.acceleration[start], carriers[start])
        )
    return ([s for s in samples if s[0].any()] or samples[:1]) if xp is np else samples


def _changes(
    inputs: IntervalInputs, call: ComponentFunction, steps: list[tuple[int, Array]]
) -> Iterator[Array]:
    """For each first component and its rows of shifts, how far they move the mapped value."""
    xp, width = inputs.xp, len(inputs.value)
    at_once = max(1, _CELLS_IN_A_CALL // (width * max(len(shifts) for _, shifts in steps)))
    for first in range(0, len(steps), at_once):
        own = steps[first : first + at_once]
        padded = [pad_rows(shifts.T, width, before=start) for start, shifts in own]
        points = inputs.value + xp.concatenate(padded, axis=1).T
        change = call.on_each(points, "leave-out value") - call.value
        change = xp.where(abs(change) <= 4 * call.eps * xp.abs(call.value), 0, change)
        yield from xp.split(change, np.cumsum([len(shifts) for _, shifts in own[:-1]], dtype=int))


def _parts_read(
    inputs: IntervalInputs, call: ComponentFunction, drawn: Array, parts: list[_Part]
) -> list[_Part]:
    """Those on which the function depends, found by halving. The others' jackknife is 0."""
    places, (start, size, _) = np.arange(len(inputs.value)), parts[-1]
    held = (parts[0][0] <= places) & (places < start + size)
    if not _depends_on(inputs, call, drawn[: _PROBES // 4], held).any():
        return []
    if len(parts) <= 2:
        return parts
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return [part for half in halves for part in _parts_read(inputs, call, drawn, half)]


def _independent_parts(source: BootstrapFields) -> Iterator[_Part]:
    if not isinstance(source._left_out, Mapping):
        yield 0, Layout.of(source.value).size, source._left_out
        return
    start = 0
    for label, value in source.value.items():
        size = Layout.of(value).size
        yield start, size, source._left_out[label]
        start += size


def _two_points(xp: Namespace, spread: Array, acceleration: Array, carriers: Array) -> KeptLeftOut:
    """Stand-ins for the leave-out values of a lone component, of which none are kept.

    Two kinds of unit give it, along `spread`, its error, its acceleration and its carriers.
    """
    units = xp.clip(1 / xp.maximum(1 / carriers - 36 * acceleration**2, 1 / _MOST_UNITS), min=2)
    skewness = 6 * acceleration * units**0.5
    gap = xp.sqrt(skewness**2 + 4)
    scores = xp.stack([skewness - gap, skewness + gap]) / 2
    return -scores[:, None] * spread * units**0.5 / (units - 1), units * abs(scores[::-1]) / gap
