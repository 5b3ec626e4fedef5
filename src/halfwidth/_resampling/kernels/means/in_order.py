"""The sums of one tile's draws, added in the order in which they are drawn.

NumPy and XLA then give the same bits. The draws are those of `tiles`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace, unfused
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._resampling import steps
from halfwidth._resampling.kernels.means import tile_draws
from halfwidth._resampling.kernels.means.tile_draws import PER_BLOCK
from halfwidth._running.compiling import quick_to_compile
from halfwidth._running.repeats import same_bits_compiled

_DEPTH = 2  # The blocks in one step of the compiled loop.


@same_bits_compiled
@quick_to_compile
def sums_in_order(
    _: None, lanes: tuple[Array, Array], stream: Stream, columns: Array, rows: Integers
) -> Array:
    """For each lane's number and count of draws. `columns` is (width, 2 * TILE), padded with 0."""
    return lane_sums(stream, *lanes, columns, rows, lambda places: places)


def lane_sums(
    stream: Stream,
    numbers: Array,
    counts: Array,
    columns: Array,
    rows: Integers,
    index_of: Callable[[Array], Array],
) -> Array:
    """Each lane may have its own stream. `index_of` finds a place of its tile in `columns`."""
    xp = namespace(numbers)
    one_round = _round_on_host if xp is np else _round

    def draw(first_block: Integers, left: Array) -> tuple[Array, Array]:
        return one_round(stream, rows, numbers, first_block, left, columns, index_of)

    empty = xp.zeros((len(columns), len(numbers)), columns.dtype)
    return tile_draws.until_drawn(rows, counts, empty, draw).T


def _round(
    stream: Stream,
    rows: Integers,
    numbers: Array,
    first_block: Integers,
    counts: Array,
    columns: Array,
    index_of: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The low halves of a block's two words add to one total, and the high halves to another."""

    def step(number: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        totals, rejected = state
        blocks = number * _DEPTH + jnp.arange(_DEPTH, dtype=np.int32)[:, None]
        words = tile_draws.paired_draws(stream, rows, numbers, first_block + blocks)
        words = tile_draws.first_draws(words, counts - blocks * PER_BLOCK)
        pair = unfused(tile_draws.as_one(words))
        for depth in range(_DEPTH):
            words = tile_draws.as_two(pair[depth])
            at = [index_of(places) for places in tile_draws.places_of(words)]
            gains = (
                steps.rows_at(column, at[half]) + steps.rows_at(column, at[half + 2])
                for column in columns
                for half in (0, 1)
            )
            totals = list(map(jnp.add, totals, gains))
            rejected += tile_draws.rejections([word[:, None] for word in words])
        return totals, rejected

    zeros: list[Array] = [jnp.zeros(len(numbers), columns.dtype)] * (2 * len(columns))
    start: tuple[list[Array], Array] = zeros, jnp.zeros(len(numbers), np.int32)
    count = ceil_div(counts.max(), _DEPTH * PER_BLOCK)
    totals, rejected = jax.lax.fori_loop(np.int32(0), count, step, start)
    return jnp.stack(totals[::2]) + jnp.stack(totals[1::2]), rejected


def _round_on_host(
    stream: Stream,
    rows: Integers,
    numbers: Array,
    first_block: Integers,
    counts: Array,
    columns: Array,
    index_of: Callable[[Array], Array],
) -> tuple[Array, Array]:
    totals, rejected = np.zeros((len(columns), 2 * len(numbers))), np.zeros(2 * len(numbers), int)
    blocks = first_block + np.arange(ceil_div(int(counts.max()), PER_BLOCK), dtype=np.int32)
    depth = steps.step_depth(False, numbers, len(columns), len(blocks))
    for start in range(0, len(blocks), depth):
        own = blocks[start : start + depth]
        places, lost = zip(
            *tile_draws.single_draws(stream, rows, numbers, own, counts), strict=True
        )
        first, second = (index_of(grid).astype(np.intp, copy=False) for grid in places)
        for column, total in zip(columns, totals, strict=True):
            gains = np.asarray(steps.rows_at(column, first))
            gains += steps.rows_at(column, second)
            gains[0] += total
            gains.sum(axis=0, out=total)  # NumPy adds whole rows, one after another.
        rejected += lost[0] + lost[1]
    return tile_draws.joined_halves(totals.T).T, tile_draws.joined_halves(rejected)
