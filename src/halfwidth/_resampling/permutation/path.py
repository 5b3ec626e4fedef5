"""What a way of computing the null distribution offers to the test."""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._results.components import Layout
from halfwidth._running.runner import Runner

Mapper = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]


class NullPath(abc.ABC):
    """Everything is flat: components run along a last axis.

    Attributes:
        value: the statistic on the data.
        dtype: the precision in which it is computed.
        lanes: how many arrangements each device should get in one call of `draw`.
        compiled: whether another number of them would compile `draw` again.
    """

    runner: Runner
    layout: Layout
    value: Array
    dtype: np.dtype
    lanes: int
    compiled: bool

    @abc.abstractmethod
    def draw(self, numbers: Array) -> Array:
        """The replicates with these uint32 numbers."""

    def batches(self, start: int, stop: int, most: int) -> Iterator[np.ndarray]:
        """The numbers from `start` to `stop`, or beyond it, but always below `most`."""
        size = self.lanes * (self.runner.devices if self.compiled else 1)
        for first in range(start, stop, size):
            last = first + size if self.compiled else min(first + size, stop)
            yield np.minimum(np.arange(first, last), most - 1).astype(np.uint32)

    @contextlib.contextmanager
    def mapping(self, workers: int | None) -> Iterator[Mapper]:
        """`draw` for many batches, in order."""
        yield functools.partial(self.runner.in_order, self.draw)
