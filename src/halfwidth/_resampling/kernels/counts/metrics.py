"""Metrics under any scheme: a resample is a count for each row of data that were ranked once."""

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem
from halfwidth._resampling.influence import LeftOut
from halfwidth._resampling.kernels.counts.base import Counts, Side
from halfwidth._resampling.kernels.general.any_statistic import AnyStatistic
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Design
from halfwidth._resampling.steps import counts_of
from halfwidth._running.backend import Backend
from halfwidth._statistics.counter import at
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.metrics.base import Metric, Models

_LEAST_ROWS_FOR_BYTES = 2**17


class Metrics(Counts):
    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        problem: Problem,
        metric: Metric,
        contrast: Difference | None,
    ) -> None:
        xp, n, (design,) = backend.xp, tables.row_count(problem.data), problem.designs
        self._problem, self._metric, sides = problem, metric, []
        for data in contrast.sides(problem.data) if contrast else [problem.data]:
            models = metric.prepare(xp, data)
            models = models.trimmed() if xp is np else models
            sides.append(Side(models.layout, models.value(xp, xp.ones(n, np.int32)), models))
        cells = n * (1 + sum(len(side.counted.counters) for side in sides))
        super().__init__(backend, stream, design, contrast, sides, _count_rows, cells)

    def shifts(self, side: int) -> Array:
        return self._sides[side].counted.shifts(self.backend.xp, self._design.clusters)

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        clusters = self._design.clusters
        if clusters is not None and len(clusters.sizes) > self._metric.most_exact_clusters:
            # Its shifts are then right to first order: enough for BCa, but not for a bias.
            return AnyStatistic(self.backend, self._stream, self._problem).leave_out(groups)
        return super().leave_out()


def _count_rows(
    xp: Namespace, number: Array, design: Design, stream: Stream, sides: list[Models]
) -> Array:
    if isinstance(design, Clustered):
        weights = at(xp, design.repeats(stream, number), design.groups.codes)
    elif design.gives == "rows":
        weights = _row_counts(xp, design.draw(stream, number), sides[0].rows)
    else:
        weights = design.draw(stream, number)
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
