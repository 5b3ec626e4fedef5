"""Gamma, Poisson and exponential draws from a `Stream`."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._random import elementary
from halfwidth._random.generator import Stream, unit_uniform

Given = TypeVar("Given")

# P(Poisson(1) <= k) as 32-bit fractions. Past 11 the remaining mass is 3.6 in 2**32.
_POISSON_STEPS = [
    np.uint32(round(2**32 / math.e * sum(1 / math.factorial(j) for j in range(k + 1))))
    for k in range(12)
]
_MOST_ATTEMPTS_AT_ONCE = 8
_CHEAP_PROPOSALS = 2**11  # NumPy makes this many in twice the time of one.


def until_accepted(
    xp: Namespace,
    propose: Callable[[Integers, Given], Array],
    given: Given,
    start: Array,
    rejected: float,
) -> Array:
    """`start`, with each `rejected` replaced by the first `propose(attempt, given)` that is not.

    `given` holds arrays that broadcast to `start`, and `propose` works entry by entry. A separate
    array of flags would make XLA compute each proposal twice.
    """
    if xp is np:
        return _by_entries_left(propose, given, np.array(start), rejected)

    def attempt(state: tuple[int, Array]) -> tuple[int, Array]:
        number, values = state
        return number + 1, xp.where(values == rejected, propose(number, given), values)

    return jax.lax.while_loop(lambda state: (state[1] == rejected).any(), attempt, (0, start))[1]


def entries(given: Given, shape: tuple[int, ...], places: np.ndarray) -> Given:
    """On the host, some flat places of each array in `given`, once broadcast to `shape`.

    An array has that shape, or is the same all along its last axis, or has only that axis.
    """
    length = shape[-1] if shape else 1
    row = places // length
    column = places - row * length  # NumPy's remainder does not vectorise.

    def chosen(array: Array) -> np.ndarray:
        if np.shape(array) == shape:
            return np.asarray(array).take(places)
        if np.shape(array)[-1:] == shape[-1:] and np.size(array) == length:
            return np.asarray(array).take(column)
        return np.broadcast_to(array, (*shape[:-1], 1)).take(row)

    return jax.tree.map(chosen, given)


def _by_entries_left(
    propose: Callable[[Integers, Given], Array], given: Given, values: np.ndarray, rejected: float
) -> np.ndarray:
    """NumPy's shapes may shrink, so it goes on with the rejected entries alone."""
    tried = 0
    if (values == rejected).all():
        values[...], tried = propose(0, given), 1
    places = np.flatnonzero(values == rejected)
    while len(places):
        at_once = max(1, min(_MOST_ATTEMPTS_AT_ONCE, _CHEAP_PROPOSALS // len(places)))
        attempts = np.arange(tried, tried + at_once)[:, None]
        proposed = propose(attempts, entries(given, values.shape, places))
        found = proposed[0]
        for later in proposed[1:]:
            found = np.where(found == rejected, later, found)
        values.put(places, found)
        places, tried = places[found == rejected], tried + at_once
    return values


def uniforms(stream: Stream, replicate: Integers, first: Integers, count: int) -> list[Array]:
    """The uniform draws at `count` positions from `first` on."""
    if namespace(stream, replicate, first) is not np:
        return [unit_uniform(stream.words(replicate, first + i)) for i in range(count)]
    rank = max(map(np.ndim, (*stream, replicate, first)))  # One pass costs NumPy fewer calls.
    return list(
        unit_uniform(stream.words(replicate, first + np.arange(count).reshape(-1, *[1] * rank)))
    )


def centred_gamma(stream: Stream, replicate: Array, shape: np.ndarray) -> Array:
    """Gamma(shape) less its mean, for shapes of at least 1 (Marsaglia and Tsang, 2000).

    Never forming the large sum keeps float32 accurate for shapes in the billions.
    """
    xp = namespace(stream, replicate)

    def propose(attempt: Integers, given: tuple[Stream, Array, np.ndarray]) -> Array:
        stream, replicate, shape = given
        radius, angle, coin = uniforms(stream, replicate, 3 * attempt, 3)
        normal = xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * math.pi * angle)
        scale = (shape - 1 / 3).astype(normal.dtype)
        step = normal / xp.sqrt(9 * scale)
        square = step * step
        # log(1 + x) less its first three terms, by a series where the difference would cancel.
        direct = xp.log1p(xp.maximum(step, -1)) - step + square / 2 - square * step / 3
        series = square * square * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
        log_ratio = 3 * scale * xp.where(abs(step) < 1e-3, series, direct)
        excess = scale * step * (3 + step * (3 + step)) - 1 / 3
        return xp.where(xp.log(coin) < log_ratio, excess, np.inf)

    like = xp.zeros(np.broadcast_shapes(np.shape(stream.first), replicate.shape, shape.shape))
    with np.errstate(divide="ignore"):  # A step past -1 is rejected by its infinite logarithm.
        return until_accepted(xp, propose, (stream, replicate, shape), like + np.inf, np.inf)


def poisson_one(word: Array) -> Array:
    """A Poisson(1) count, as int32, from 32 random bits."""
    counter = np.int8 if namespace(word) is np else np.int32  # NumPy adds bytes fastest.
    first, *others = ((word >= step).astype(counter) for step in _POISSON_STEPS)
    return sum(others, first).astype(np.int32)


def exponential(stream: Stream, replicate: Integers, position: Integers) -> Array:
    return -log(unit_uniform(stream.words(replicate, position)))


def log(x: Array) -> Array:
    return np.log(x) if namespace(x) is np else elementary.log(x)


def log1p(x: Array) -> Array:
    return np.log1p(x) if namespace(x) is np else elementary.log1p(x)
