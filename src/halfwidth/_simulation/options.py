"""Options that take a value for each component."""

from collections.abc import Hashable, Mapping

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace, widest_float
from halfwidth._arrays.types import Array, PyTree
from halfwidth._results.components import Layout
from halfwidth._simulation.stopping.base import Goal


def per_component(
    name: str, value: PyTree, layout: Layout, names: tuple[str, ...] | None = None
) -> Array:
    """A number, or a pytree that broadcasts to the result, as a flat array of floats."""
    xp = namespace(value)
    shapes = layout.structure.unflatten([np.broadcast_to(0, shape) for shape in layout.shapes])

    def spread(value: PyTree, like: PyTree) -> PyTree:
        if isinstance(like, dict) and isinstance(value, Mapping):
            if value.keys() != like.keys():
                raise ValueError(f"keys {list(value)} are not {list(like)}")
            return _with_values(like, {name: spread(value[name], like[name]) for name in like})
        if not isinstance(like, np.ndarray) and is_container(value):
            return jax.tree.map(
                lambda part, given: spread(given, part),
                like,
                type(like)(value) if type(like) in (tuple, list) else value,
                is_leaf=lambda part: part is not like,
            )
        array = xp.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold numbers, got {value!r}")
        array = array.astype(widest_float(xp))
        return jax.tree.map(lambda leaf: xp.broadcast_to(array, leaf.shape), like)

    try:
        if any(hasattr(part, "iloc") for part in jax.tree.leaves(value)):
            value = layout.unflatten(layout.broadcast(xp, value, names))
        return layout.flatten(xp, spread(value, shapes))
    except ValueError as error:
        wanted = jax.tree.map(np.shape, shapes)
        raise ValueError(
            f"{name} must be one number or match the result, whose shape is {wanted} ({error})"
        ) from None


def non_negative(name: str, value: PyTree, layout: Layout) -> Array:
    flat = per_component(name, value, layout)
    if not has_tracers(flat) and not np.all(flat >= 0):
        raise ValueError(f"{name} must be a non-negative number, got {value!r}")
    return flat


def tolerances(atol: PyTree, rtol: PyTree, layout: Layout) -> tuple[Array, Array]:
    if atol is None and rtol is None:
        raise ValueError("give atol, an absolute tolerance, or rtol, a relative one, or both")
    absolute, relative = (
        non_negative(name, 0 if value is None else value, layout)
        for name, value in (("atol", atol), ("rtol", rtol))
    )
    if not has_tracers(relative) and not np.all(np.isfinite(relative)):
        raise ValueError(f"rtol must be a finite number, such as 0.01 for 1%, got {rtol!r}")
    if not has_tracers(absolute, relative) and not np.all(absolute + relative > 0):
        raise ValueError(
            f"atol or rtol must be a positive number for every component, got {atol=}, {rtol=}"
        )
    return absolute, relative


def limits(bounds: PyTree, layout: Layout) -> tuple[Array, Array]:
    """The least and the most that a draw may be; infinite if `bounds` is None."""
    if bounds is None:
        return np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    takes = "bounds must be a pair (lowest, highest) of finite numbers with lowest < highest"
    is_sized = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0
    if not is_sized or len(bounds) != 2:
        raise TypeError(f"{takes}, got {bounds!r}")
    lowest, highest = (per_component("bounds", end, layout) for end in bounds)
    if has_tracers(lowest, highest):
        return lowest, highest
    if not np.all(np.isfinite(lowest) & np.isfinite(highest) & (lowest < highest)):
        raise ValueError(f"{takes}, got {bounds!r}")
    return lowest, highest


def goal_of(atol: PyTree, rtol: PyTree, bounds: PyTree, layout: Layout, is_costly: bool) -> Goal:
    return Goal(*tolerances(atol, rtol, layout), *limits(bounds, layout), is_costly)


def is_per_component(value: PyTree) -> bool:
    return value is not None and (is_container(value) or np.ndim(value) > 0)


def is_container(value: PyTree) -> bool:
    return not jax.tree_util.all_leaves([value])


def _with_values(
    like: dict[Hashable, PyTree], values: dict[Hashable, PyTree]
) -> dict[Hashable, PyTree]:
    """A copy keeps the kind and the order of a dict, which JAX compares."""
    copy = like.copy()
    copy.update(values)
    return copy
