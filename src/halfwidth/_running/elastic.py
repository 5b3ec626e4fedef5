"""Batches of any size from one compiled kernel, for light work on a CPU.

A call costs about as much as a million draws, so light work wants few calls with many lanes. The
kernel is compiled for the most lanes, and loops over only as many groups of them as are in use.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.types import PyTree
from halfwidth._running.runner import Kernel, Runner

GROUP = 256

_CAPACITY = 4096
_MOST_CELLS, _MOST_WIDTH = 2**20, 40
_CELLS_PER_CALL = 2**26  # Under a second for any scheme, so that Ctrl-C is answered.


@dataclasses.dataclass(frozen=True)
class Elastic:
    """`workers` on one CPU device, for which a new number of lanes compiles nothing."""

    workers: Runner
    most_lanes: int

    xp = np
    wide = False
    devices = 1

    @classmethod
    def for_table(cls, workers: Runner, rows: int, width: int) -> "Elastic | None":
        """None if a replicate is too much work for this."""
        cells = rows * width
        if cells > _MOST_CELLS or width > _MOST_WIDTH:
            return None
        groups = max(1, _CELLS_PER_CALL // (GROUP * cells))
        return cls(workers, min(_CAPACITY, GROUP * groups))

    @property
    def batch_bytes(self) -> int:
        return self.workers.batch_bytes

    @property
    def resident_bytes(self) -> float:
        return self.workers.resident_bytes

    @property
    def resamples(self) -> int | None:
        return self.workers.resamples

    @property
    def most_threads(self) -> int | None:
        return self.workers.most_threads

    def place(self, tree: PyTree) -> PyTree:
        return self.workers.place(tree)

    def in_order(self, task: Callable[..., PyTree], items: PyTree) -> PyTree:
        return self.workers.in_order(task, items)

    def is_small(self, cost: float) -> bool:
        return self.workers.is_small(cost)

    def for_part(self, share: float) -> Self:
        return dataclasses.replace(self, workers=self.workers.for_part(share))

    def elastic(self, rows: int, width: int) -> Self:
        return self

    def run(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        count = len(jax.tree.leaves(numbers)[0])
        if count > _CAPACITY:
            return self.workers.run(kernel, static, numbers, *shared)
        padded = jax.tree.map(lambda lane: pad_rows(lane, _CAPACITY), numbers)
        results = self.workers.run(
            _in_groups(kernel), static, padded, np.int32(ceil_div(count, GROUP)), *shared
        )
        return results[:count]

    launch = run


def even_batch(count: int, threads: int, most: int) -> int:
    """A batch size, in whole groups, that shares `count` evenly among the threads."""
    rounds = ceil_div(count, threads * most)
    return GROUP * ceil_div(count, GROUP * threads * rounds)


@functools.cache
def _in_groups(kernel: Kernel) -> Kernel:
    def grouped(static: Hashable, numbers: PyTree, groups: jax.Array, *shared: PyTree) -> jax.Array:
        numbers = jax.tree.map(lambda lane: lane.reshape(-1, GROUP, *lane.shape[1:]), numbers)

        @jax.jit  # Traced once for both uses.
        def of_group(group: jax.Array) -> jax.Array:
            own = jax.tree.map(
                lambda lane: jax.lax.dynamic_index_in_dim(lane, group, 0, False), numbers
            )
            return kernel(static, own, *shared)

        def fill(group: jax.Array, results: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_index_in_dim(results, of_group(group), group, 0)

        like, most = jax.eval_shape(of_group, groups), len(jax.tree.leaves(numbers)[0])
        empty = jnp.zeros((most, *like.shape), like.dtype)
        results = jax.lax.fori_loop(np.int32(0), groups, fill, empty)
        return results.reshape(most * GROUP, *like.shape[1:])

    grouped.__name__ = kernel.__name__
    vars(grouped).update(vars(kernel))
    return grouped
