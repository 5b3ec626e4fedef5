"""Metrics under any scheme: a resample is a count for each row of data that were ranked once."""

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.counting.path import CountingPath, Side, sides_of
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.looping import counts_of
from halfwidth._resampling.path import LeftOut, ResamplingTask
from halfwidth._resampling.schemes.base import Plan
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._running.runner import Runner
from halfwidth._statistics.counter import at
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.metrics.base import Metric, Models
from halfwidth._statistics.metrics.ranking import MOST_CLUSTERS_RECOUNTED, AveragePrecision

_LEAST_ROWS_FOR_BYTES = 2**17


class MetricPath(CountingPath):
    def __init__(self, runner: Runner, stream: Stream, task: ResamplingTask) -> None:
        xp, plan, n = runner.xp, task.plans[0], tables.row_count(task.data)
        metric = innermost(task.statistic)
        assert isinstance(metric, Metric)
        self._clusters = plan.groups if isinstance(plan, Clustered) else None
        sides = []
        for data in sides_of(task):
            models = metric.prepare(xp, data)
            models = models.trimmed() if xp is np else models
            sides.append(Side(models.layout, models.value(xp, xp.ones(n, np.int32)), models))
        cells = n * (1 + sum(len(side.counted.counters) for side in sides))
        super().__init__(runner, stream, task, sides, _count_rows, cells)

    def shifts(self, side: int) -> Array:
        return self._sides[side].counted.shifts(self.runner.xp, self._clusters)

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        many = self._clusters is not None and len(self._clusters.sizes) > MOST_CLUSTERS_RECOUNTED
        if many and isinstance(innermost(self._task.statistic), AveragePrecision):
            # Its shifts are then right to first order: enough for BCa, but not for a bias.
            return GeneralPath(self.runner, self._stream, self._task, None).left_out(groups)
        return super().left_out()


def _count_rows(
    xp: Namespace, number: Array, plan: Plan, stream: Stream, sides: list[Models]
) -> Array:
    if isinstance(plan, Clustered):
        weights = at(xp, plan.repeats(stream, number), plan.groups.codes)
    elif plan.gives == "rows":
        weights = _row_counts(xp, plan.draw(stream, number, None), sides[0].rows)
    else:
        weights = plan.draw(stream, number, None)
    return xp.concatenate([models.value(xp, weights) for models in sides], axis=-1)


def _row_counts(xp: Namespace, rows: Array, n: int) -> Array:
    if xp is np or n < _LEAST_ROWS_FOR_BYTES:
        return counts_of(rows, n)
    # Bytes stay in a CPU's cache. A row is drawn about once: 256 times has a chance under 1e-400.
    return jax.lax.platform_dependent(
        rows,
        cpu=lambda rows: xp.zeros(n, np.uint8).at[rows].add(1),
        default=lambda rows: counts_of(rows, n).astype(np.uint8),
    )
