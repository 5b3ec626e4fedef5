"""The loop that every summing kernel shares, in its narrow and wide layouts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array
from halfwidth._statistics.means import Pairs

_NARROW_DEPTH = 32
_MOST_SCALAR_COLUMNS = 40
_WIDE_CELLS = 2**24


def step_depth(wide: bool, lanes: int, width: int, most: int) -> int:
    """How many positions of every lane one step covers."""
    return max(1, min(most, _WIDE_CELLS // (lanes * width) if wide else _NARROW_DEPTH))


def summed_steps(term: Callable[[Any], Any], count: Any, depth: int) -> Any:
    """The sums of the arrays `term(positions)`, over runs of `depth` positions from 0 past `count`.

    `term` must add nothing for positions at and beyond `count`.
    """

    def of_step(step: Any) -> Any:
        return term(jnp.int32(step) * depth + jnp.arange(depth, dtype=jnp.int32))

    def add(gain: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(state) == 1:
            return (state[0] + gain,)
        total, gain = state[0], gain - state[1]  # Kahan's summation: float32 would drift.
        return total + gain, (total + gain - total) - gain

    like = jax.eval_shape(of_step, 0)
    start = jax.tree.map(
        lambda x: (jnp.zeros_like(x),) * (2 if x.dtype == jnp.float32 else 1), like
    )
    end = jax.lax.fori_loop(
        0,
        ceil_div(count, depth),
        lambda step, state: jax.tree.map(add, of_step(step), state),
        start,
    )
    return jax.tree.map(lambda _, state: state[0], like, end)


def gathered_sums(wide: bool, table: Any, indices: Sequence[Any], pairs: Pairs = ()) -> jax.Array:
    """For arrays of indices of shape (lanes, depth), each lane's sum of the rows they name.

    The products of `pairs` of columns follow as further columns: multiplying beats loading.
    """
    width = table.shape[1]
    if not pairs and wide:
        return functools.reduce(jnp.add, (rows_at(table, index) for index in indices)).sum(axis=1)
    if not pairs and not 1 < width <= _MOST_SCALAR_COLUMNS:
        return _lane_sums([rows_at(table, index) for index in indices]).sum(axis=0)

    def features(index: Any) -> list[Any]:
        row = [rows_at(table[:, column], index) for column in range(width)]
        return row + [row[left] * row[right] for left, right in pairs]

    columns = zip(*map(features, indices), strict=True)
    return _lane_sums([functools.reduce(jnp.add, terms) for terms in columns]).T


def _lane_sums(terms: list[Any]) -> jax.Array:
    """One reduction of several arrays, which XLA compiles to a scalar loop for a CPU.

    That takes half the time of the vector loop it makes otherwise, which unpacks every index.
    """
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return jnp.stack(jax.lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), [1]))


def stored(wide: bool, draws: Any) -> Any:
    """Keep the generator out of the gather's loop on a CPU, where fused it would not vectorise.

    JAX 0.10 fuses across an optimisation barrier, but not into a loop that it cannot see is idle.
    """
    if wide:
        return draws

    def negate(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return ~state[0], jax.tree.map(jnp.negative, state[1])

    never = jax.lax.optimization_barrier(jnp.bool_(False))
    return jax.lax.while_loop(lambda state: state[0], negate, (never, draws))[1]


def rows_at(table: Any, indices: Any) -> jax.Array:
    """`table[indices]` for indices known to be in range."""
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def counts_of(indices: Array, length: int, included: Array | bool = True) -> Array:
    """How often each of 0..length-1 occurs among the included indices.

    On the host, leading axes are batch axes.
    """
    if namespace(indices, included) is not np:
        ones = jnp.broadcast_to(included, indices.shape).astype(jnp.int32)
        return jnp.zeros(length, jnp.int32).at[indices].add(ones)
    lanes = np.asarray(indices).reshape(-1, indices.shape[-1])
    places = (lanes + length * np.arange(len(lanes))[:, None]).reshape(indices.shape)
    kept = places.ravel() if included is True else places[np.broadcast_to(included, places.shape)]
    return np.bincount(kept, minlength=len(lanes) * length).reshape(*indices.shape[:-1], length)
