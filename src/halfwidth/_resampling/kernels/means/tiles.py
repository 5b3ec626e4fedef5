"""The ordinary bootstrap of sums, one cache-sized tile of rows at a time.

Each replicate's draws are shared among the tiles by a multinomial draw, and are uniform inside
a tile. That is exactly a uniform resample, with no cache miss and 16 random bits a draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.loops import counted_loop, rows_from
from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace, unfused
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._resampling import steps
from halfwidth._resampling.kernels.means import tile_draws
from halfwidth._resampling.kernels.means.tile_draws import PER_BLOCK
from halfwidth._resampling.kernels.means.tile_draws import TILE as TILE
from halfwidth._running.batching import Batching
from halfwidth._running.compiling import quick_to_compile
from halfwidth._statistics.means import Pairs

# With more features, counting the draws and multiplying is faster than gathering rows.
MOST_GATHERED, MOST_GATHERED_ON_HOST = 40, 8

_COUNTS_IN_CACHE = 2**17


class SlabShape(NamedTuple):
    """A kernel's layout, and the pairs of columns whose products it sums after the columns."""

    wide: bool
    gathers: bool
    pairs: Pairs = ()


@quick_to_compile
def tile_sums(
    form: SlabShape,
    lanes: tuple[Array, Array],
    streams: Array,
    slab: Array,
    rows: Integers,
) -> Array:
    """Sums over the first `rows` rows of `slab`, given a row of `streams` for each tile."""
    numbers, counts = lanes
    xp, length = namespace(lanes), min(TILE, len(slab))

    def add_tile(tile: Integers, sums: Array) -> Array:
        table, used = rows_from(slab, tile * length, length), xp.minimum(rows - tile * TILE, TILE)
        own, draws = (
            Stream(*rows_from(streams, tile, 1)[0]),
            rows_from(counts, tile, 1, axis=1)[:, 0],
        )
        if not form.gathers:
            return sums + _by_product(own, table, used, numbers, draws)
        # Masking places to this padded size lets the compiler drop its bounds checks.
        table = pad_rows(table, 2 * TILE)
        return tile_draws.until_drawn(
            used, draws, sums, lambda *round: _gathered(form, own, table, used, numbers, *round)
        )

    empty = xp.zeros((len(numbers), slab.shape[1] + len(form.pairs)), slab.dtype)
    return counted_loop(xp, ceil_div(rows, TILE), add_tile, empty)


def only_tile_length(rows: int) -> int:
    """The length to pad a wide table of one tile to, whose every row costs a product."""
    return min(TILE, bucket(rows))


def _by_product(stream: Stream, tile: Array, rows: Integers, numbers: Array, draws: Array) -> Array:
    def sums(lanes: tuple[Array, Array]) -> Array:
        weights = tile_draws.row_counts(stream, rows, len(tile), *lanes).astype(tile.dtype)
        return weights @ tile if on_host else jnp.matmul(weights, tile, precision="highest")

    if on_host := namespace(numbers) is np:
        tile = tile[: int(rows)]
        in_cache = Batching(_COUNTS_IN_CACHE // len(tile))
        return in_cache.map(lambda at: sums((numbers[at], draws[at])), np.arange(len(numbers)))
    return sums((numbers, draws))


def _gathered(
    form: SlabShape,
    stream: Stream,
    table: Array,
    rows: Integers,
    numbers: Array,
    first_block: Integers,
    counts: Array,
) -> tuple[Array, Array]:
    """Each lane's sum over its first `counts` draws, and how many of them were rejected."""

    def term(blocks: Array) -> tuple[Array, Array]:
        def words_for(rows: Integers) -> list[Array]:
            words = tile_draws.paired_draws(stream, rows, numbers[:, None], first_block + blocks)
            return tile_draws.first_draws(words, counts[:, None] - blocks * PER_BLOCK)

        if form.wide:
            words = words_for(rows)
            rejected = tile_draws.rejections(words)
        else:
            words, rejected = _stored_words(words_for, rows)
        places = tile_draws.places_of(words)
        return steps.gathered_sums(form.wide, table, places, form.pairs), rejected

    width, most = table.shape[1] + len(form.pairs), tile_draws.most_draws(TILE) // PER_BLOCK
    depth, blocks = (
        steps.step_depth(form.wide, numbers, width, most),
        ceil_div(counts.max(), PER_BLOCK),
    )
    return steps.summed_steps(jnp, term, blocks, depth)


def _stored_words(
    words_for: Callable[[Integers], list[Array]], rows: Integers
) -> tuple[list[Array], Array]:
    """On a CPU, a step's words made apart from the gather, and its rejections."""

    def in_full_tile() -> tuple[Array, Array]:
        pair = tile_draws.as_one(words_for(TILE))
        return pair, jnp.zeros(len(pair), np.int32)

    def in_short_tile() -> tuple[Array, Array]:
        pair = unfused(tile_draws.as_one(words_for(rows)))
        return pair, tile_draws.rejections(tile_draws.as_two(pair))

    pair, rejected = jax.lax.cond(rows == TILE, in_full_tile, in_short_tile)
    return tile_draws.as_two(pair), rejected
