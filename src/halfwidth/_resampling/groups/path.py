"""The groups' paths side by side, so that one run draws, saves and summarises them all."""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.padding import pad_rows
from halfwidth._arrays.types import Array
from halfwidth._resampling.groups.joining import joined
from halfwidth._resampling.groups.splitting import Split, naming
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.preparing import StaticOptions, batch_size_for, lanes_of, rescaled
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.summarising import PointEstimate
from halfwidth._results.components import Layout
from halfwidth._results.grouped import TooFewRows
from halfwidth._results.status import Status
from halfwidth._running.workers import Workers


class GroupPath(NamedTuple):
    label: Hashable
    task: ResamplingTask
    path: Path


class SideBySide:
    """`draw` gives every group's components, then every group's errors, and so on."""

    def __init__(
        self, workers: Workers, options: StaticOptions, groups: Sequence[GroupPath]
    ) -> None:
        self._workers, self._options, self._groups = workers, options, groups
        self.threaded = all(map(_is_threaded, groups))

    def batch_size(self, count: int) -> int:
        """A compiled kernel takes whole batches of its own size, and the host any number."""
        sizes = [batch_size_for(self._workers, self._options, g.path, count) for g in self._groups]
        fixed = [size for g, size in zip(self._groups, sizes, strict=True) if _is_fixed(g.path)]
        return max(fixed) if fixed else min(sizes)

    def draw(self, numbers: np.ndarray) -> np.ndarray:
        parts = [
            self._drawn(group, numbers).reshape(len(numbers), -1, group.path.layout.size)
            for group in self._groups
        ]
        return np.concatenate(parts, axis=2).reshape(len(numbers), -1)

    def _drawn(self, group: GroupPath, numbers: np.ndarray) -> np.ndarray:
        label, task, path = group
        size = lanes_of(self._workers, self._options, path) * self._workers.devices
        if self._options.batch_size is None:
            size = path.most_lanes or size
        batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        if _is_fixed(path):
            batches[-1] = np.asarray(pad_rows(batches[-1], size, "edge"))
        with naming(label):
            drawn = [rescaled(task, path, path.draw, batch) for batch in batches]
        return np.concatenate(drawn)[: len(numbers)]


def _is_threaded(group: GroupPath) -> bool:
    with naming(group.label):  # The first use of a path may call the user's function.
        return group.path.threaded


def _is_fixed(path: Path) -> bool:
    return path.threaded and path.most_lanes is None


@dataclasses.dataclass(frozen=True, kw_only=True)
class GroupedPoint(PointEstimate):
    """The flat fields are those of the groups that are large enough, end to end."""

    split: Split
    points: dict[Hashable, PointEstimate]

    @classmethod
    def of(cls, split: Split, points: dict[Hashable, PointEstimate]) -> "GroupedPoint":
        own, first = points.values(), next(iter(points.values()))
        values = collections.OrderedDict(
            (k, p.layout.unflatten(p.value)) for k, p in points.items()
        )
        return cls(
            xp=np,
            layout=Layout.of(values),
            value=np.concatenate([point.value for point in own]),
            parameter=np.concatenate([point.parameter for point in own]),
            influence_sums=None,
            eps=max(point.eps for point in own),
            n=sum(point.n for point in own),
            units=first.units,
            scheme=first.scheme,
            names=None,
            studentized=first.studentized,
            inner_resamples=first.inner_resamples,
            further=first.further,
            split=split,
            points=points,
        )

    def summarise(self, drawn: Array, ending: Status | Array = Status.OK) -> Bootstrap:
        blocks, start, results = drawn.reshape(len(drawn), -1, self.layout.size), 0, {}
        for label, point in self.points.items():
            own = blocks[:, :, start : start + point.layout.size]
            results[label] = point.summarise(own.reshape(len(drawn), -1), ending)
            start += point.layout.size
        return with_small_groups(self.split, results)


def with_small_groups(split: Split, results: dict[Hashable, Bootstrap]) -> Bootstrap:
    groups = {
        label: group if isinstance(group, TooFewRows) else results[label]
        for label, group in split.groups.items()
    }
    return joined(groups, split.by, split.shares_units, split.n_unlabelled)
