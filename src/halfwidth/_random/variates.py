"""Gamma, Poisson and exponential draws from a `Stream`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Namespace
from halfwidth._random.elementary import log
from halfwidth._random.generator import Stream, unit_uniform

# P(Poisson(1) <= k) as 32-bit fractions. Past 11 the remaining mass is 3.6 in 2**32.
_POISSON_STEPS = [
    np.uint32(round(2**32 / math.e * sum(1 / math.factorial(j) for j in range(k + 1))))
    for k in range(12)
]


def until_accepted(xp: Namespace, propose: Callable[[Any], Any], start: Any, rejected: Any) -> Any:
    """`start`, with each `rejected` replaced by the first `propose(attempt)` that is not.

    A separate array of flags would make XLA compute each proposal twice.
    """

    def goes_on(state: tuple[Any, Any]) -> Any:
        return (state[1] == rejected).any()

    def attempt(state: tuple[Any, Any]) -> tuple[Any, Any]:
        number, values = state
        return number + 1, xp.where(values == rejected, propose(number), values)

    state = (0, start)
    if xp is not np:
        return jax.lax.while_loop(goes_on, attempt, state)[1]
    while goes_on(state):
        state = attempt(state)
    return state[1]


def centred_gamma(stream: Stream, replicate: Any, shape: np.ndarray) -> Any:
    """Gamma(shape) less its mean, for shapes of at least 1 (Marsaglia and Tsang, 2000).

    Never forming the large sum keeps float32 accurate for shapes in the billions.
    """
    xp = namespace(stream, replicate)

    def propose(attempt: Any) -> Any:
        radius, angle, coin = (
            unit_uniform(stream.words(replicate, 3 * attempt + i)) for i in range(3)
        )
        normal = xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * math.pi * angle)
        scale = (shape - 1 / 3).astype(normal.dtype)
        step = normal / xp.sqrt(9 * scale)
        # log(1 + x) less its first three terms, by a series where the difference would cancel.
        direct = xp.log1p(xp.maximum(step, -1)) - step + step**2 / 2 - step**3 / 3
        series = step**4 * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
        log_ratio = 3 * scale * xp.where(abs(step) < 1e-3, series, direct)
        excess = scale * step * (3 + step * (3 + step)) - 1 / 3
        return xp.where(xp.log(coin) < log_ratio, excess, np.inf)

    like = xp.zeros(np.broadcast_shapes(stream.first.shape, replicate.shape, shape.shape))
    with np.errstate(divide="ignore"):  # A step past -1 is rejected by its infinite logarithm.
        return until_accepted(xp, propose, like + np.inf, np.inf)


def poisson_one(word: Any) -> Any:
    """A Poisson(1) count, as int32, from 32 random bits."""
    return sum((word >= step).astype(np.int32) for step in _POISSON_STEPS)


def exponential(stream: Stream, replicate: Any, position: Any) -> Any:
    uniform = unit_uniform(stream.words(replicate, position))
    return -(np.log(uniform) if namespace(uniform) is np else log(uniform))
