"""Running kernels in NumPy, for jobs that would end before XLA had compiled them."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Self

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import PyTree
from halfwidth._running.runner import Kernel, Runner

_MOST_BATCH = 2**14
_MOST_LANES_IN_A_KERNEL = 2**12
_MOST_BATCH_CELLS = 2**21


@dataclasses.dataclass(frozen=True)
class Host:
    """A runner that compiles nothing, for kernels written over `xp`.

    It has one thread: NumPy's steps are so short that more would only queue for the interpreter.
    """

    resamples: int

    xp = np
    wide = False
    devices = 1
    most_lanes = None
    most_threads = 1
    batch_bytes = 2**26
    resident_bytes = 2 * batch_bytes

    def lanes(self, width: int) -> int:
        """A batch size that divides the job evenly, with `width` numbers for each replicate."""
        most = max(1, min(_MOST_BATCH, _MOST_BATCH_CELLS // width))
        return math.ceil(self.resamples / ceil_div(self.resamples, most))

    def is_small(self, cost: float) -> bool:
        return True

    def for_part(self, share: float) -> Self:
        return self

    def elastic(self, rows: int, width: int) -> Self:
        return self

    def place(self, tree: PyTree) -> PyTree:
        """Tables are read a column at a time."""
        return jax.tree.map(lambda x: np.asfortranarray(x) if np.ndim(x) == 2 else x, tree)

    def run(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        return by_lanes(
            lambda part: kernel(static, part, *shared), numbers, _MOST_LANES_IN_A_KERNEL
        )

    launch = run

    def in_order(self, task: Callable[..., PyTree], items: Iterable[PyTree]) -> Iterator[PyTree]:
        return map(task, items)


def host_if_small(runner: Runner, cost: float) -> Runner:
    """`cost` is as for `Runner.is_small`."""
    return Host(runner.resamples) if runner.resamples and runner.is_small(cost) else runner


def by_lanes(function: Callable[[PyTree], PyTree], lanes: PyTree, most: int) -> np.ndarray:
    """`function` of even runs of at most `most` lanes, with the results joined."""
    arrays, structure = jax.tree.flatten(lanes)
    count = len(arrays[0])
    step = ceil_div(count, ceil_div(count, most))
    parts = ([array[at : at + step] for array in arrays] for at in range(0, count, step))
    return np.concatenate([function(jax.tree.unflatten(structure, part)) for part in parts])
