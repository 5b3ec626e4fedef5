"""Uniform draws inside one tile of rows, from 16 random bits each.

Draws travel in pairs, one in each half of a 32-bit word; a block of the generator has four.
"""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from halfwidth._arrays.loops import while_loop
from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._resampling.steps import counts_of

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


def _row_of(bits: Array, rows: Integers) -> tuple[Array, Array]:
    """The row that 16 bits name, and whether Lemire's exact method rejects it."""
    if bits.dtype == np.uint16:  # Products wrap around by themselves, and the tile is short.
        size = int(rows)
        row = np.array(bits, np.uint32)
        row *= size
        row >>= _HALF
        return row, bits * size < 2**16 % size
    xp = namespace(bits, rows)
    # A full tile takes the low bits as they are.
    product = bits * xp.where(rows == TILE, 2**16, rows).astype(np.uint32)
    surplus = (2**16 % xp.maximum(rows, 1)).astype(np.uint32)
    return (product >> _HALF) & _ROW_BITS, (product & _LOW_HALF) < surplus


def paired_draws(stream: Stream, rows: Integers, numbers: Array, block: Array) -> list[Array]:
    """The two words of each block, with a row in each half."""
    words = stream.words(numbers, block)
    if is_full(rows):
        return [word & (_ROW_BITS * _BOTH_HALVES) for word in words]

    def marked(bits: Array) -> Array:
        row, rejected = _row_of(bits, rows)
        return namespace(row).where(rejected, _REJECTED, row)

    return [marked(word & _LOW_HALF) | (marked(word >> _HALF) << _HALF) for word in words]


def first_draws(words: list[Array], count: Array) -> list[Array]:
    """The words with all but the first `count` draws of each block pointing at zeros."""
    xp = namespace(words, count)
    return [
        xp.where(
            count > 2 * i + 1,
            word,
            xp.where(count > 2 * i, word & _LOW_HALF, _NOTHING) | (_NOTHING << _HALF),
        )
        for i, word in enumerate(words)
    ]


def as_one(words: list[Array]) -> jax.Array:
    """A block's two words as the bits of one complex number, on which no arithmetic is done.

    XLA's loops on a CPU have one output each, and would run the generator once for each word.
    """
    return jax.lax.complex(*(word.view(np.float32) for word in words))


def as_two(pair: Array) -> list[Array]:
    return [pair.real.view(np.uint32), pair.imag.view(np.uint32)]


def places_of(words: list[Array]) -> list[Array]:
    """Each draw's place in a tile that is followed by as many rows of zeros."""
    return [(half & _INDEX_BITS).view(np.int32) for word in words for half in (word, word >> _HALF)]


def rejections(words: list[Array]) -> Array:
    """The rejected draws along the last axis."""
    marks = sum((word >> _REJECTED_BIT) & _BOTH_HALVES for word in words)
    counts = namespace(words).sum(marks, axis=-1, dtype=np.uint32)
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


def single_draws(
    stream: Stream, rows: Integers, numbers: Array, blocks: Array, counts: Array
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The same draws for NumPy, which reads the halves of words as numbers in their own right.

    For each word, a (blocks, 2 * lanes) grid of places, and the rejections in each of its columns.
    """
    position = (blocks[:, None] % _BLOCKS_PER_ROUND) * PER_BLOCK
    all_wanted = position[-1, 0] + PER_BLOCK <= counts.min()
    for i, word in enumerate(stream.words(numbers, blocks[:, None])):
        bits = np.asarray(word, "<u4").view("<u2")
        wanted = (
            None if all_wanted else position + 2 * i < np.stack([counts, counts - 1], 1).ravel()
        )
        if is_full(rows):
            place, lost = bits & np.uint16(TILE - 1), np.zeros(bits.shape[1], np.intp)
        else:
            place, rejected = map(np.asarray, _row_of(bits, rows))
            cells = np.flatnonzero(rejected if wanted is None else rejected & wanted)
            place.put(cells, TILE)
            lost = np.bincount(cells % bits.shape[1], minlength=bits.shape[1])
        if wanted is not None:
            place |= ~wanted * np.uint16(TILE)
        yield place, lost


def row_counts(stream: Stream, rows: Integers, length: int, numbers: Array, draws: Array) -> Array:
    """How often each replicate takes each row of a tile that is padded to `length`."""
    xp = namespace(stream, rows, numbers, draws)

    def count(first: Integers, left: Array) -> tuple[Array, Array]:
        block = xp.arange(ceil_div(most_draws(length), PER_BLOCK), dtype=np.int32)
        words = paired_draws(stream, rows, numbers[..., None], first + block)
        words = first_draws(words, left[..., None] - block * PER_BLOCK)
        places = xp.minimum(xp.concatenate(places_of(words), axis=-1), length)
        return counts_of(places, length + 1)[..., :length], rejections(words)

    def count_on_host(first: Integers, left: Array) -> tuple[Array, Array]:
        blocks = first + np.arange(1 + int(left.max()) // PER_BLOCK, dtype=np.int32)
        places, lost = zip(*single_draws(stream, rows, numbers, blocks, left), strict=True)
        by_lane = np.minimum(np.concatenate(places), length).T.reshape(len(numbers), -1)
        return counts_of(by_lane, length + 1)[:, :length], joined_halves(lost[0] + lost[1])

    empty = xp.zeros((*numbers.shape, length), np.int32)
    return until_drawn(rows, draws, empty, count_on_host if xp is np else count)


def joined_halves(totals: Array) -> Array:
    """Each lane's total, from those of its two columns in `single_draws`."""
    return totals[::2] + totals[1::2]
