"""Looking across the lanes of an enclosing `vmap`."""

import jax
import jax.numpy as jnp

from halfwidth._arrays.types import Array


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Array) -> jax.Array:
    """Whether a condition holds anywhere, as one value that all lanes share.

    A loop on such a value keeps one counter, and does not copy its whole state at each step.
    """
    return jnp.any(condition)


@in_any_lane.def_vmap
def _across_lanes(_size: int, _batched: list[bool], condition: Array) -> tuple[jax.Array, bool]:
    return in_any_lane(condition), False
