"""The ordinary bootstrap of sums, one cache-sized tile of rows at a time.

Each replicate's draws are shared among the tiles by a multinomial draw, and are uniform inside
a tile. That is exactly a uniform resample, with no cache miss and 16 random bits a draw.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._random.generator import Stream
from halfwidth._resampling.looping import (
    counts_of,
    gathered_sums,
    step_depth,
    stored,
    summed_steps,
)
from halfwidth._statistics.means import Pairs

TILE = 4096  # Part of the definition of the draws: changing it changes every stream.

# Indices travel in pairs, one in each half of a 32-bit word; a block of the generator has four.
_PER_BLOCK = 4
_HALF = np.uint32(16)
_LOW_HALF = np.uint32(0xFFFF)
_BOTH_HALVES = np.uint32(0x10001)
_INDEX_BITS = np.uint32(2 * TILE - 1)
_NOTHING = np.uint32(TILE)  # A row of zeros.
_REJECTED_BIT = np.uint32(TILE.bit_length())
_REJECTED = _NOTHING | np.uint32(1) << _REJECTED_BIT
_BLOCKS_PER_ROUND = 2**20
MOST_GATHERED = 40  # With more features, counting the draws and multiplying is faster.

PairedIndices = Callable[[Any], tuple[Any, ...]]


class Form(NamedTuple):
    """A kernel's layout, and the pairs of columns whose products it sums after the columns."""

    wide: bool
    pairs: Pairs = ()


def full_tile_sums(
    form: Form, lanes: tuple[Any, Any], stream: Stream, slab: Any, first: Any, count: Any
) -> jax.Array:
    """Sums over the first `count` tiles of `slab`, which starts at tile number `first`."""
    numbers, counts = lanes

    def add_tile(tile: Any, sums: jax.Array) -> jax.Array:
        rows = jax.lax.dynamic_slice_in_dim(slab, tile * TILE, TILE)
        own, draws = stream.child(first + tile), counts[:, tile]
        if slab.shape[1] > MOST_GATHERED:
            return sums + _by_product(
                lambda *lane: _full_tile_counts(own, *lane), numbers, draws, rows
            )
        indices = _full_tile_indices(own, numbers)
        return sums + _gathered(form, _with_zeros(rows), draws, indices)[0]

    empty = jnp.zeros((len(numbers), slab.shape[1] + len(form.pairs)), slab.dtype)
    return jax.lax.fori_loop(0, count, add_tile, empty)


def short_tile_sums(
    form: Form, lanes: tuple[Any, Any], stream: Stream, tile: Any, rows: Any
) -> jax.Array:
    """Sums over the first `rows` rows of the last tile, whose own stream is given."""
    numbers, counts = lanes
    if tile.shape[1] > MOST_GATHERED:
        return _by_product(
            lambda *lane: short_tile_counts(stream, rows, len(tile), *lane), numbers, counts, tile
        )
    table = _with_zeros(tile)
    empty = jnp.zeros((len(numbers), tile.shape[1] + len(form.pairs)), tile.dtype)
    return _until_drawn(
        stream, numbers, rows, counts, empty, lambda *drawing: _gathered(form, table, *drawing)
    )


def full_tile_index(stream: Stream, number: Any, draw: Any) -> jax.Array:
    """The row that each numbered draw of one replicate takes."""
    return _unpacked(_full_tile_indices(stream, number), draw)


def short_tile_counts(stream: Stream, rows: Any, length: int, number: Any, draws: Any) -> jax.Array:
    """How often one replicate takes each row of the last tile, which is padded to `length`."""

    def count(left: Any, indices: PairedIndices) -> tuple[Any, Any]:
        draw = jnp.arange(_most_draws(length))
        index = jnp.where(draw < left, _unpacked(indices, draw), TILE)
        return counts_of(index, length, index < TILE), (index > TILE).sum(dtype=jnp.int32)

    return _until_drawn(stream, number, rows, draws, jnp.zeros(length, jnp.int32), count)


def short_tile_length(rows: int, width: int) -> int:
    """The length to pad the last tile to: one for all narrow tables, so that they compile once."""
    return bucket(rows) if width > MOST_GATHERED else TILE


def _most_draws(rows: int) -> int:
    """A tile of this many rows gets more draws with a probability below 1e-30."""
    return rows + 12 * math.isqrt(rows) + 64


def _full_tile_counts(stream: Stream, number: Any, draws: Any) -> jax.Array:
    draw = jnp.arange(_most_draws(TILE))
    return counts_of(full_tile_index(stream, number, draw), TILE, draw < draws)


def _by_product(row_counts: Callable[[Any, Any], Any], numbers: Any, draws: Any, tile: Any) -> Any:
    weights = jax.vmap(row_counts)(numbers, draws).astype(tile.dtype)
    return jnp.matmul(weights, tile, precision="highest")


def _full_tile_indices(stream: Stream, numbers: Any) -> PairedIndices:
    mask = np.uint32(TILE - 1) * _BOTH_HALVES
    return lambda block: tuple(word & mask for word in stream.words(numbers[..., None], block))


def _until_drawn(
    stream: Stream, numbers: Any, rows: Any, counts: Any, total: Any, take: Any
) -> Any:
    """Lemire's exact method on 16 bits. Each round draws again for those that the last rejected."""
    rows = jnp.asarray(rows).astype(jnp.uint32)
    surplus = (2**16 % jnp.maximum(rows, 1)).astype(jnp.int32)

    def index(bits: Any) -> Any:
        product = bits * rows
        return jnp.where(
            (product & _LOW_HALF).astype(jnp.int32) < surplus, _REJECTED, product >> _HALF
        )

    def draw_round(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        first, left, total = state

        def indices(block: Any) -> tuple[Any, ...]:
            words = stream.words(numbers[..., None], first + block)
            return tuple(
                index(word & _LOW_HALF) | (index(word >> _HALF) << _HALF) for word in words
            )

        gain, rejected = take(left, indices)
        return first + _BLOCKS_PER_ROUND, rejected, total + gain

    start = (jnp.int32(0), jnp.asarray(counts, jnp.int32), total)
    return jax.lax.while_loop(lambda state: state[1].max() > 0, draw_round, start)[2]


def _with_zeros(tile: Any) -> Any:
    """Masking indices to this padded size lets the compiler drop its bounds checks."""
    return pad_rows(jnp.asarray(tile), 2 * TILE)


def _gathered(form: Form, table: Any, counts: Any, indices: PairedIndices) -> tuple[Any, Any]:
    """Each lane's sum over its first `counts` draws, and how many of them were rejected."""
    wide, pairs = form

    def term(block: Any) -> tuple[Any, Any]:
        left = counts[:, None] - block * _PER_BLOCK
        words = [
            jnp.where(
                left > 2 * i + 1,
                word,
                jnp.where(left > 2 * i, word & _LOW_HALF, _NOTHING) | (_NOTHING << _HALF),
            )
            for i, word in enumerate(indices(block))
        ]
        words = _stored_together(wide, *words)
        rows = [(half & _INDEX_BITS).astype(jnp.int32) for w in words for half in (w, w >> _HALF)]
        rejected = sum((word >> _REJECTED_BIT) & _BOTH_HALVES for word in words)
        return gathered_sums(wide, table, rows, pairs), rejected

    width = table.shape[1] + len(pairs)
    depth = step_depth(wide, len(counts), width, most=_most_draws(TILE) // _PER_BLOCK)
    sums, rejected = summed_steps(term, ceil_div(counts.max(), _PER_BLOCK), depth)
    rejected = rejected.sum(axis=1, dtype=jnp.uint32)
    return sums, ((rejected & _LOW_HALF) + (rejected >> _HALF)).astype(jnp.int32)


def _stored_together(wide: bool, low: Any, high: Any) -> list[Any]:
    """XLA's CPU loops have one output each, and would run the generator once for each word.

    So the two words pass as the bits of one complex number, on which no arithmetic is done.
    """
    if wide:
        return [low, high]
    pair = stored(wide, jax.lax.complex(low.view(jnp.float32), high.view(jnp.float32)))
    return [pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)]


def _unpacked(indices: PairedIndices, draw: Any) -> jax.Array:
    low, high = indices((draw // _PER_BLOCK).astype(jnp.int32))
    word = jnp.where(draw % _PER_BLOCK < 2, low, high)
    return jnp.where(draw % 2 == 0, word & _LOW_HALF, word >> _HALF).astype(jnp.int32)
