"""Uniform draws inside one tile of rows, from 16 random bits each.

Draws travel in pairs, one in each half of a 32-bit word; a block of the generator has four.
"""

import math
from collections.abc import Callable

import numpy as np

from halfwidth._arrays.loops import while_loop
from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._resampling.looping import counts_of

TILE = 4096  # Part of the definition of the draws: changing it changes every stream.
PER_BLOCK = 4

_HALF = np.uint32(16)
_LOW_HALF = np.uint32(0xFFFF)
_BOTH_HALVES = np.uint32(0x10001)
_ROW_BITS = np.uint32(TILE - 1)
_INDEX_BITS = np.uint32(2 * TILE - 1)
_NOTHING = np.uint32(TILE)  # The place of a row of zeros.
_REJECTED_BIT = np.uint32(TILE.bit_length())
_REJECTED = _NOTHING | np.uint32(1) << _REJECTED_BIT
_BLOCKS_PER_ROUND = 2**20


def most_draws(rows: int) -> int:
    """A tile of this many rows gets more draws with a probability below 1e-30."""
    return rows + 12 * math.isqrt(rows) + 64


def is_full(rows: Integers) -> bool:
    """Whether a tile is known, before the program runs, to be full."""
    return namespace(rows) is np and bool(rows == TILE)


def paired_draws(stream: Stream, rows: Integers, numbers: Array, block: Array) -> list[Array]:
    """The two words of each block. A full tile takes 12 bits; a short one Lemire's exact method."""
    words = stream.words(numbers, block)
    if is_full(rows):
        return [word & (_ROW_BITS * _BOTH_HALVES) for word in words]
    xp = namespace(rows, words)
    factor = xp.where(rows == TILE, 2**16, rows).astype(np.uint32)
    surplus = xp.asarray(2**16 % xp.maximum(rows, 1), np.uint32)

    def row(bits: Array) -> Array:
        product = bits * factor
        return _replaced((product >> _HALF) & _ROW_BITS, (product & _LOW_HALF) < surplus, _REJECTED)

    return [row(word & _LOW_HALF) | (row(word >> _HALF) << _HALF) for word in words]


def first_draws(words: list[Array], count: Array) -> list[Array]:
    """The words with all but the first `count` draws of each block pointing at zeros."""
    if namespace(count) is np and count.min() >= PER_BLOCK:
        return words
    return [
        _replaced(
            _replaced(word, count <= 2 * i + 1, word & _LOW_HALF | _NOTHING << _HALF),
            count <= 2 * i,
            _NOTHING * _BOTH_HALVES,
        )
        for i, word in enumerate(words)
    ]


def places_of(words: list[Array]) -> list[Array]:
    """Each draw's place in a tile that is followed by as many rows of zeros."""
    return [(half & _INDEX_BITS).view(np.int32) for word in words for half in (word, word >> _HALF)]


def paired_rejections(words: list[Array]) -> Array:
    """The rejected draws, counted in each half of a word. Sums of these go to `unpaired`."""
    first, second = ((word >> _REJECTED_BIT) & _BOTH_HALVES for word in words)
    return first + second


def unpaired(counts: Array) -> Array:
    return ((counts & _LOW_HALF) + (counts >> _HALF)).astype(np.int32)


def until_drawn(
    rows: Integers,
    counts: Array,
    total: Array,
    draw: Callable[[Integers, Array], tuple[Array, Array]],
) -> Array:
    """`total` plus the gains of rounds, each of which draws again for those the last rejected.

    `draw(first_block, counts)` gives a round's gain and how many draws it rejected.
    """
    if is_full(rows):
        return total + draw(0, counts)[0]

    def draw_round(state: tuple[Integers, Array, Array]) -> tuple[Integers, Array, Array]:
        first, left, total = state
        gain, rejected = draw(first, left)
        return first + _BLOCKS_PER_ROUND, rejected, total + gain

    start: tuple[Integers, Array, Array] = (np.int32(0), counts.astype(np.int32), total)
    xp = namespace(rows, counts, total)
    return while_loop(xp, lambda state: state[1].max() > 0, draw_round, start)[2]


def row_counts(stream: Stream, rows: Integers, length: int, numbers: Array, draws: Array) -> Array:
    """How often each replicate takes each row of a tile that is padded to `length`."""
    xp = namespace(stream, rows, numbers, draws)

    def count(first: Integers, left: Array) -> tuple[Array, Array]:
        most = max(1, int(left.max())) if xp is np else most_draws(length)
        block = xp.arange(ceil_div(most, PER_BLOCK), dtype=np.int32)
        words = paired_draws(stream, rows, numbers[..., None], first + block)
        words = first_draws(words, left[..., None] - block * PER_BLOCK)
        places = xp.minimum(xp.concatenate(places_of(words), axis=-1), length)
        rejected = paired_rejections(words).sum(axis=-1, dtype=np.uint32)
        return counts_of(places, length + 1)[..., :length], unpaired(rejected)

    return until_drawn(rows, draws, xp.zeros((*numbers.shape, length), np.int32), count)


def _replaced(values: Array, condition: Array, by: Array | np.uint32) -> Array:
    xp = namespace(values, condition)
    if xp is np:  # Its `where` does not vectorise.
        return values ^ (values ^ by) * condition
    return xp.where(condition, by, values)
