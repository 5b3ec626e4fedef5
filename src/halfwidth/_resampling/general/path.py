"""Any statistic: each resample is built, or weighted, and the statistic is evaluated on it."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div
from halfwidth._arrays.types import Array
from halfwidth._inputs import calls, frames, tables
from halfwidth._inputs.outputs import ROUGHLY, ChangedShape, agree
from halfwidth._inputs.programs import Untraceable
from halfwidth._random.generator import Stream
from halfwidth._resampling.general import relabelling, repeated_labels
from halfwidth._resampling.general.drawings import Resamples
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.general.launching import Evaluation
from halfwidth._resampling.general.leaving_out import Units, left_out_units, replaced_units
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask, samples_of
from halfwidth._running.runner import Runner
from halfwidth._running.sharing import shared_out

# The acceleration leaves out each row of a small sample, and groups of rows of a large one.
_MOST_EXACT_ROWS = 2048
_GROUPS = 128
_MOST_JACKKNIFE_UNITS = 2**15
_ROUNDINGS_TO_TRUST = 256

Found = TypeVar("Found")


class GeneralPath(Path):
    def __init__(
        self, runner: Runner, stream: Stream, task: ResamplingTask, batch_size: int | None
    ) -> None:
        self.runner, self._plans, self._batch_size = runner, task.plans, batch_size
        self.evaluator = evaluator = Evaluator(runner, task.statistic, task.data, batch_size)
        self.layout, self.names = evaluator.layout, evaluator.template.names
        self.labels = evaluator.template.labels
        self.value = self.parameter = evaluator.value
        parameter = task.statistic.parameter(runner.xp, evaluator.data)
        if parameter is not None and task.plans[0].gives != "data":
            self.parameter = evaluator.template.flat(runner.xp, parameter)
        self.resamples = Resamples.of(task.plans, stream, task.statistic)
        self._lengths = tuple(map(tables.row_count, samples_of(task.data, len(task.plans))))

    @functools.cached_property
    def _draw(self) -> Evaluation:
        relabelling.warn_about_ids(self.evaluator, self.resamples)
        repeated_labels.warn_of_multiplied_rows(self.evaluator, self.resamples)
        return self.evaluator.over(self.resamples)

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return self._draw.lanes

    @property
    def threaded(self) -> bool:  # type: ignore[override]
        return self._draw.threaded

    @property
    def is_compiled(self) -> bool:
        return self._draw.is_compiled

    @property
    def eps(self) -> float:
        return float(np.finfo(self.evaluator.dtype).eps)

    def draw(self, numbers: Array) -> Array:
        return self._draw(numbers)

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        units = max(plan.most_units() for plan in self._plans)
        if groups is None and units > _MOST_JACKKNIFE_UNITS:
            raise ValueError(
                f"this statistic has no closed form, so a jackknife over more than "
                f"{_MOST_JACKKNIFE_UNITS:,} units would cost n²; pass n_groups=1000, say"
            )
        samples = range(len(self._plans))
        return [self._left_out(i, lambda n: groups or _MOST_JACKKNIFE_UNITS) for i in samples]

    def brief_left_out(self) -> list[LeftOut] | None:
        return self._brief_left_out

    def influence_sums(self) -> Array:
        xp, samples = self.runner.xp, self._brief_left_out
        if samples is None:
            return xp.full((3, self.layout.size), xp.nan, self.value.dtype)
        first, *others = (InfluenceSums.of(xp, sample.influence(xp)) for sample in samples)
        return sum(others, first).stacked()

    @functools.cached_property
    def _brief_left_out(self) -> list[LeftOut] | None:
        """None if the function needs all n rows. Only BCa suffers, and its status will say so."""
        found = [
            _unless_the_function_fails(self._for_acceleration, i) for i in range(len(self._plans))
        ]
        return None if any(sample is None for sample in found) else [s for s in found if s]

    def _for_acceleration(self, sample: int) -> LeftOut | None:
        def deleted(sample: int) -> LeftOut:
            return self._left_out(sample, lambda n: n if n <= _MOST_EXACT_ROWS else _GROUPS)

        xp, strata = self.runner.xp, self._plans[sample].strata()
        if strata is None or self.evaluator.statistic.takes_weights:
            return deleted(sample)
        # Leaving out a row would move the others, which a stratified resample never does.
        ignores_order = self._ignores_order(sample)
        by_deleting = (
            _unless_the_function_fails(deleted, sample) if ignores_order is not False else None
        )
        if ignores_order is True and by_deleting is not None:
            return by_deleting
        units = replaced_units(xp, strata, sample, self._lengths)
        if by_deleting is None:
            return None if units is None else self._shifts(self.evaluator, units)
        other = xp.nan
        if units is not None and units.count == len(by_deleting.shifts):
            other = self._shifts(self.evaluator, units).shifts
        return by_deleting._replace(shifts=xp.where(ignores_order, by_deleting.shifts, other))

    def _ignores_order(self, sample: int) -> Array | bool:
        evaluator = self.evaluator
        parts = samples_of(evaluator.data, len(self._plans))
        order = np.random.default_rng(0).permutation(self._lengths[sample])
        parts[sample] = tables.take_rows(parts[sample], order)
        shuffled = evaluator.on(sum(parts, ()))
        if self.runner.xp is np:
            return shuffled is not None and agree(shuffled, self.value, evaluator.dtype)
        return self.runner.xp.allclose(shuffled, self.value, rtol=self.eps**0.5, atol=0)

    def _left_out(self, sample: int, groups_for: Callable[[int], int]) -> LeftOut:
        xp, plan = self.runner.xp, self._plans[sample]
        most = min(groups_for(plan.most_units()), plan.most_units())
        as_rows = self.resamples.gives == "rows"
        units = left_out_units(xp, plan, sample, self._lengths, most, as_rows)
        found = self._shifts(self.evaluator, units)
        if xp is np and (wider := self._in_float64(found)) is not None:
            with jax.enable_x64(True):
                return self._shifts(wider, units)
        return found

    def _in_float64(self, found: LeftOut) -> Evaluator | None:
        """The statistic of widened data, if float32's rounding would drown one unit's effect."""
        narrow, rounding = self.evaluator, np.finfo(np.float32).eps * np.abs(self.value)
        if np.all(found.shifts.std(axis=0) >= _ROUNDINGS_TO_TRUST * rounding):
            return None
        data = tables.map_arrays(frames.in_float64, narrow.data)
        if all(map(operator.is_, tables.arrays_of(data), tables.arrays_of(narrow.data))):
            return None
        with jax.enable_x64(True):
            wide = _unless_the_function_fails(
                lambda _: Evaluator(self.runner, narrow.statistic, data, self._batch_size), 0
            )
        if wide is None or wide.layout != self.layout:
            return None
        return wide if agree(wide.value, self.value, ROUGHLY) else None

    def _shifts(self, evaluator: Evaluator, units: Units) -> LeftOut:
        runner, count = self.runner, units.count
        evaluate = evaluator.over(units.drawing, count=count)
        batch = min(evaluate.lanes, bucket(count, 1)) * runner.devices
        if runner.xp is np:
            batches = np.split(np.arange(count, dtype=np.uint32), range(batch, count, batch))
            with shared_out(runner, evaluate, evaluate.threaded) as in_order:
                results = np.concatenate(list(in_order(batches)))
        else:
            numbers = np.arange(ceil_div(count, batch) * batch, dtype=np.uint32)
            results = runner.in_order(evaluate, np.minimum(numbers, count - 1).reshape(-1, batch))
            results = results.reshape(len(numbers), -1)[:count]
        eps, shifts = float(np.finfo(evaluator.dtype).eps), results - evaluator.value
        # Reordered sums differ in their last bits.
        shifts = runner.xp.where(abs(shifts) <= 4 * eps * runner.xp.abs(self.value), 0, shifts)
        return LeftOut(shifts, units.used, units.strata, eps=eps)


def _unless_the_function_fails(compute: Callable[[int], Found], sample: int) -> Found | None:
    try:
        return compute(sample)
    except Exception as error:
        if not (calls.is_from_user(error) or isinstance(error, ChangedShape | Untraceable)):
            raise
        return None
