"""A statistic as a JAX program: what tracing it shows, and the kernel that maps it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import unfused
from halfwidth._inputs import programs
from halfwidth._resampling.general.counting_sort import call_with_sorted
from halfwidth._resampling.general.drawings import Drawing
from halfwidth._resampling.general.host_sort import count_large_sorts, with_host_sorts
from halfwidth._resampling.looping import stored
from halfwidth._results.components import Layout
from halfwidth._running.cpu_rewrites import for_statistics, rewritten
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.functions import (
    traced_alike,
    tracing,
)


class Trace(NamedTuple):
    """`sorts` counts the large sorts, and `column_sorts` those of them that sort a plain column."""

    layout: Layout
    dtype: Any
    largest_bytes: int
    sorts: int
    column_sorts: int
    discards: bool


def float_type(array: Any) -> np.dtype:
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    return np.dtype(np.float32 if narrow else np.float64)


def checked_layout(value: Any) -> Layout:
    leaves = jax.tree.leaves(value)
    kinds = [
        leaf.dtype.kind if hasattr(leaf, "dtype") else np.asarray(leaf).dtype.kind
        for leaf in leaves
    ]
    if not all(kind in "biufV" for kind in kinds) or Layout.of(value).size == 0:
        raise TypeError(
            f"statistic must return real numbers, in arrays or a pytree, got {value!r:.80}"
        )
    return Layout.of(value)


def shapes_of(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in leaves
    )


def _placeholders(structure: Any, shapes: tuple[Any, ...]) -> Any:
    return structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in shapes
    )


def trace_of(statistic: Statistic, structure: Any, shapes: tuple[Any, ...]) -> Trace:
    batch = _placeholders(structure, tuple(((1, *shape), *rest) for shape, *rest in shapes))
    evaluate = jax.vmap(lambda data: statistic.evaluate(jnp, data))
    with tracing("the statistic"):
        program, result = traced_alike(evaluate, batch)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), result)
    layout = checked_layout(one)
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*map(float_type, jax.tree.leaves(one))))
    made = [v.aval for step in programs.equations(program.jaxpr) for v in step.outvars]
    sizes = [a.size * a.dtype.itemsize for a in (*made, *program.in_avals) if hasattr(a, "dtype")]
    sorts, discards = count_large_sorts(program), programs.discards_an_array(program.jaxpr)
    column_sorts = sorts and sorts - _count_other_sorts(statistic, _placeholders(structure, shapes))
    return Trace(layout, dtype, max(sizes), sorts, column_sorts, discards)


def _count_other_sorts(statistic: Statistic, like: Any) -> int:
    def as_if_sorted(data: Any) -> Any:
        columns = [array if array.ndim == 1 else None for array in jax.tree.leaves(data)]
        return call_with_sorted(functools.partial(statistic.evaluate, jnp), data, columns)

    return count_large_sorts(jax.make_jaxpr(as_if_sorted)(like))


@functools.lru_cache(maxsize=128)
def cached_trace(
    _x64: bool, statistic: Statistic, structure: Any, shapes: tuple[Any, ...]
) -> Trace:
    return trace_of(statistic, structure, shapes)


@functools.lru_cache(maxsize=64)
def staged(static: tuple[Any, ...], lanes: int, structure: Any, shapes: tuple[Any, ...]) -> Any:
    numbers = jax.ShapeDtypeStruct((lanes,), np.uint32)
    kernel = functools.partial(evaluate_each, static)
    return with_host_sorts(jax.make_jaxpr(kernel)(numbers, *_placeholders(structure, shapes)))


def evaluate_each(static: tuple[Any, ...], numbers: Any, drawing: Drawing, data: Any) -> jax.Array:
    statistic, layout, dtype, wide, at_once = static

    def hold(array: Any) -> Any:
        """Or a CPU would draw and gather again for each use that the statistic makes of them."""
        if wide or isinstance(array, slice):
            return array
        return stored(wide, array) if array.dtype.kind == "i" else unfused(array)

    def hold_all(arrays: Any) -> Any:
        return jax.tree.map(hold, arrays)

    def evaluate(number: Any) -> jax.Array:
        result = drawing.evaluate(
            jnp, statistic, data, hold_all(drawing.draw(jnp, number, data)), hold_all
        )
        return layout.flatten(jnp, jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), result))

    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(evaluate)(jax.ShapeDtypeStruct((), numbers.dtype))
    of_one = jax.extend.core.jaxpr_as_fun(program if wide else rewritten(program, for_statistics))
    if len(numbers) <= at_once:
        return jax.vmap(of_one)(numbers)[0]
    return jax.lax.map(of_one, numbers, batch_size=at_once)[0]
