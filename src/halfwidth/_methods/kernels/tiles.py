"""The ordinary bootstrap of sums, one cache-sized tile of rows at a time.

Each replicate's draws are shared among the tiles by a multinomial draw, and are uniform inside
a tile. That is exactly a uniform resample, with no cache miss and 16 random bits a draw.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._methods.kernels.looping import rows_at, step_depth, stored, summed_steps
from halfwidth._numerics.generator import Stream, scale
from halfwidth._numerics.padding import ceil_div, pad_rows

TILE = 4096  # Part of the definition of the draws: changing it changes every stream.

_LOW_HALF = np.uint32(0xFFFF)
_BOTH_HALVES = np.uint32(0x10001)
_HALF = np.uint32(16)

# Indices travel in pairs, one in each half of a 32-bit word.
PairedIndices = Callable[[Any], tuple[Any, ...]]


def full_tile_indices(stream: Stream, numbers: Any) -> PairedIndices:
    """Four indices from each block of the generator."""
    mask = np.uint32(TILE - 1) * _BOTH_HALVES
    return lambda block: tuple(word & mask for word in stream.words(numbers, block))


def short_tile_indices(stream: Stream, numbers: Any, rows: Any) -> PairedIndices:
    """Two indices from each block: the first two digits of its fraction in base `rows`."""

    def indices(block: Any) -> tuple[Any, ...]:
        first, rest = scale(stream.words(numbers, block), rows)
        return (first | (scale(rest, rows)[0] << _HALF),)

    return indices


def full_tile_sums(
    wide: bool, lanes: tuple[Any, Any], stream: Stream, slab: Any, first: Any, count: Any
) -> jax.Array:
    """Sums over the first `count` tiles of `slab`, which starts at tile number `first`."""
    numbers, counts = lanes

    def add_tile(tile: Any, sums: jax.Array) -> jax.Array:
        rows = jax.lax.dynamic_slice_in_dim(slab, tile * TILE, TILE)
        indices = full_tile_indices(stream.child(first + tile), numbers)
        return sums + _tile_sums(wide, rows, counts[:, tile], indices, per_block=4)

    return jax.lax.fori_loop(
        0, count, add_tile, jnp.zeros((len(numbers), slab.shape[1]), slab.dtype)
    )


def short_tile_sums(
    wide: bool, lanes: tuple[Any, Any], stream: Stream, tile: Any, rows: Any
) -> jax.Array:
    """Sums over the first `rows` rows of the last tile, whose own stream is given."""
    numbers, counts = lanes
    return _tile_sums(wide, tile, counts, short_tile_indices(stream, numbers, rows), per_block=2)


def _tile_sums(wide: bool, tile: Any, counts: Any, indices: PairedIndices, per_block: int) -> Any:
    # A lane that has all its draws reads the zero row at TILE. Masking indices to the padded
    # size lets the compiler drop its bounds checks.
    table = pad_rows(jnp.asarray(tile), 2 * TILE)
    nothing = np.uint32(TILE)

    def term(block: Any) -> jax.Array:
        left = counts - block * per_block
        words = [
            jnp.where(
                left > 2 * i + 1,
                word,
                jnp.where(left > 2 * i, word & _LOW_HALF, nothing) | (nothing << _HALF),
            )
            for i, word in enumerate(indices(block))
        ]
        halves = [
            (word >> shift) & np.uint32(2 * TILE - 1)
            for word in _stored_together(wide, words)
            for shift in (np.uint32(0), _HALF)
        ]
        rows = [rows_at(table, half.astype(jnp.int32)) for half in halves]
        return rows[0] + rows[1] if len(rows) == 2 else (rows[0] + rows[1]) + (rows[2] + rows[3])

    depth = step_depth(wide, len(counts), table.shape[1], most=(TILE + TILE // 8) // per_block)
    return summed_steps(wide, term, ceil_div(counts.max(), per_block), depth)


def _stored_together(wide: bool, words: list[Any]) -> list[Any]:
    """XLA's CPU loops have one output each, and would run the generator once for each word.

    So two words pass as the bits of one complex number, on which no arithmetic is done.
    """
    if wide or len(words) == 1:
        return stored(wide, words)
    pair = stored(wide, jax.lax.complex(*(word.view(jnp.float32) for word in words)))
    return [pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)]
