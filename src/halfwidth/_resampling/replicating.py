"""Drawing the replicates of a concrete call: in batches, and as many as are needed."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.summarising import PointEstimate
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, warn_caller
from halfwidth._running.cores import usable_cores
from halfwidth._running.job import Job
from halfwidth._running.sharing import shared_out
from halfwidth._running.workers import Workers
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.recognition import holds_function

FIRST_AUTO_RESAMPLES = 1000
_SECONDS_TO_JUDGE, _LONG_JOB_SECONDS = 5, 60


class Replication:
    """The replicates so far. Replicate b depends on b alone, so any prefix can be extended."""

    def __init__(
        self,
        workers: Workers,
        point: PointEstimate,
        draw: Callable[[np.ndarray], Array],
        batch_size_for: Callable[[int], int],
        threaded: bool,
        most: int,
    ) -> None:
        self.workers, self.point, self.draw = workers, point, draw
        self.batch_size_for, self._threaded = batch_size_for, threaded
        self._drawn = np.empty((most, point.width))
        self._done = 0
        self._in_order: Callable[[Iterable[np.ndarray]], Iterator[Array]]
        self._may_advise = self._trims = False

    def adopt(self, earlier: np.ndarray) -> None:
        if len(earlier) > self._done:
            self._done = min(len(earlier), len(self._drawn))
            self._drawn[: self._done] = earlier[: self._done]

    @contextlib.contextmanager
    def running(self, statistic: Statistic) -> Iterator[None]:
        """Start the threads or the processes. Only a user's function is worth a process."""
        workers, is_plain = self.workers, holds_function(statistic) and not self._threaded
        self._trims = not self._threaded or innermost(statistic).reads_own_objects
        self._may_advise = is_plain and workers.most_threads is None and usable_cores() > 1
        if not (is_plain or self._threaded):
            self._in_order = lambda batches: map(self.draw, batches)
            yield
            return
        with shared_out(workers, self.draw, self._threaded) as self._in_order:
            yield

    def first(self, count: int, job: Job) -> np.ndarray:
        """The first `count` replicates, drawing those that are missing."""
        start, started = self._done, time.monotonic()
        size = self.batch_size_for(max(count - start, 1))
        # A compiled kernel wants whole batches. A function must not see a resample too many.
        end = count if self._trims else count + size
        batches = (
            np.arange(first, min(first + size, end), dtype=np.uint32)
            for first in range(start, count, size)
        )
        for batch in self._in_order(batches):
            stop = min(self._done + len(batch), len(self._drawn))
            self._drawn[self._done : stop] = batch[: stop - self._done]
            self._done = stop
            job.record(self._drawn[:stop], min(stop, count), count)
            self._advise(time.monotonic() - started, (count - start) / (stop - start))
        return self._drawn[:count]

    def until_precise(self, mc_rtol: float, least: int, job: Job) -> Bootstrap:
        """Double the resamples until the endpoints of the default interval are steady."""
        most = len(self._drawn)
        count = min(FIRST_AUTO_RESAMPLES, most)
        while True:
            drawn = self.first(count, job)
            result = self.point.summarise(drawn)
            if count >= least and _is_precise(result, mc_rtol):
                return result
            if count == most:
                return self.point.summarise(drawn, Status.BUDGET_SPENT)
            count = min(2 * count, most)

    def _advise(self, seconds: float, times_as_much: float) -> None:
        if self._may_advise and seconds > _SECONDS_TO_JUDGE:
            self._may_advise = False
            if seconds * times_as_much > _LONG_JOB_SECONDS:
                warn_caller(
                    f"This statistic runs on one core, and will take about "
                    f"{seconds * times_as_much:,.0f} s. workers=-1 spreads it over all "
                    f"{usable_cores()}, and a statistic from halfwidth.stats is faster still.",
                    UserWarning,
                )


def _is_precise(result: Bootstrap, mc_rtol: float) -> bool:
    layout = Layout.of(result.value)
    method = None if result._errors is None else "studentized"
    width = 2 * layout.flatten(np, result._interval(0.95, method, "two-sided", None).half_width)
    errors = result.monte_carlo_error(method=method)
    worst = np.maximum(layout.flatten(np, errors.low), layout.flatten(np, errors.high))
    return not np.any(worst > mc_rtol * width)
