"""The difference or the lift between independent samples, each on its own best path."""

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask, power_sums
from halfwidth._results.components import Layout
from halfwidth._statistics.columnwise import Mean
from halfwidth._statistics.difference import Difference, Lift

# With more units, leaving one out moves a lift's denominator too little for the curve to show.
_MOST_CURVED_UNITS = 2048


class DifferencePath(Path):
    """`task` is that of the whole contrast, and the two paths are those of its sides."""

    def __init__(self, first: Path, second: Path, task: ResamplingTask | None = None) -> None:
        statistic = Difference(Mean()) if task is None else task.statistic
        assert isinstance(statistic, Difference)
        self._statistic, self._paths = statistic, (first, second)
        self._is_curved = (
            isinstance(statistic, Lift)
            and task is not None
            and task.plans[1].most_units() <= _MOST_CURVED_UNITS
        )
        numbered = (path.layout.unflatten(np.arange(path.layout.size)) for path in self._paths)
        places = statistic.matched(next(numbered), next(numbered), lambda x: np.full_like(x, -1))
        self.runner, self.layout = first.runner, Layout.of(places[0])
        self._places = [self.layout.flatten(np, side) for side in places]
        self._values = self._placed(0, first.value), self._placed(1, second.value)
        self.value = self._contrast(first.value, second.value)
        self.parameter = self._contrast(first.parameter, second.parameter)
        if first.most_lanes and second.most_lanes:
            self.most_lanes = min(first.most_lanes, second.most_lanes)
        self.threaded = first.threaded and second.threaded
        self.notice = first.notice or second.notice

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return min(path.lanes for path in self._paths)

    @property
    def eps(self) -> float:
        return max(path.eps for path in self._paths)

    def draw(self, numbers: Array) -> Array:
        return self._contrast(*(path.draw(numbers) for path in self._paths))

    def draw_batches(self, batches: Array) -> Array:
        return self._contrast(*(path.draw_batches(batches) for path in self._paths))

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        return self._left_out(0, groups) + self._left_out(1, groups)

    def influence_sums(self) -> Array:
        xp = self.runner.xp
        first, second = (self._placed(i, p.influence_sums()) for i, p in enumerate(self._paths))
        slopes = self._statistic.slopes(xp, *self._values)
        first = first * xp.stack([slopes[0] ** 2, slopes[0] ** 3])
        second = second * xp.stack([slopes[1] ** 2, slopes[1] ** 3])
        # No sums at all mean that the statistic cannot do without a row.
        if self._is_curved and (xp is not np or np.isfinite(second).any()):
            second = sum(power_sums(xp, part.influence(xp)) for part in self._left_out(1, None))
        return first + second

    def _left_out(self, side: int, groups: int | None) -> list[LeftOut]:
        def moved(shifts: Array) -> Array:
            both = (self._placed(side, shifts), 0)
            return self._statistic.shift(*self._values, *(both[::-1] if side else both))

        parts = self._paths[side].left_out(groups)
        return [part._replace(shifts=moved(part.shifts)) for part in parts]

    def _contrast(self, first: Array, second: Array) -> Array:
        xp = self.runner.xp
        return self._statistic.contrast(xp, self._placed(0, first), self._placed(1, second))

    def _placed(self, side: int, flat: Array) -> Array:
        """One side's components in the result's order, with NaN for those that it lacks."""
        places = self._places[side]
        if np.array_equal(places, np.arange(flat.shape[-1])):
            return flat
        return self.runner.xp.where(places >= 0, flat[..., places], np.nan)
