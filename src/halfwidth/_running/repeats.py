"""Compiling a small kernel once a process has run it for about as long as compiling takes.

Only a kernel whose program gives NumPy's own bits is compiled in this way, so no result depends
on what the process did before.
"""

import collections
import time
from collections.abc import Hashable

import jax
import numpy as np

from halfwidth._arrays.tracing import jax_config
from halfwidth._arrays.types import PyTree
from halfwidth._running import elastic
from halfwidth._running.batching import Batching
from halfwidth._running.compiling import Kernel, Marked
from halfwidth._running.workers import Workers

COMPILING_SECONDS = 0.5
# XLA flushes subnormal numbers to zero. No sum of numbers of this size or more is subnormal.
_LEAST_SAFE = 2.0**-960

_spent = collections.defaultdict[Hashable, float](float)  # In NumPy, by kernel and shapes.


def same_bits_compiled(kernel: Marked) -> Marked:
    """Mark a kernel whose only arithmetic on floats is adding them in a fixed order."""
    vars(kernel)["has_same_bits"] = True
    return kernel


def run(
    workers: Workers, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree
) -> PyTree:
    """A kernel of a small job. Time spent in this job counts only for later ones."""
    is_one_cpu = workers.mesh is None and not workers.wide
    if not (hasattr(kernel, "has_same_bits") and is_one_cpu and jax_config.jax_enable_x64):
        return kernel(static, numbers, *shared)
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)]
    form = kernel, static, *(array.shape for array in arrays)
    if _spent[form] >= COMPILING_SECONDS and not any(map(_has_tiny_numbers, arrays)):
        return _on_all_threads(workers, kernel, static, numbers, *shared)
    started = time.perf_counter()
    results = kernel(static, numbers, *shared)
    workers.on_leaving(_count, form, time.perf_counter() - started)
    return results


def _count(form: Hashable, seconds: float) -> None:
    _spent[form] += seconds


def _has_tiny_numbers(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and bool(array[abs(array) < _LEAST_SAFE].any())


def _on_all_threads(
    workers: Workers, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree
) -> PyTree:
    """The job keeps its batches, which the arithmetic around the kernel might notice."""
    count = len(jax.tree.leaves(numbers)[0])
    size = Batching(elastic.CAPACITY, elastic.GROUP).even_size(count, workers.threads)

    def of_part(start: int) -> PyTree:
        part = jax.tree.map(lambda lanes: lanes[start : start + size], numbers)
        return elastic.run(workers.run, kernel, static, part, *shared)

    return np.concatenate(list(workers.in_order(of_part, range(0, count, size))))
