"""The groups' replicators side by side, so that one run draws and saves them all."""

import collections
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs.grouping import naming
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._results.components import Layout
from halfwidth._running.batching import Batching

_MOST_CALLS = 4


class Grouped(Replicator):
    """On the host. Each column has the components of one group after those of another."""

    def __init__(self, groups: Mapping[Hashable, Replicator]) -> None:
        self._groups, first = groups, next(iter(groups.values()))
        self.backend, self.columns = first.backend, first.columns
        points = [group.point for group in groups.values()]
        values = (point.layout.unflatten(point.value) for point in points)
        self.point = Point(
            Layout.of(collections.OrderedDict(zip(groups, values, strict=True))),
            np.concatenate([point.value for point in points]),
            np.concatenate([point.parameter for point in points]),
            max(point.eps for point in points),
        )
        each = list(map(self._batching_of, groups))
        self.batching = Batching.of_all(each)
        # A large group cuts a batch up itself, so the small ones need not be called as often.
        if self.batching.shared_among == "threads":
            size = min(max(own.size for own in each), _MOST_CALLS * self.batching.size)
            self.batching = self.batching._replace(size=size)

    def draw(self, numbers: Array) -> Columns:
        shape = len(numbers), len(self.point.value)
        columns = {name: np.empty(shape) for name in self.columns}
        for label, place in self.places():
            with naming(label):
                for name, column in self._groups[label].draw(numbers).items():
                    columns[name][:, place] = column
        return dict(columns)

    def places(self) -> Iterator[tuple[Hashable, slice]]:
        """Where each group's components lie."""
        start = 0
        for label, group in self._groups.items():
            yield label, slice(start, start := start + len(group.point.value))

    def _batching_of(self, label: Hashable) -> Batching:
        with naming(label):  # Getting ready to draw may call the user's function.
            return self._groups[label].batching
