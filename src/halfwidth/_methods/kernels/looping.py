"""The loop that every summing kernel shares, in its narrow and wide layouts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from halfwidth._numerics.padding import ceil_div

_NARROW_CELLS = 2**10  # One step's sums stay in the first-level cache, and on one core.
_WIDE_CELLS = 2**24


def step_depth(wide: bool, lanes: int, width: int, most: int) -> int:
    """How many positions of every lane one step covers."""
    return max(1, min(most, (_WIDE_CELLS if wide else _NARROW_CELLS) // (lanes * width)))


def summed_steps(wide: bool, term: Callable[[Any], Any], count: Any, depth: int) -> Any:
    """The sums along axis 0 of the arrays `term(positions)`, for positions from 0 past `count`.

    `positions` has shape (depth, 1); `term` must give zero at and beyond `count`.
    """

    def of_step(step: Any) -> Any:
        terms = term((jnp.int32(step) * depth + jnp.arange(depth, dtype=jnp.int32))[:, None])
        return reduced(terms) if wide else terms  # The CPU reduces slowly, so it does so once.

    def reduced(terms: Any) -> Any:
        return jax.tree.map(lambda array: array.sum(axis=0, dtype=array.dtype), terms)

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
    totals = jax.tree.map(lambda _, state: state[0], like, end)
    return totals if wide else reduced(totals)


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


def counts_of(indices: Any, length: int, included: Any = True) -> jax.Array:
    """How often each of 0..length-1 occurs among the included indices."""
    ones = jnp.broadcast_to(included, indices.shape).astype(jnp.int32)
    return jnp.zeros(length, jnp.int32).at[indices].add(ones)
