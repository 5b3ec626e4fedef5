"""Drawing the replicates of a concrete call: in batches, resumably, and as many as are needed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.summarising import PointEstimate
from halfwidth._results.components import Layout
from halfwidth._results.status import Status
from halfwidth._running.job import Job

FIRST_AUTO_RESAMPLES = 1000

Draw = Callable[[np.ndarray], np.ndarray]


class Replication:
    """The replicates so far. Replicate b depends on b alone, so any prefix can be extended."""

    def __init__(
        self,
        draw: Draw,
        batch_size_for: Callable[[int], int],
        mapper: Callable[..., Iterator[Any]],
        most: int,
        width: int,
    ) -> None:
        self._draw, self._batch_size_for, self._mapper = draw, batch_size_for, mapper
        self._drawn = np.empty((most, width))
        self._done = 0

    def adopt(self, earlier: np.ndarray) -> None:
        if len(earlier) > self._done:
            self._done = min(len(earlier), len(self._drawn))
            self._drawn[: self._done] = earlier[: self._done]

    def batches(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Whole batches of replicates from `start` on, until they pass `stop`."""
        size = self._batch_size_for(max(stop - start, 1))
        return self._mapper(
            lambda first: self._draw(np.arange(first, first + size, dtype=np.uint32)),
            range(start, stop, size),
        )

    def first(self, count: int, job: Job) -> np.ndarray:
        """The first `count` replicates, drawing those that are missing."""
        for batch in self.batches(self._done, count):
            stop = min(self._done + len(batch), len(self._drawn))
            self._drawn[self._done : stop] = batch[: stop - self._done]
            self._done = stop
            job.record(self._drawn[:stop], min(stop, count), count)
        return self._drawn[:count]

    def until_precise(
        self, point: PointEstimate, mc_rtol: float, least: int, job: Job
    ) -> Bootstrap:
        """Double the resamples until the endpoints of the default interval are steady."""
        most = len(self._drawn)
        count = min(FIRST_AUTO_RESAMPLES, most)
        while True:
            drawn = self.first(count, job)
            result = point.summarise(drawn)
            if count >= least and _is_precise(result, mc_rtol):
                return result
            if count == most:
                return point.summarise(drawn, Status.BUDGET_SPENT)
            count = min(2 * count, most)


def replicates_of(earlier: Bootstrap, point: PointEstimate, replication: Replication) -> np.ndarray:
    """The flat replicates of an earlier result, if this call would have drawn the same."""
    layout = point.layout

    def alike(first: Any, second: Any, scale: Any) -> bool:
        slack = 1000 * point.eps * abs(point.value) + max(1e-6, 100 * point.eps) * np.nan_to_num(
            scale
        )
        return bool(
            np.all(np.isclose(first, second, rtol=0, atol=np.nan_to_num(slack), equal_nan=True))
        )

    if Layout.of(earlier.value) != layout or earlier.n != point.n:
        raise _refusal("data or statistic")
    spread = layout.flatten(np, earlier.standard_error)
    if not alike(layout.flatten(np, earlier.value), point.value, spread):
        raise _refusal("data or statistic")
    if earlier.scheme != point.scheme or (earlier._errors is not None) != point.studentized:
        raise _refusal("scheme or studentize")
    stored = layout.flatten(np, earlier.replicates)
    again = next(replication.batches(0, 1))[: len(stored), : layout.size]
    if not alike(stored[: len(again)], again, spread):
        raise _refusal("key or scheme")
    parts = [stored, layout.flatten(np, earlier._errors)] if point.studentized else [stored]
    return np.concatenate(parts, axis=1)


def _refusal(what: str) -> ValueError:
    return ValueError(f"resume comes from a call with another {what}; repeat that call's arguments")


def _is_precise(result: Bootstrap, mc_rtol: float) -> bool:
    layout = Layout.of(result.value)
    method = None if result._errors is None else "studentized"
    width = 2 * layout.flatten(np, result._interval(0.95, method, "two-sided", None).half_width)
    errors = result.monte_carlo_error(method=method)
    worst = np.maximum(layout.flatten(np, errors.low), layout.flatten(np, errors.high))
    return not np.any(worst > mc_rtol * width)
