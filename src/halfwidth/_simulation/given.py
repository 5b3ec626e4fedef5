"""Draws that the user has made, in the form that a model's take."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.sharding import unsharded
from halfwidth._arrays.tracing import namespace, widest_float
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._results.components import Layout
from halfwidth._simulation.models.shapes import DrawShape


def as_arrays(draws: PyTree, name: str) -> PyTree:
    """Arrays of real numbers in dicts and tuples. A list or series is an array; a frame, a dict."""
    if isinstance(draws, tuple):
        return getattr(type(draws), "_make", tuple)(as_arrays(part, name) for part in draws)
    if isinstance(draws, Mapping):
        parts = [(key, as_arrays(part, f"{name}[{key!r}]")) for key, part in draws.items()]
        return tables.mapping_like(draws, parts)
    if np.isscalar(draws) or getattr(draws, "ndim", None) == 0:
        return tables.as_table(namespace(draws).asarray(draws)[None], name).reshape(())
    array = tables.as_table(draws, name)
    return array if isinstance(array, np.ndarray) else unsharded(array)


def one_draw(arrays: PyTree, axes: int, xp: Namespace = np) -> PyTree:
    """Zeros in the shapes of the arrays, without their first axes."""
    if isinstance(arrays, tuple):
        return getattr(type(arrays), "_make", tuple)(one_draw(a, axes, xp) for a in arrays)
    if isinstance(arrays, Mapping):
        return tables.mapping_like(arrays, [(k, one_draw(a, axes, xp)) for k, a in arrays.items()])
    return xp.zeros(np.shape(arrays)[axes:])


def shape_of(like: PyTree, given: PyTree) -> DrawShape:
    """JAX sorts the dicts that it returns, so the order of one that came from JAX is not known."""
    is_of_jax = any(isinstance(part, jax.Array) for part in tables.arrays_of(given))
    return DrawShape.of(one_draw(like, 0, jnp) if is_of_jax else like)


def leaves_in(like: PyTree, arrays: PyTree) -> list[Array] | None:
    """The arrays in the order of the leaves of `like`, or None if their names differ."""
    if isinstance(like, Mapping):
        if not isinstance(arrays, Mapping) or arrays.keys() != like.keys():
            return None
        order = jax.tree.leaves(tables.mapping_like(like, [(k, i) for i, k in enumerate(like)]))
        keys = list(like)
        parts = [leaves_in(like[keys[i]], arrays[keys[i]]) for i in order]
    elif isinstance(like, tuple):
        if not isinstance(arrays, tuple) or len(arrays) != len(like):
            return None
        parts = list(map(leaves_in, like, arrays))
    else:
        return None if isinstance(arrays, Mapping | tuple) else [arrays]
    if any(part is None for part in parts):
        return None
    return [leaf for part in parts for leaf in part or ()]


def flat(xp: Namespace, layout: Layout, leaves: list[Array]) -> Array:
    """Floats with the components on a last axis. On the host they are a copy."""
    floats = [xp.array(leaf, widest_float(xp)) for leaf in leaves]
    return layout.flatten(xp, layout.structure.unflatten(floats))


def first_non_finite(draws: np.ndarray, layout: Layout) -> tuple[str, list[int]] | None:
    """What the first such cell holds, in words, and its place on the leading axes."""
    if np.isfinite(draws).all():
        return None
    *place, column = np.argwhere(~np.isfinite(draws))[0].tolist()
    name = layout.names()[column]
    value = "NaN" if np.isnan(draws[(*place, column)]) else "an infinite value"
    return value + (name and f" in {name}"), place
