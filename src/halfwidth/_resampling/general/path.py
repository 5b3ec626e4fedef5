"""Any statistic: each resample is built, or weighted, and the statistic is evaluated on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.general.drawings import Drawing, Resamples, RowsLeftOut, WeightsLeftOut
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask, power_sums, samples_of
from halfwidth._resampling.schemes.base import Plan
from halfwidth._running.runner import Runner

# The acceleration leaves out each row of a small sample, and groups of rows of a large one.
_MOST_EXACT_ROWS = 2048
_GROUPS = 128
_MOST_JACKKNIFE_UNITS = 2**15
_GROUPING = Stream(np.uint32(0), np.uint32(0))  # Fixed: the acceleration is a function of the data.


class GeneralPath(Path):
    def __init__(
        self, runner: Runner, stream: Stream, task: ResamplingTask, batch_size: int | None
    ) -> None:
        self.runner, self._plans = runner, task.plans
        self.evaluator = evaluator = Evaluator(runner, task.statistic, task.data, batch_size)
        self.layout, self.notice = evaluator.layout, evaluator.notice
        self.threaded = evaluator.notice is None  # Code that JAX cannot trace may keep state.
        self.value = self.parameter = evaluator.value()
        parameter = task.statistic.parameter(runner.xp, evaluator.data)
        if parameter is not None and task.plans[0].gives != "data":
            self.parameter = self.layout.flatten(runner.xp, parameter)
        streams = tuple(stream.child(sample) for sample in range(len(task.plans)))
        self.resamples = Resamples(task.plans, streams)
        self._draw, self.lanes = evaluator.over(self.resamples), evaluator.lanes(self.resamples)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.evaluator.dtype).eps)

    def draw(self, numbers: Any) -> Any:
        return self._draw(numbers)

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        if (
            groups is None
            and max(plan.most_units() for plan in self._plans) > _MOST_JACKKNIFE_UNITS
        ):
            raise ValueError(
                f"this statistic has no closed form, so a jackknife over more than "
                f"{_MOST_JACKKNIFE_UNITS:,} "
                "units would cost n²; pass n_groups=1000, say"
            )
        return self._left_out(lambda n: min(n, groups or _MOST_JACKKNIFE_UNITS))

    def influence_sums(self) -> Any:
        xp = self.runner.xp
        try:
            samples = self._left_out(lambda n: n if n <= _MOST_EXACT_ROWS else _GROUPS)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            # It needs all n rows. Only BCa suffers, and its status will say so.
            return xp.full((2, self.layout.size), xp.nan, self.value.dtype)
        return sum(power_sums(xp, sample.influence(xp)) for sample in samples)

    def _left_out(self, groups_for: Callable[[int], int]) -> list[LeftOut]:
        samples = samples_of(self.evaluator.data, len(self._plans))
        lengths = tuple(map(tables.row_count, samples))
        results = []
        for sample, (plan, n) in enumerate(zip(self._plans, lengths, strict=True)):
            most = min(groups_for(n), plan.most_units())
            drawing: Drawing
            if plan.gives == "weights":
                group, used = _unit_groups(self.runner.xp, plan, n, most)
                drawing, count = WeightsLeftOut(group, sample, lengths), most
            else:
                size = ceil_div(n, most)
                drawing = RowsLeftOut(
                    _grouped_order(self.runner.xp, plan, n, size), sample, lengths, size
                )
                used = count = ceil_div(n, size)
            shifts = self._evaluate_all(drawing, count) - self.value
            noise = 4 * self.eps * abs(self.value)  # Reordered sums differ in their last bits.
            shifts = self.runner.xp.where(abs(shifts) <= noise, 0, shifts)
            results.append(LeftOut(shifts, used, plan.strata() if count == n else None))
        return results

    def _evaluate_all(self, drawing: Drawing, count: int) -> Any:
        evaluate = self.evaluator.over(drawing)
        batch = min(self.lanes, bucket(count, 1)) * self.runner.devices
        numbers = np.minimum(np.arange(ceil_div(count, batch) * batch, dtype=np.uint32), count - 1)
        batches = numbers.reshape(-1, batch)
        results: Any = (self.runner.in_order if self.threaded else map)(evaluate, batches)
        results = np.stack(list(results)) if self.runner.xp is np else results
        return results.reshape(len(numbers), -1)[:count]


def _grouped_order(xp: Namespace, plan: Plan, n: int, size: int) -> Any:
    """Rows in an order whose runs of `size` are random groups, balanced over any strata.

    Groups of neighbouring rows would misjudge the skewness of data that are sorted.
    """
    if size == 1:
        return np.arange(n, dtype=np.int32)
    order = np.random.default_rng(0).permutation(n).astype(np.int32)
    strata = plan.strata()
    if strata is None:
        return order
    order = xp.asarray(order)[xp.argsort(strata.codes[order], stable=True)]
    return order[np.argsort(np.arange(n) % ceil_div(n, size), kind="stable")]


def _unit_groups(xp: Namespace, plan: Plan, n: int, most: int) -> tuple[Any, Any]:
    """Each row's group and the number of groups: its unit, or a random group of whole units."""
    unit, units = plan.unit_of_row(xp, n), plan.unit_count()
    group = xp.where(units <= most, unit, uniform_below(_GROUPING.words(0, unit), most))
    return group, min(units, most) if xp is np else xp.minimum(units, most)
