"""From the reduced parts to one `Bootstrap`: samples are contrasted, then groups are joined."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from halfwidth._resampling.difference import DifferencePath
from halfwidth._resampling.groups.joining import joined
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Part, column_names
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._resampling.summarising import PointEstimate, require_room
from halfwidth._results.grouped import TooFewRows, no_group_is_large_enough
from halfwidth._results.status import Status


class Reduced(NamedTuple):
    """A part's usable rows, its rows or clusters, and its path if there are enough of them."""

    n: int
    units: int
    path: Path | None
    equal_clusters: float | None = None  # How many of one size its clusters are worth.


class Groups:
    """Without `by` there is one group. `paths` are those of the groups that are large enough."""

    def __init__(
        self, task: StreamTask, census: Census, parts: Mapping[Part, Reduced], scheme: str
    ) -> None:
        self._task, self._census, self._scheme = task, census, scheme
        if task.reorders(census.columns.get(0), census.columns.get(1)):
            raise ValueError("the two samples must have their columns in the same order")
        self._points: dict[Hashable, PointEstimate | TooFewRows] = {}
        self.paths: list[Path] = []
        for label in [None] if task.by is None else census.labels():
            own = [Part(label, side) for side in range(task.sides)]
            sides = [parts.get(part, Reduced(0, 0, None)) for part in own]
            self._points[label] = self._point(sides, sum(census.rows[part] for part in own))
        if not self.paths:
            raise no_group_is_large_enough(len(self._points))
        require_room(task.n_resamples, sum(path.layout.size for path in self.paths))

    def result(self, replicates: Sequence[np.ndarray], ending: Status = Status.OK) -> Bootstrap:
        """From the replicates of each of `paths`."""
        task, drawn = self._task, iter(replicates)
        results = {
            label: point if isinstance(point, TooFewRows) else point.summarise(next(drawn), ending)
            for label, point in self._points.items()
        }
        if isinstance(only := results.get(None), Bootstrap):
            return only
        by = tuple(map(str, column_names(task.by)))
        return joined(results, by, task.cluster is not None, self._census.unlabelled)

    def _point(self, sides: list[Reduced], seen: int) -> PointEstimate | TooFewRows:
        task, n = self._task, sum(side.n for side in sides)
        paths = [side.path for side in sides if side.path is not None]
        if len(paths) < len(sides) and task.by is None:
            whose = "chunks" if task.contrast is None else "each sample's chunks"
            fewest = min(side.n for side in sides)
            raise ValueError(f"{whose} must hold at least 2 rows, got {fewest}")
        units = min(side.units for side in sides)
        if task.by is not None and units < 2:
            return TooFewRows(n, seen - n)
        path = paths[0]
        if task.contrast is not None:
            plans = tuple(Uniform(side.units, side.units) for side in sides)
            path = DifferencePath(paths[0], paths[1], ResamplingTask((), plans, task.contrast))
        self.paths.append(path)
        is_joined = task.by is not None or path.layout.size > 1
        return PointEstimate(
            xp=np,
            layout=path.layout,
            value=path.value,
            parameter=path.parameter,
            influence_sums=path.influence_sums(),
            doubt=path.status(),
            eps=path.eps,
            n=n,
            n_omitted=seen - n,
            units=units,
            effective_units=min(
                filter(None, (side.equal_clusters for side in sides)), default=None
            ),
            scheme=self._scheme,
            names=task.statistic.names(self._census.columns[0].data),
            left_out=path.brief_left_out() if is_joined else None,
        )
