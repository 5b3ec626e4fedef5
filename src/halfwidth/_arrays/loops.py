"""Loops that are JAX's under tracing, and Python's on the host."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace

State = TypeVar("State")


def while_loop(
    xp: Namespace,
    goes_on: Callable[[State], Array | np.bool_],
    advance: Callable[[State], State],
    state: State,
) -> State:
    if xp is not np:
        return jax.lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state


def counted_loop(
    xp: Namespace, count: Integers, advance: Callable[[Integers, State], State], state: State
) -> State:
    if xp is not np:
        return jax.lax.fori_loop(0, count, advance, state)
    for step in range(int(count)):
        state = advance(step, state)
    return state


def rows_from(table: Array, start: Integers, count: int, axis: int = 0) -> Array:
    """`count` consecutive rows, all of which exist."""
    if isinstance(table, np.ndarray) and not isinstance(start, jax.Array):
        return table[(slice(None),) * axis + (slice(start, start + count),)]
    return jax.lax.dynamic_slice_in_dim(table, start, count, axis)
