"""Exact binomial draws from a `Stream`, which agree between float32 and float64.

`jax.random.binomial` would tie a draw to its place in the batch, and to the x64 flag.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._random.elementary import log, log1p
from halfwidth._random.generator import Stream, unit_uniform
from halfwidth._random.variates import until_accepted

_LEAST_MEAN_FOR_REJECTION = 10
_REJECTED = -1
_STIRLING_ERRORS = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - math.log(2 * math.pi) / 2
        for k in range(16)
    ]
)


def binomial(stream: Stream, replicate: Any, trials: Any, part: Any, whole: Any) -> jax.Array:
    """Binomial(trials, part / whole), for integers that broadcast to the shape of `trials`."""
    flipped = part > whole - part
    part = jnp.where(flipped, whole - part, part)
    chance = part.astype(float) / whole.astype(float)
    rare = trials * chance < _LEAST_MEAN_FOR_REJECTION
    drawn = jax.lax.cond(
        (rare & (trials * chance > 0)).any(),
        lambda: _by_inversion(stream, replicate, jnp.where(rare, trials, 0), chance),
        lambda: jnp.zeros_like(trials),
    )
    drawn = _by_rejection(stream, replicate, trials, part, whole, drawn, rare)
    return jnp.where(flipped, trials - drawn, drawn)


def _by_inversion(stream: Stream, replicate: Any, trials: Any, chance: Any) -> jax.Array:
    odds = chance / (1 - chance)

    def goes_on(state: tuple[Any, ...]) -> Any:
        step, _, left, mass = state
        return (left > mass) & (step < trials) & (mass > 0)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, drawn, left, mass = state
        on = goes_on(state)
        following = mass * odds * (trials - step) / (step + 1)
        # Rounding can leave a sliver of probability unspent; the draw then stays where it is.
        on &= following > jnp.finfo(mass.dtype).eps ** 2
        return step + 1, drawn + on, left - mass, jnp.where(on, following, 0)

    uniform = jnp.broadcast_to(unit_uniform(stream.words(replicate, 0)), trials.shape)
    start = (0, jnp.zeros_like(trials), uniform, jnp.exp(trials * jnp.log1p(-chance)))
    return jax.lax.while_loop(lambda state: goes_on(state).any(), advance, start)[1]


def _by_rejection(
    stream: Stream, replicate: Any, trials: Any, part: Any, whole: Any, start: Any, done: Any
) -> jax.Array:
    """Transformed rejection (Hörmann's BTRS, 1993), in offsets from the mode."""
    chance = part.astype(float) / whole.astype(float)
    mode, fraction = _multiply_divide(trials + 1, part, whole)
    below, above = mode.astype(float), (trials - mode).astype(float)
    spread = jnp.sqrt(trials * chance * (1 - chance))
    slope = 1.15 + 2.53 * spread
    bend = -0.0873 + 0.0248 * slope + 0.01 * chance
    height = (2.83 + 5.1 / slope) * spread
    centre = fraction - chance + 0.5
    log_odds = log1p((chance + fraction - 1) / ((1 - chance) * (below + 1)))
    at_mode = _stirling_error(below) + _stirling_error(above)

    def propose(attempt: Any) -> Any:
        across, up = (unit_uniform(stream.words(replicate, 2 * attempt + i)) for i in range(2))
        edge = jnp.minimum(across, 1 - across)
        offset = jnp.floor((2 * bend / edge + slope) * (across - 0.5) + centre)
        possible = (offset >= -below) & (offset <= above)
        offset = jnp.where(possible, offset, 0)
        log_mass = offset * log_odds + at_mode - _growth(below, offset) - _growth(above, -offset)
        accepted = log(up * height / (bend / edge**2 + slope)) <= log_mass
        return jnp.where(possible & accepted, mode + offset.astype(mode.dtype), _REJECTED)

    return until_accepted(jnp, propose, jnp.where(done, start, _REJECTED), _REJECTED)


def _multiply_divide(count: Any, part: Any, whole: Any) -> tuple[Any, Any]:
    """The whole and fractional parts of count * part / whole, where the product may overflow."""
    guess = (count * (part.astype(float) / whole.astype(float))).astype(count.dtype)
    remainder = count * part - guess * whole  # Wraps around to the true, small, difference.
    correction = jnp.floor((remainder + 0.5) / whole).astype(count.dtype)
    return guess + correction, (remainder - correction * whole) / whole.astype(float)


def _growth(base: Any, offset: Any) -> Any:
    """log((base + offset)! / base!) less offset * log(base + 1), plus base's Stirling error."""
    logarithm = log1p(offset / (base + 1))
    return (base + offset + 0.5) * logarithm - offset + _stirling_error(base + offset)


def _stirling_error(k: Any) -> Any:
    """log k! less (k + 1/2) log(k + 1) - (k + 1) + log(2 pi) / 2."""
    inverse = 1 / (k + 1)
    square = inverse**2
    error = inverse * (
        1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))
    )
    for small, exact in enumerate(_STIRLING_ERRORS.tolist()):  # A gather would not vectorise.
        error = jnp.where(k == small, exact, error)
    return error
