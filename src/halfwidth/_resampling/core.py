"""The two things that all of resampling is built on: a `Problem`, and a `Replicator` of it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Numeric, PyTree
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import Labels
from halfwidth._resampling.influence import InfluenceSums, LeftOut
from halfwidth._resampling.schemes.design import Design
from halfwidth._results.components import Layout
from halfwidth._results.status import Status
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching
from halfwidth._statistics.base import Statistic

# Arrays by name, each of shape (replicates, components). "values" is always the first.
Columns: TypeAlias = dict[str, Array]

MOST_LEFT_OUT = 2048


class Options(NamedTuple):
    """What is asked for besides the replicates.

    Attributes:
        error: the user's function for the standard error, if `studentize` was one.
        inner_resamples: how often calibration resamples each resample; 0 without it.
        shares_clusters: whether other groups draw the same clusters.
        most_left_out: the most calls of a user's function that BCa's jackknife of a sample makes.
        builds_resamples: whether the kernel for any statistic must be used.
        shares_draws: whether other statistics need the same resamples, as the design draws them.
    """

    studentize: bool = False
    error: Statistic | None = None
    inner_resamples: int = 0
    shares_clusters: bool = False
    builds_resamples: bool = False
    most_left_out: int = MOST_LEFT_OUT
    shares_draws: bool = False


class Description(NamedTuple):
    """What a result says of its inputs. `series` is the name of a single column, if it has one."""

    n: int = 0
    n_omitted: int = 0
    scheme: str = ""
    names: tuple[str, ...] | None = None
    series: str | None = None

    def component_names(self, point: "Point") -> tuple[str, ...] | None:
        if self.names is not None or self.series is None:
            return self.names or point.names
        return tuple(
            self.series + ("." if name[:1] not in ("", "[") else "") + name
            for name in point.names or point.layout.names()
        )


@pytree
class Problem:
    """A statistic, its tables, and their designs: one for all the tables, or one for each.

    Attributes:
        parameter: the user's centre for the bias, if one was given.
        own_data: the user's own objects, if `options.error` needs them and `data` are arrays.
        widening: for each component, the factor by which the designs' spread is known to be short.
    """

    data: Data
    designs: tuple[Design, ...]
    statistic: Statistic = dataclasses.field(metadata=STATIC)
    options: Options = dataclasses.field(default=Options(), metadata=STATIC)
    description: Description = dataclasses.field(default=Description(), metadata=STATIC)
    parameter: PyTree = None
    own_data: Data | None = None
    widening: Array | None = None

    @property
    def samples(self) -> list[Data]:
        return samples_of(self.data, len(self.designs))

    @property
    def holds_function(self) -> bool:
        error = self.options.error
        return self.statistic.holds_function or (error is not None and error.holds_function)

    def with_options(self, **changes: PyTree) -> "Problem":
        return dataclasses.replace(self, options=self.options._replace(**changes))


def samples_of(data: Data, count: int) -> list[Data]:
    """The tables of each of `count` independent samples."""
    return [data] if count == 1 else [(table,) for table in data]


class Point(NamedTuple):
    """The statistic on the data. Arrays are flat, with the components in the order of `layout`.

    Attributes:
        parameter: what the statistic estimates under the data's own distribution.
        eps: the rounding error of the arithmetic behind a replicate.
        names, labels: the components', if they have labels that `layout` does not hold.
        error: the standard error on the data, if the replicator has one of its own.
        effective_units: how many equal clusters the data are worth, if the replicator knows.
    """

    layout: Layout
    value: Array
    parameter: Array
    eps: float
    names: tuple[str, ...] | None = None
    labels: Labels | None = None
    error: Array | None = None
    effective_units: Array | None = None

    @classmethod
    def of(cls, layout: Layout, value: Array, parameter: Array | None = None) -> "Point":
        eps = float(np.finfo(value.dtype).eps)
        return cls(layout, value, value if parameter is None else parameter, eps)


class Replicator(abc.ABC):
    """A way to replicate a statistic. Replicate b depends on the key and on b alone.

    Attributes:
        columns: the names of what `draw` gives.
    """

    backend: Backend
    point: Point
    batching: Batching
    columns: tuple[str, ...] = ("values",)

    @abc.abstractmethod
    def draw(self, numbers: Array) -> Columns:
        """The replicates with these uint32 numbers, of which there may be any count."""

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        """The jackknife of each sample. Without a closed form, it leaves out at most `groups`."""
        raise NotImplementedError

    def quick_leave_out(self) -> list[LeftOut] | None:
        """A jackknife that is good enough for BCa and costs little. None if there is none."""
        return self.leave_out()

    def influence(self) -> InfluenceSums:
        """The sums over all samples, from which BCa's acceleration follows."""
        xp, samples = self.backend.xp, self.quick_leave_out()
        if samples is None:
            return InfluenceSums.of(xp, xp.full_like(self.point.value[None], xp.nan))
        return InfluenceSums.joined(xp, [InfluenceSums.of(xp, s.influence(xp)) for s in samples])

    def status(self) -> Numeric:
        """Any doubt about each component that the jackknife shows and the replicates do not."""
        return Status.OK

    def for_each(
        self, judge: Callable[["Replicator", Problem], Numeric | None], problem: Problem
    ) -> Numeric | None:
        """`judge(self, problem)`. For a dict of statistics, that of each for its own components."""
        return judge(self, problem)


class Wrapper(Replicator):
    """A replicator that changes what another draws, and keeps its estimate and its jackknife."""

    def __init__(self, inner: Replicator) -> None:
        self.inner = inner
        self.backend, self.point, self.columns = inner.backend, inner.point, inner.columns

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        return self.inner.leave_out(groups)

    def quick_leave_out(self) -> list[LeftOut] | None:
        return self.inner.quick_leave_out()

    def influence(self) -> InfluenceSums:
        return self.inner.influence()

    def status(self) -> Numeric:
        return self.inner.status()
