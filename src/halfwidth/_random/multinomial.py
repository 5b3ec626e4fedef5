"""Multinomial counts for any run of cells, by halving the cells with binomial draws.

A node of the tree has a stream of its own, so a run's counts do not depend on which other
runs are asked for, and cost no more than the run and the path down to it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._random.binomial import binomial
from halfwidth._random.generator import Stream


class EvenCells(NamedTuple):
    """`rows` rows in cells of `size`; the last may be short."""

    rows: Any
    size: Any

    def cell_count(self) -> Any:
        return ceil_div(self.rows, self.size)

    def rows_before(self, cell: Any) -> Any:
        return jnp.minimum(cell * self.size, self.rows)


class ListedCells(NamedTuple):
    """`used` cells, with `starts[i]` rows before cell i, and all rows before cell `used`."""

    starts: Any
    used: Any

    def cell_count(self) -> Any:
        return self.used

    def rows_before(self, cell: Any) -> Any:
        return self.starts[jnp.minimum(cell, self.used)]


def cell_counts(
    static: tuple[int, bool],
    numbers: Any,
    stream: Stream,
    draws: Any,
    cells: EvenCells | ListedCells,
    first: Any,
    count: Any,
) -> jax.Array:
    """How many of `draws` uniform rows fall in each of `count` cells from `first` on.

    `static` is the capacity of the (replicates, capacity) result, and whether the layout is wide.
    """
    capacity, wide = static
    at_once = min(max(1, (2**18 if wide else 2**9) // len(numbers)), capacity // 2 + 1)
    parents = ceil_div(capacity // 2 + 1, at_once) * at_once
    last = first + count - 1
    levels = 32 - jax.lax.clz(jnp.int32(jnp.maximum(cells.cell_count(), 1) - 1)).astype(int)

    def split_level(done: Any, nodes: jax.Array) -> jax.Array:
        level = levels - done
        lowest, highest = first >> level, last >> level

        def split(step: Any, lefts: jax.Array) -> jax.Array:
            wanted = (lowest + step * at_once + jnp.arange(at_once))[:, None]
            node = jnp.minimum(wanted, highest)
            start, middle, stop = (
                cells.rows_before((2 * node + i) << (level - 1)) for i in range(3)
            )
            trials = jax.lax.dynamic_slice_in_dim(nodes, step * at_once, at_once)
            trials = jnp.where(wanted == node, trials, 0)
            left = binomial(
                stream.child(level, node), numbers, trials, middle - start, stop - start
            )
            return jax.lax.dynamic_update_slice_in_dim(lefts, left, step * at_once, 0)

        steps = ceil_div(highest - lowest + 1, at_once)
        lefts = jax.lax.fori_loop(0, steps, split, jnp.zeros((parents, len(numbers)), int))
        children = jnp.stack([lefts, nodes[:parents] - lefts], axis=1).reshape(2 * parents, -1)
        skipped = (first >> (level - 1)) & 1
        return jax.lax.dynamic_slice_in_dim(children, skipped, len(nodes))

    root = pad_rows(jnp.full((1, len(numbers)), draws, int), max(capacity, parents))
    leaves = jax.lax.fori_loop(0, levels, split_level, root)[:capacity]
    return jnp.where(jnp.arange(capacity) < count, leaves.T, 0).astype(jnp.int32)
