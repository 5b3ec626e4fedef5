"""Batches of any size from one compiled kernel, for light work on a CPU.

A call costs about as much as a million draws, so light work wants few calls with many lanes. The
kernel is compiled for the most lanes, and loops over only as many groups of them as are in use.
"""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.types import PyTree
from halfwidth._running.compiling import Kernel

GROUP, CAPACITY = 256, 4096

_MOST_CELLS, _MOST_WIDTH = 2**20, 40
_CELLS_PER_CALL = 2**26  # Under a second for any scheme, so that Ctrl-C is answered.


def most_lanes(rows: int, width: int) -> int | None:
    """For resamples of a table of this size. None if a resample is too much work for this."""
    cells = rows * width
    if cells > _MOST_CELLS or width > _MOST_WIDTH:
        return None
    return min(CAPACITY, GROUP * max(1, _CELLS_PER_CALL // (GROUP * cells)))


def run(
    run_compiled: Callable[..., PyTree],
    kernel: Kernel,
    static: Hashable,
    numbers: PyTree,
    *shared: PyTree,
) -> PyTree:
    count = len(jax.tree.leaves(numbers)[0])
    padded = jax.tree.map(lambda lane: pad_rows(lane, CAPACITY), numbers)
    groups = np.int32(ceil_div(count, GROUP))
    return run_compiled(_in_groups(kernel), static, padded, groups, *shared)[:count]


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
