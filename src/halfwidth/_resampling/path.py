"""What a path offers to the estimators."""

import abc
import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.outputs import Labels
from halfwidth._inputs.tables import Table
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.schemes.base import Plan
from halfwidth._resampling.schemes.stratified import centred_within
from halfwidth._results.components import Layout
from halfwidth._results.status import Status
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic

if TYPE_CHECKING:
    from halfwidth._resampling.result import Bootstrap


@pytree
class ResamplingTask:
    """A statistic, its tables, and a plan for each sample: one for all tables, or one each."""

    data: tuple[Table, ...]
    plans: tuple[Plan, ...]
    statistic: Statistic = dataclasses.field(metadata=STATIC)


def samples_of(data: tuple[Table, ...], count: int) -> list[tuple[Table, ...]]:
    """The tables of each of `count` samples."""
    return [data] if count == 1 else [(table,) for table in data]


class LeftOut(NamedTuple):
    """How far each component moves when each unit of one sample is left out.

    Only the first `used` rows of `shifts` count. `eps` is the relative rounding error of the
    values that were subtracted to get them, if any were. With `repeats`, which only
    `brief_left_out` gives, each row stands for that many units.
    """

    shifts: Array
    used: Numeric
    strata: Groups | None = None
    repeats: Array | None = None
    eps: float = 0.0

    def mean_shift(self, xp: Namespace) -> Array:
        return self._used_only(xp, self.shifts).sum(axis=0) / self.used

    def influence(self, xp: Namespace) -> Array:
        """Each unit's share of the estimate's error."""
        if self.strata is not None:
            centred = centred_within(xp, self.strata, self.shifts)
        else:
            relative = self._replace(shifts=self.shifts - self.shifts[0])  # Equal shifts give 0.
            centred = self._used_only(xp, relative.shifts - relative.mean_shift(xp))
        return -centred * ((self.used - 1) / self.used)

    def _used_only(self, xp: Namespace, values: Array) -> Array:
        if isinstance(self.used, int):
            return values[: self.used]
        return xp.where(xp.arange(len(values))[:, None] < self.used, values, 0)


class Path(abc.ABC):
    """Everything is flat: components run along a last axis.

    Attributes:
        value, parameter: the statistic on the data, and what it estimates under their distribution.
        lanes: how many replicates each device should get in one call of `draw`.
        most_lanes: if `draw` takes any number of replicates without compiling, the most to give.
        eps: the rounding error of the arithmetic behind a replicate.
        threaded: whether `draw` may be called from several threads at once.
        names, labels: the components', if they have labels that `layout` does not hold.
        further: how many more numbers `draw` gives for each component, last, for `completed`.
    """

    runner: Runner
    layout: Layout
    value: Array
    parameter: Array
    lanes: int
    most_lanes: int | None = None
    threaded: bool = True
    names: tuple[str, ...] | None = None
    labels: Labels | None = None
    further: int = 0

    @property
    def eps(self) -> float:
        return float(np.finfo(self.value.dtype).eps)

    @abc.abstractmethod
    def draw(self, numbers: Array) -> Array:
        """The replicates with these uint32 numbers."""

    def draw_batches(self, batches: Array) -> Array:
        """Under tracing: `draw` for each row of `batches`."""
        return jax.lax.map(self.draw, batches)

    def completed(self, result: "Bootstrap", further: Array) -> "Bootstrap":
        """The result, with the further numbers of its resamples put in."""
        return result

    def status(self) -> Numeric:
        """Any doubt about each component that the jackknife shows and the replicates do not."""
        return Status.OK

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        """The jackknife of each sample. A path with no closed form leaves out at most `groups`."""
        raise NotImplementedError

    def brief_left_out(self) -> list[LeftOut] | None:
        """The leave-outs from which the acceleration came, if they are already there."""
        return None

    def influence_sums(self) -> Array:
        """The stacked `InfluenceSums` of all samples, at a cost of n log n at most."""
        xp = self.runner.xp
        first, *others = (InfluenceSums.of(xp, sample.influence(xp)) for sample in self.left_out())
        return sum(others, first).stacked()
