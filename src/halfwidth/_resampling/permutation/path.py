"""What a way of computing the null distribution offers to the test."""

from collections.abc import Callable, Iterator

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._results.components import Layout
from halfwidth._running.runner import Runner


class NullPath:
    """Everything is flat: components run along a last axis.

    Attributes:
        value: the statistic on the data.
        dtype: the precision in which it is computed.
        names: the components' names, if the statistic's result had labels.
        draw: from the uint32 numbers of arrangements to their replicates.
        lanes: how many numbers each device should get in one call of `draw`.
        compiled: whether another count of them would compile `draw` again.
        threaded: whether `draw` suits threads, and not processes.
        evaluator: the one that `draw` uses, if any.
    """

    runner: Runner
    layout: Layout
    value: Array
    dtype: np.dtype
    names: tuple[str, ...] | None = None
    draw: Callable[[Array], Array]
    lanes: int
    compiled: bool
    threaded: bool = True
    evaluator: Evaluator | None = None

    def batches(self, start: int, stop: int, most: int) -> Iterator[np.ndarray]:
        """The numbers from `start` to `stop`, or beyond it, but always below `most`."""
        size = self.lanes * self.runner.devices
        for first in range(start, stop, size):
            last = first + size if self.compiled else min(first + size, stop)
            yield np.minimum(np.arange(first, last), most - 1).astype(np.uint32)
