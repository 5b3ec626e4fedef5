"""Multinomial counts for any run of cells, by halving the cells with binomial draws.

A node of the tree has a stream of its own, so a run's counts do not depend on which other
runs are asked for, and cost no more than the run and the path down to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.binomial import binomial
from halfwidth._random.generator import Stream

_DRAWS_IN_CACHE = 2**15


class EvenCells(NamedTuple):
    """`rows` rows in cells of `size`; the last may be short."""

    rows: Integers
    size: Integers

    def cell_count(self) -> Integers:
        return ceil_div(self.rows, self.size)

    def rows_before(self, cell: Array) -> Array:
        return namespace(self, cell).minimum(cell * self.size, self.rows)


class ListedCells(NamedTuple):
    """`used` cells, with `starts[i]` rows before cell i, and all rows before cell `used`."""

    starts: Array
    used: Integers

    def cell_count(self) -> Integers:
        return self.used

    def rows_before(self, cell: Array) -> Array:
        xp = namespace(self, cell)
        return xp.asarray(self.starts)[xp.minimum(cell, self.used)]


class _Tree(NamedTuple):
    """Level 0 holds the cells, and node i of a level holds nodes 2i and 2i + 1 of the next."""

    stream: Stream
    numbers: Array
    cells: EvenCells | ListedCells

    def left_counts(self, level: Integers, node: Array, trials: Array) -> Array:
        """How many of the `trials` of each node, in a column, go to its first half."""
        start, middle, stop = (
            self.cells.rows_before((2 * node + i) << (level - 1)) for i in range(3)
        )
        own = self.stream.child(level, node)
        return binomial(own, self.numbers, trials, middle - start, stop - start)


def cell_counts(
    static: tuple[int, bool],
    numbers: Array,
    stream: Stream,
    draws: Integers,
    cells: EvenCells | ListedCells,
    first: Integers,
    count: Integers,
) -> Array:
    """How many of `draws` uniform rows fall in each of `count` cells from `first` on.

    `static` is the capacity of the (replicates, capacity) result, and whether the layout is wide.
    With no traced argument the counts are drawn in NumPy.
    """
    tree = _Tree(stream, numbers, cells)
    if namespace(tree, draws, first, count) is not np:
        return _descend_in_fixed_shapes(*static, tree, draws, first, count)
    counts = np.zeros((len(numbers), static[0]), np.int32)
    counts[:, :count] = _descend(
        jax.tree.map(np.asarray, tree), int(draws), int(first), int(count)
    ).T
    return counts


def _descend(tree: _Tree, draws: int, first: int, count: int) -> Array:
    nodes: Array = np.full((1, len(tree.numbers)), draws, np.int64)
    at_once = max(1, _DRAWS_IN_CACHE // len(tree.numbers))
    for level in range((int(tree.cells.cell_count()) - 1).bit_length(), 0, -1):
        node = (first >> level) + np.arange(len(nodes))[:, None]
        parts = (slice(start, start + at_once) for start in range(0, len(nodes), at_once))
        lefts = np.concatenate([tree.left_counts(level, node[part], nodes[part]) for part in parts])
        lowest, highest = first >> (level - 1), (first + count - 1) >> (level - 1)
        nodes = _children(lefts, nodes)[lowest & 1 :][: highest - lowest + 1]
    return nodes


def _descend_in_fixed_shapes(
    capacity: int, wide: bool, tree: _Tree, draws: Integers, first: Integers, count: Integers
) -> jax.Array:
    lanes = len(tree.numbers)
    at_once = min(max(1, (2**18 if wide else 2**9) // lanes), capacity // 2 + 1)
    parents = ceil_div(capacity // 2 + 1, at_once) * at_once
    last = first + count - 1
    levels = 32 - jax.lax.clz(jnp.int32(jnp.maximum(tree.cells.cell_count(), 1) - 1)).astype(int)

    def split_level(done: jax.Array, nodes: jax.Array) -> jax.Array:
        level = levels - done
        lowest, highest = first >> level, last >> level

        def split(step: jax.Array, lefts: jax.Array) -> jax.Array:
            wanted = (lowest + step * at_once + jnp.arange(at_once))[:, None]
            node = jnp.minimum(wanted, highest)
            trials = jax.lax.dynamic_slice_in_dim(nodes, step * at_once, at_once)
            left = tree.left_counts(level, node, jnp.where(wanted == node, trials, 0))
            return jax.lax.dynamic_update_slice_in_dim(lefts, left, step * at_once, 0)

        steps = ceil_div(highest - lowest + 1, at_once)
        lefts = jax.lax.fori_loop(0, steps, split, jnp.zeros((parents, lanes), int))
        skipped = (first >> (level - 1)) & 1
        return jax.lax.dynamic_slice_in_dim(_children(lefts, nodes[:parents]), skipped, len(nodes))

    root = pad_rows(jnp.full((1, lanes), draws, int), max(capacity, parents))
    leaves = jax.lax.fori_loop(0, levels, split_level, root)[:capacity]
    return jnp.where(jnp.arange(capacity) < count, leaves.T, 0).astype(jnp.int32)


def _children(lefts: Array, parents: Array) -> Array:
    halves = namespace(lefts).stack([lefts, parents - lefts], axis=1)
    return halves.reshape(2 * len(parents), -1)
