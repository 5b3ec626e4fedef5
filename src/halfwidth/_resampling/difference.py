"""The difference or the lift between independent samples, each on its own best path."""

import functools
from collections.abc import Sequence

import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status
from halfwidth._statistics.difference import Difference, Lift
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.metrics.base import Metric

# With more units, leaving one out moves a lift's denominator too little for the curve to show.
_MOST_CURVED_UNITS = 2048


class Pairing:
    """A contrast of the flat components of two sides, which are matched by label."""

    def __init__(self, xp: Namespace, statistic: Difference, first: Layout, second: Layout) -> None:
        self._xp, self._statistic = xp, statistic
        ours, theirs = (layout.unflatten(np.arange(layout.size)) for layout in (first, second))
        places = statistic.matched(ours, theirs, lambda leaf: np.full_like(leaf, -1))
        self.layout = Layout.of(places[0])
        self._places = [self.layout.flatten(np, side) for side in places]

    def contrast(self, sides: Sequence[Array]) -> Array:
        return self._statistic.contrast(self._xp, *self.placed(sides))

    def shifts(self, values: Sequence[Array], shifts: Sequence[Array]) -> Array:
        return self._statistic.shift(*self.placed(values), *self.placed(shifts))

    def placed(self, sides: Sequence[Array]) -> list[Array]:
        """Each side's components in the result's order, with NaN for those that it lacks."""
        return [
            flat
            if np.array_equal(places, np.arange(flat.shape[-1]))
            else self._xp.where(places >= 0, flat[..., places], np.nan)
            for flat, places in zip(sides, self._places, strict=True)
        ]


class DifferencePath(Path):
    """`task` is that of the whole contrast, and the two paths are those of its sides."""

    def __init__(self, first: Path, second: Path, task: ResamplingTask) -> None:
        statistic = task.statistic
        assert isinstance(statistic, Difference)
        self._statistic, self._paths = statistic, (first, second)
        self._is_curved = (
            isinstance(statistic, Lift) and task.plans[1].most_units() <= _MOST_CURVED_UNITS
        )
        self._pairing = Pairing(first.runner.xp, statistic, first.layout, second.layout)
        self.runner, self.layout = first.runner, self._pairing.layout
        self._values = [first.value, second.value]
        self.value = self._pairing.contrast(self._values)
        self.parameter = self._pairing.contrast([first.parameter, second.parameter])
        if first.most_lanes and second.most_lanes:
            self.most_lanes = min(first.most_lanes, second.most_lanes)
        self.threaded = first.threaded and second.threaded
        self.names, self.labels = first.names, first.labels

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return min(path.lanes for path in self._paths)

    @property
    def eps(self) -> float:
        return max(path.eps for path in self._paths)

    def draw(self, numbers: Array) -> Array:
        return self._pairing.contrast([path.draw(numbers) for path in self._paths])

    def draw_batches(self, batches: Array) -> Array:
        return self._pairing.contrast([path.draw_batches(batches) for path in self._paths])

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        return self._of_both([path.left_out(groups) for path in self._paths])

    def brief_left_out(self) -> list[LeftOut] | None:
        first, second = (path.brief_left_out() for path in self._paths)
        return None if first is None or second is None else self._of_both([first, second])

    def status(self) -> Numeric:
        xp, inner = self.runner.xp, self._statistic.inner
        first, second = (InfluenceSums.unstacked(xp, sums) for sums in self._sums_of_sides)
        # Ties can hide a quantile's error from the jackknife, and a function may be a quantile.
        is_smooth = isinstance(inner, MeanFunction | Metric)
        is_constant = is_smooth & ((first.scale == 0) | (second.scale == 0))
        is_near = second.may_be_zero(self._pairing.placed(self._values)[1])
        return first_status(
            xp,
            (is_constant, Status.CONSTANT_SAMPLE),
            (isinstance(self._statistic, Lift) & is_near, Status.BASELINE_NEAR_ZERO),
        )

    @functools.cached_property
    def _sums_of_sides(self) -> list[Array]:
        return self._pairing.placed([path.influence_sums() for path in self._paths])

    def influence_sums(self) -> Array:
        xp, placed, sums = self.runner.xp, self._pairing.placed, self._sums_of_sides
        slopes = self._statistic.slopes(xp, *placed(self._values))
        first, second = (InfluenceSums.unstacked(xp, sums[i]).times(slopes[i]) for i in range(2))
        # No sums at all mean that the statistic cannot do without a row.
        if self._is_curved and (xp is not np or np.isfinite(second.squares).any()):
            (own,) = self._paths[1].left_out()
            second = InfluenceSums.of(xp, self._moved(1, own).influence(xp))
        return (first + second).stacked()

    def _of_both(self, sides: list[list[LeftOut]]) -> list[LeftOut]:
        return [self._moved(side, part) for side, parts in enumerate(sides) for part in parts]

    def _moved(self, side: int, own: LeftOut) -> LeftOut:
        """The contrast's shifts, from those of one side."""
        shifts = [self.runner.xp.zeros_like(value) for value in self._values]
        shifts[side] = own.shifts
        return own._replace(shifts=self._pairing.shifts(self._values, shifts))
