"""The difference between independent samples, each on its own best path."""

from typing import Any

import numpy as np

from halfwidth._resampling.path import LeftOut, Path


class DifferencePath(Path):
    def __init__(self, first: Path, second: Path) -> None:
        if first.layout != second.layout:
            raise ValueError("difference() takes two samples with the same columns")
        self._first, self._second = first, second
        self.runner, self.layout = first.runner, first.layout
        self.value, self.parameter = first.value - second.value, first.parameter - second.parameter
        if first.most_lanes and second.most_lanes:
            self.most_lanes = min(first.most_lanes, second.most_lanes)
        self.threaded, self.notice = (
            first.threaded and second.threaded,
            first.notice or second.notice,
        )

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return min(self._first.lanes, self._second.lanes)

    @property
    def eps(self) -> float:
        return max(self._first.eps, self._second.eps)

    def draw(self, numbers: Any) -> Any:
        return self._first.draw(numbers) - self._second.draw(numbers)

    def draw_batches(self, batches: Any) -> Any:
        return self._first.draw_batches(batches) - self._second.draw_batches(batches)

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        negated = [part._replace(shifts=-part.shifts) for part in self._second.left_out(groups)]
        return self._first.left_out(groups) + negated

    def influence_sums(self) -> Any:
        signs = np.array([[1], [-1]], np.int8)
        return self._first.influence_sums() + signs * self._second.influence_sums()
