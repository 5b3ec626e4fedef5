"""The difference or the lift between two independent samples, each with its own replicator."""

import functools

import numpy as np

from halfwidth._arrays.types import Array, Numeric
from halfwidth._resampling.core import Columns, Replicator
from halfwidth._resampling.influence import InfluenceSums, LeftOut
from halfwidth._resampling.pairing import Pairing
from halfwidth._results.status import Status, first_status
from halfwidth._running.batching import Batching
from halfwidth._statistics.difference import Difference

# With more units, leaving one out moves a lift's denominator too little for the curve to show.
_MOST_CURVED_UNITS = 2048


class Contrast(Replicator):
    def __init__(
        self, first: Replicator, second: Replicator, statistic: Difference, units_of_second: int
    ) -> None:
        self.backend, self._statistic, self._sides = first.backend, statistic, (first, second)
        self._is_curved = statistic.divides and units_of_second <= _MOST_CURVED_UNITS
        self._values = [first.point.value, second.point.value]
        pairing = Pairing(self.backend.xp, statistic, first.point.layout, second.point.layout)
        self._pairing = pairing
        self.point = first.point._replace(
            layout=pairing.layout,
            value=pairing.contrast(self._values),
            parameter=pairing.contrast([first.point.parameter, second.point.parameter]),
            eps=max(first.point.eps, second.point.eps),
        )

    @functools.cached_property
    def batching(self) -> Batching:  # type: ignore[override]
        return Batching.of_all(side.batching for side in self._sides)

    def draw(self, numbers: Array) -> Columns:
        return {"values": self._pairing.contrast([s.draw(numbers)["values"] for s in self._sides])}

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        return self._of_both([side.leave_out(groups) for side in self._sides])

    def quick_leave_out(self) -> list[LeftOut] | None:
        first, second = (side.quick_leave_out() for side in self._sides)
        return None if first is None or second is None else self._of_both([first, second])

    def influence(self) -> InfluenceSums:
        xp = self.backend.xp
        slopes = self._statistic.slopes(xp, *self._pairing.placed(self._values))
        first, second = (own.times(xp, s) for own, s in zip(self._influences, slopes, strict=True))
        # No sums at all mean that the statistic cannot do without a row.
        if self._is_curved and (xp is not np or np.isfinite(second.squares).any()):
            (own,) = self._sides[1].leave_out()
            second = InfluenceSums.of(xp, self._moved(1, own).influence(xp))
        return InfluenceSums.joined(xp, [first, second])

    def status(self) -> Numeric:
        first, second = self._influences
        is_constant = self._statistic.inner.is_smooth & ((first.scale == 0) | (second.scale == 0))
        is_near = second.may_be_zero(self._pairing.placed(self._values)[1])
        return first_status(
            self.backend.xp,
            (is_constant, Status.CONSTANT_SAMPLE),
            (self._statistic.divides & is_near, Status.BASELINE_NEAR_ZERO),
        )

    @functools.cached_property
    def _influences(self) -> list[InfluenceSums]:
        """Each side's, in the order of the contrast's components."""
        fields = zip(*(side.influence() for side in self._sides), strict=True)
        return [
            InfluenceSums(*side) for side in zip(*map(self._pairing.placed, fields), strict=True)
        ]

    def _of_both(self, sides: list[list[LeftOut]]) -> list[LeftOut]:
        return [self._moved(side, part) for side, parts in enumerate(sides) for part in parts]

    def _moved(self, side: int, own: LeftOut) -> LeftOut:
        """The contrast's shifts, from those of one side."""
        shifts = [self.backend.xp.zeros_like(value) for value in self._values]
        shifts[side] = own.shifts
        return own._replace(shifts=self._pairing.shifts(self._values, shifts))
