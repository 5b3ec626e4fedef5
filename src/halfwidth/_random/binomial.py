"""Exact binomial draws from a `Stream`, which agree between NumPy, float32 and float64.

`jax.random.binomial` would tie a draw to its place in the batch, and to the x64 flag.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.loops import while_loop
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._random.generator import Stream, unit_uniform
from halfwidth._random.variates import entries, log, log1p, uniforms, until_accepted

_LEAST_MEAN_FOR_REJECTION = 10
_REJECTED = -1
_STIRLING_ERRORS = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - math.log(2 * math.pi) / 2
        for k in range(16)
    ]
)


def binomial(stream: Stream, replicate: Array, trials: Array, part: Array, whole: Array) -> Array:
    """Binomial(trials, part / whole), for integers that broadcast to the shape of `trials`."""
    xp = namespace(stream, replicate, trials, part, whole)
    flipped = part > whole - part
    part = xp.where(flipped, whole - part, part)
    chance = part.astype(float) / whole.astype(float)
    mean = trials * chance
    rare = mean < _LEAST_MEAN_FOR_REJECTION
    inverted = rare & (mean > 0)
    with np.errstate(all="ignore"):  # Entries that the other method serves hold nonsense.
        if xp is np:
            drawn: Array = np.zeros_like(trials)
            if len(places := np.flatnonzero(inverted)):
                own = entries((stream, replicate, trials, chance), trials.shape, places)
                np.put(np.asarray(drawn), places, _by_inversion(np, *own))
        else:
            drawn = jax.lax.cond(
                inverted.any(),
                lambda: _by_inversion(xp, stream, replicate, xp.where(rare, trials, 0), chance),
                lambda: xp.zeros_like(trials),
            )
        if xp is not np or not rare.all():
            given = (stream, replicate, _Hat.of(xp, trials, part, whole))
            drawn = until_accepted(xp, _propose, given, xp.where(rare, drawn, _REJECTED), _REJECTED)
    return xp.where(flipped, trials - drawn, drawn)


class _Search(NamedTuple):
    step: int
    drawn: Array
    left: Array
    mass: Array


def _by_inversion(
    xp: Namespace, stream: Stream, replicate: Array, trials: Array, chance: Array
) -> Array:
    odds = chance / (1 - chance)

    def goes_on(search: _Search) -> Array:
        return (search.left > search.mass) & (search.step < trials) & (search.mass > 0)

    def advance(search: _Search) -> _Search:
        step, drawn, left, mass = search
        following = mass * odds * (trials - step) / (step + 1)
        # Rounding can leave a sliver of probability unspent; the draw then stays where it is.
        on = goes_on(search) & (following > np.finfo(mass.dtype).eps ** 2)
        return _Search(step + 1, drawn + on, left - mass, xp.where(on, following, 0))

    uniform = xp.broadcast_to(unit_uniform(stream.words(replicate, 0)), trials.shape)
    start = _Search(0, xp.zeros_like(trials), uniform, xp.exp(trials * xp.log1p(-chance)))
    return while_loop(xp, lambda search: goes_on(search).any(), advance, start).drawn


class _Hat(NamedTuple):
    """The envelope of transformed rejection (Hörmann's BTRS, 1993), in offsets from the mode."""

    trials: Array
    chance: Array
    mode: Array
    fraction: Array
    spread: Array
    at_mode: tuple[Array, Array] | None = None  # NumPy needs it for few entries, so waits.

    @classmethod
    def of(cls, xp: Namespace, trials: Array, part: Array, whole: Array) -> "_Hat":
        chance = part.astype(float) / whole.astype(float)
        mode, fraction = _multiply_divide(xp, trials + 1, part, whole)
        hat = cls(trials, chance, mode, fraction, xp.sqrt(trials * (chance * (1 - chance))))
        return hat if xp is np else hat._replace(at_mode=hat.log_odds_and_errors())

    def sides(self) -> tuple[Array, Array]:
        """How far a draw can be below the mode, and above it."""
        return self.mode.astype(float), (self.trials - self.mode).astype(float)

    def log_odds_and_errors(self) -> tuple[Array, Array]:
        chance, (below, above) = self.chance, self.sides()
        log_odds = log1p((chance + self.fraction - 1) / ((1 - chance) * (below + 1)))
        return log_odds, _stirling_error(below) + _stirling_error(above)

    def slope_and_bend(self) -> tuple[Array, Array]:
        slope = 1.15 + 2.53 * self.spread
        return slope, 0.0248 * slope + (0.01 * self.chance - 0.0873)

    def accepts(self, offset: Array, edge: Array, up: Array) -> Array:
        """Whether a point under the envelope is under the binomial's mass too."""
        xp, (slope, bend), (below, above) = namespace(offset), self.slope_and_bend(), self.sides()
        possible = (offset >= -below) & (offset <= above)
        offset = xp.where(possible, offset, 0)
        log_odds, errors = self.at_mode or self.log_odds_and_errors()
        log_mass = offset * log_odds + errors - _growth(below, offset) - _growth(above, -offset)
        height = (2.83 + 5.1 / slope) * self.spread
        return possible & (log(up * height / (bend / edge**2 + slope)) <= log_mass)


def _propose(attempt: Integers, given: tuple[Stream, Array, _Hat]) -> Array:
    stream, replicate, hat = given
    xp, (slope, bend) = namespace(attempt), hat.slope_and_bend()
    across, up = uniforms(stream, replicate, 2 * attempt, 2)
    edge = xp.minimum(across, 1 - across)
    centre = hat.fraction - hat.chance + 0.5
    offset = xp.floor((2 * bend / edge + slope) * (across - 0.5) + centre)
    if xp is not np:
        accepted = hat.accepts(offset, edge, up)
        return xp.where(accepted, hat.mode + offset.astype(hat.mode.dtype), _REJECTED)
    # Most points lie in a box that is known to be under the mass, and NumPy can skip those.
    unsure = np.flatnonzero((edge < 0.07) | (up > 0.92 - 4.2 / slope))
    own, *point = entries((hat, offset, edge, up), offset.shape, unsure)
    proposed = np.asarray(hat.mode + offset.astype(np.int64))
    proposed.put(unsure[~own.accepts(*point)], _REJECTED)
    return proposed


def _multiply_divide(xp: Namespace, count: Array, part: Array, whole: Array) -> tuple[Array, Array]:
    """The whole and fractional parts of count * part / whole, where the product may overflow."""
    guess = (count * (part.astype(float) / whole.astype(float))).astype(count.dtype)
    remainder = count * part - guess * whole  # Wraps around to the true, small, difference.
    correction = xp.floor((remainder + 0.5) / whole).astype(count.dtype)
    return guess + correction, (remainder - correction * whole) / whole.astype(float)


def _growth(base: Array, offset: Array) -> Array:
    """log((base + offset)! / base!) less offset * log(base + 1), plus base's Stirling error."""
    logarithm = log1p(offset / (base + 1))
    return (base + offset + 0.5) * logarithm - offset + _stirling_error(base + offset)


def _stirling_error(k: Array) -> Array:
    """log k! less (k + 1/2) log(k + 1) - (k + 1) + log(2 pi) / 2."""
    xp = namespace(k)
    inverse = 1 / (k + 1)
    square = inverse**2
    error = inverse * (
        1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))
    )
    if xp is np:
        listed = k < len(_STIRLING_ERRORS)
        if listed.any():
            error[listed] = _STIRLING_ERRORS.take(k[listed].astype(np.intp), mode="clip")
        return error
    for small, exact in enumerate(_STIRLING_ERRORS.tolist()):  # A gather would not vectorise.
        error = xp.where(k == small, exact, error)
    return error
