"""Batches of any size from one compiled kernel, for light work on a CPU.

A call costs about as much as a million draws, so light work wants few calls with many lanes. The
kernel is compiled for the most lanes, and loops over only as many groups of them as are in use.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows

GROUP = 256

_MOST_CELLS, _MOST_WIDTH = 2**20, 40
_CELLS_PER_CALL = 2**26  # Under a second for any scheme, so that Ctrl-C is answered.
_FEW_ROWS = 2**12


@dataclasses.dataclass(frozen=True)
class Elastic:
    """`workers` on one CPU device, for which a new number of lanes compiles nothing."""

    workers: Any
    capacity: int
    most_lanes: int

    xp = np
    wide = False
    devices = 1

    @classmethod
    def for_table(cls, workers: Any, rows: int, width: int) -> "Elastic | None":
        """None if a replicate is too much work for this."""
        cells = rows * width
        if cells > _MOST_CELLS or width > _MOST_WIDTH:
            return None
        capacity = 8192 if rows <= _FEW_ROWS else 2048
        groups = max(1, _CELLS_PER_CALL // (GROUP * cells))
        return cls(workers, capacity, min(capacity, GROUP * groups))

    @property
    def batch_bytes(self) -> int:
        return self.workers.batch_bytes

    def place(self, tree: Any) -> Any:
        return self.workers.place(tree)

    def in_order(self, task: Any, items: Any) -> Any:
        return self.workers.in_order(task, items)

    def is_small(self, cost: float) -> bool:
        return self.workers.is_small(cost)

    def elastic(self, rows: int, width: int) -> "Elastic":
        return self

    def run(self, kernel: Any, static: Hashable, numbers: Any, *shared: Any) -> Any:
        count = len(jax.tree.leaves(numbers)[0])
        if count > self.capacity:
            return self.workers.run(kernel, static, numbers, *shared)
        padded = jax.tree.map(lambda lane: pad_rows(lane, self.capacity), numbers)
        results = self.workers.run(
            _in_groups(kernel), static, padded, np.int32(ceil_div(count, GROUP)), *shared
        )
        return results[:count]


def even_batch(count: int, threads: int, most: int) -> int:
    """A batch size, in whole groups, that shares `count` evenly among the threads."""
    rounds = ceil_div(count, threads * most)
    return GROUP * ceil_div(count, GROUP * threads * rounds)


@functools.cache
def _in_groups(kernel: Callable[..., Any]) -> Callable[..., Any]:
    def grouped(static: Hashable, numbers: Any, groups: Any, *shared: Any) -> Any:
        numbers = jax.tree.map(lambda lane: lane.reshape(-1, GROUP, *lane.shape[1:]), numbers)

        @jax.jit  # Traced once for both uses.
        def of_group(group: Any) -> Any:
            return kernel(static, jax.tree.map(lambda lane: lane[group], numbers), *shared)

        def fill(group: Any, results: Any) -> Any:
            return results.at[group].set(of_group(group))

        like, most = jax.eval_shape(of_group, groups), len(jax.tree.leaves(numbers)[0])
        empty = jnp.zeros((most, *like.shape), like.dtype)
        results = jax.lax.fori_loop(np.int32(0), groups, fill, empty)
        return results.reshape(most * GROUP, *like.shape[1:])

    grouped.__name__ = kernel.__name__
    return grouped
