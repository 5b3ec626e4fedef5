"""From the reduced parts to one `Bootstrap`: samples are contrasted, then groups are joined."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from halfwidth._resampling import legacy
from halfwidth._resampling.combinators.contrast import Contrast
from halfwidth._resampling.combinators.grouped import Grouped
from halfwidth._resampling.core import Description, Replicator
from halfwidth._resampling.influence import kept
from halfwidth._resampling.loop import Budget, Summary, as_columns, run_concrete
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.joining import joined
from halfwidth._resampling.results.observed import Observed, warn_about_replicates
from halfwidth._resampling.results.summary import BootstrapSummary, default_method
from halfwidth._resampling.running import GroupedSummary
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Part, column_names
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._results.grouped import TooFewRows, no_group_is_large_enough
from halfwidth._results.status import Status
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers


class Reduced(NamedTuple):
    """A part's usable rows, its rows or clusters, and its replicator if they are enough."""

    n: int
    units: int
    replicator: Replicator | None
    equal_clusters: float | None = None  # How many of one size its clusters are worth.


class Assembly:
    """The parts put together, ready for the loop that draws their replicates."""

    @np.errstate(all="ignore")
    def __init__(
        self, task: StreamTask, census: Census, parts: Mapping[Part, Reduced], scheme: str
    ) -> None:
        self._task, self._census, self._scheme = task, census, scheme
        if task.reorders(census.columns.get(0), census.columns.get(1)):
            raise ValueError("the two samples must have their columns in the same order")
        self._order: dict[Hashable, TooFewRows | None] = {}
        groups, summaries = {}, {}
        for label in [None] if task.by is None else census.labels():
            own = [Part(label, side) for side in range(task.sides)]
            sides = [parts.get(part, Reduced(0, 0, None)) for part in own]
            n, seen = sum(side.n for side in sides), sum(census.rows[part] for part in own)
            if task.by is not None and min(side.units for side in sides) < 2:
                self._order[label] = TooFewRows(n, seen - n)
                continue
            self._order[label], groups[label] = None, self._contrasted(sides)
            summaries[label] = self._summary_of(groups[label], sides, seen)
        if not groups:
            raise no_group_is_large_enough(len(self._order))
        self._replicator: Replicator
        self._summary: Summary[Bootstrap]
        if task.by is None:
            self._replicator, self._summary = groups[None], summaries[None]
        else:
            self._replicator = grouped = Grouped(groups)
            self._summary = GroupedSummary(grouped, summaries, self._joined)

    @np.errstate(all="ignore")
    def result(self, workers: Workers, job: Job | None = None) -> Bootstrap:
        job, count = job or Job.unwatched(), self._task.n_resamples
        earlier, width = job.state, self._replicator.point.layout.size
        earlier = None if earlier is None else legacy.side_by_side(earlier, width, count)
        result = run_concrete(workers, self._replicator, self._summary, Budget(count), job, earlier)
        warn_about_replicates(result)
        return result

    @np.errstate(all="ignore")
    def interrupted(self, table: np.ndarray) -> Bootstrap:
        drawn = as_columns(self._replicator, table)
        return self._summary.result(drawn, len(table), Status.INTERRUPTED)

    def _contrasted(self, sides: list[Reduced]) -> Replicator:
        contrast = self._task.contrast
        found = [side.replicator for side in sides if side.replicator is not None]
        if len(found) < len(sides):
            whose = "chunks" if contrast is None else "each sample's chunks"
            fewest = min(side.n for side in sides)
            raise ValueError(f"{whose} must hold at least 2 rows, got {fewest}")
        return (
            found[0] if contrast is None else Contrast(found[0], found[1], contrast, sides[1].units)
        )

    def _summary_of(
        self, replicator: Replicator, sides: list[Reduced], seen: int
    ) -> BootstrapSummary:
        task, n = self._task, sum(side.n for side in sides)
        is_joint = task.by is not None or replicator.point.layout.size > 1
        left_out = replicator.quick_leave_out() if is_joint else None
        names = task.statistic.names(self._census.columns[0].data)
        observed = Observed(
            xp=np,
            point=replicator.point,
            description=Description(n, seen - n, self._scheme, names),
            units=min(side.units for side in sides),
            influence=replicator.influence(),
            doubt=replicator.status(),
            left_out=tuple(kept(np, sample) for sample in left_out) if left_out else None,
            effective_units=min(filter(None, (s.equal_clusters for s in sides)), default=None),
            default_method=default_method(
                task.contrast or task.statistic, [s.units for s in sides]
            ),
        )
        return BootstrapSummary(observed)

    def _joined(self, results: dict[Hashable, Bootstrap]) -> Bootstrap:
        every = {label: small or results[label] for label, small in self._order.items()}
        by = tuple(map(str, column_names(self._task.by)))
        return joined(every, by, self._task.cluster is not None, self._census.unlabelled)
