"""Running totals as a loop."""

import jax
import jax.numpy as jnp


def running_totals(rows: jax.Array, reverse: bool = False) -> jax.Array:
    """`cumsum` along axis 0, as a loop with a step for each row, which is faster on a CPU."""
    start = jnp.zeros_like(rows[0])
    return jax.lax.scan(lambda total, row: (total + row,) * 2, start, rows, reverse=reverse)[1]
