"""Solving a monotone condition, on the host and under tracing."""

from collections.abc import Callable

import jax
import numpy as np

from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Array, Namespace


def least_where(xp: Namespace, holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Elementwise, the least x in [low, high] at which `holds`, approached from above.

    `low` and `high` have the shape of the result. It is `high` if the condition never holds.
    """

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        found = holds(middle)
        return xp.where(found, ends[0], middle), xp.where(found, middle, ends[1])

    dtype = widest_float(xp)
    ends = xp.asarray(low, dtype), xp.asarray(high, dtype)
    steps = np.finfo(dtype).nmant + 4
    if xp is not np:
        return jax.lax.fori_loop(0, steps, halve, ends)[1]
    for step in range(steps):
        ends = halve(step, ends)
    return ends[1]


def least_count_where(
    xp: Namespace, holds: Callable[[Array], Array], shape: tuple[int, ...]
) -> Array:
    """`least_where` for a number of draws, as a float from 2 to 2⁶³."""
    return 2 ** least_where(xp, lambda power: holds(2**power), xp.ones(shape), xp.full(shape, 63))
