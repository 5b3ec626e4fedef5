"""Sobol' points under independent random linear scrambles and digital shifts.

Point i is the exclusive or of a shift and of one direction number for each set bit of i. Its
binary digits are held in an unsigned word, as wide as the float that is made from it. The words
of float32 are the upper halves of those of float64.
"""

import functools
import importlib.resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array
from halfwidth._random.generator import Stream

SCRAMBLES = 16
INDEX_BITS = 28
MOST_DIMENSIONS = 21_201


class Nets(NamedTuple):
    """On the last axis are the dimensions of the first scramble, then of the second, and so on."""

    directions: Array  # A row for each bit of the index.
    shift: Array


def scrambled(stream: Stream, dimension: int, dtype: np.dtype) -> Nets:
    scramble = _traced_scramble if has_tracers(stream) else _scramble
    return scramble(stream, direction_numbers(dimension), 8 * dtype.itemsize)


def _scramble(stream: Stream, directions: Array, width: int) -> Nets:
    """Each digit of a point flips the later ones at random, after Matoušek (1998)."""
    xp, word = namespace(stream), np.dtype(f"uint{width}").type
    rows = np.arange((INDEX_BITS + 1) * SCRAMBLES, dtype=np.uint32).reshape(-1, SCRAMBLES, 1)
    high, low = stream.words(rows, np.arange(directions.shape[1], dtype=np.uint32))
    noise = high if width == 32 else (high.astype(word) << word(32)) | low.astype(word)
    mixed = xp.zeros((INDEX_BITS, *noise.shape[1:]), word)
    for digit in range(INDEX_BITS):
        flips = (noise[digit] | word(1 << (width - 1))) >> word(digit)
        is_set = ((directions >> np.uint32(31 - digit)) & np.uint32(1)).astype(word)
        mixed ^= is_set[:, None] * flips[None]
    return Nets(mixed.reshape(INDEX_BITS, -1), noise[-1].ravel())


_traced_scramble = jax.jit(_scramble, static_argnums=2)


def points(nets: Nets, start: Array, count: int) -> jax.Array:
    """The digits of `count` points from `start` on, a row for each."""
    zero, near = nets.shift.dtype.type(0), max(count - 1, 1).bit_length()
    index = start + jax.lax.iota(np.uint32, count)

    def chosen(numbers: Array, bit: int) -> jax.Array:
        is_set = ((numbers >> np.uint32(bit)) & np.uint32(1)) != 0
        return jnp.where(is_set[:, None], nets.directions[bit][None], zero)

    # The upper bits of the index take at most two values, so their part is found just twice.
    bits = np.arange(near, INDEX_BITS, dtype=np.uint32)
    are_set = ((index[np.array([0, -1]), None] >> bits[None]) & np.uint32(1)) != 0
    terms = jnp.where(are_set[..., None], nets.directions[None, near:], zero)
    upper = jax.lax.reduce_xor(terms, (1,)) ^ nets.shift[None]
    is_early = (index >> np.uint32(near)) == (start >> np.uint32(near))
    digits = jnp.where(is_early[:, None], upper[:1], upper[1:])
    return functools.reduce(jnp.bitwise_xor, (chosen(index, bit) for bit in range(near)), digits)


def on_unit_interval(digits: jax.Array) -> jax.Array:
    """The middle of each point's cell, which is never 0 or 1."""
    whole, scale = _leading(digits, spare=0)
    return (whole + 0.5) * scale


def about_zero(digits: jax.Array) -> jax.Array:
    """The same on (-1, 1), where the sign holds one more digit."""
    whole, scale = _leading(digits, spare=1)
    return (whole - 0.5 / scale + 0.5) * (2 * scale)


def _leading(digits: jax.Array, spare: int) -> tuple[jax.Array, float]:
    width = 8 * digits.dtype.itemsize
    kept = np.finfo(f"float{width}").nmant + spare
    # Signed integers convert to floats in one instruction.
    whole = (digits >> digits.dtype.type(width - kept)).astype(f"int{width}")
    return whole.astype(f"float{width}"), 2.0**-kept


@functools.lru_cache(maxsize=8)
def direction_numbers(dimension: int) -> np.ndarray:
    """Joe and Kuo's, as SciPy has them, in 32 bits: a row for each bit and a column a dimension."""
    # Importing scipy.stats for its table would take longer than most runs.
    table = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as stored:
        polynomials, initial = stored["poly"][:dimension], stored["vinit"][:dimension]
    degrees, columns = np.frexp(polynomials)[1] - 1, np.arange(dimension)
    odd = np.zeros((INDEX_BITS, dimension), np.int64)
    odd[: initial.shape[1]] = initial.T
    for bit in range(INDEX_BITS):
        found = odd[np.maximum(bit - degrees, 0), columns]
        for back in range(1, min(bit, degrees.max()) + 1):
            is_term = (back <= degrees) & (polynomials >> np.maximum(degrees - back, 0) & 1 == 1)
            found = found ^ np.where(is_term, odd[bit - back] << back, 0)
        odd[bit] = np.where(bit < degrees, odd[bit], found)
    odd[:, 0] = 1
    return (odd << (31 - np.arange(INDEX_BITS))[:, None]).astype(np.uint32)
