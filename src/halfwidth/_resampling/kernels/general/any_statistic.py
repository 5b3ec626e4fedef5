"""Any statistic: each resample is built, or weighted, and the statistic is evaluated on it."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import calls, frames, tables
from halfwidth._inputs.outputs import ROUGHLY, ChangedShape, agree
from halfwidth._inputs.programs import Untraceable
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import MOST_LEFT_OUT, Columns, Problem, Replicator, samples_of
from halfwidth._resampling.influence import LeftOut
from halfwidth._resampling.kernels.general import relabelling, repeated_labels
from halfwidth._resampling.kernels.general.drawings import Evaluation, Resamples
from halfwidth._resampling.kernels.general.evaluator import Evaluator
from halfwidth._resampling.kernels.general.leaving_out import Units, left_out_units, replaced_units
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching, of_range

_GROUPS = 128  # The acceleration leaves out groups of rows of a sample past `MOST_LEFT_OUT`.
_MOST_JACKKNIFE_UNITS = 2**15
_ROUNDINGS_TO_TRUST = 256

Found = TypeVar("Found")


class AnyStatistic(Replicator):
    """With `traces`, the statistic is compiled whatever it returns, or `Untraceable` is raised."""

    def __init__(
        self, backend: Backend, stream: Stream, problem: Problem, traces: bool = False
    ) -> None:
        self.backend, self._designs, self._traces = backend, problem.designs, traces
        self.evaluator = evaluator = Evaluator(backend, problem.statistic, problem.data)
        self.point = evaluator.point
        parameter = problem.statistic.parameter(backend.xp, evaluator.data)
        if parameter is not None and problem.designs[0].gives != "data":
            self.point = self.point._replace(
                parameter=evaluator.template.flat(backend.xp, parameter)
            )
        self.resamples = Resamples.of(problem.designs, stream, problem.statistic)
        self._most_left_out = problem.options.most_left_out
        self._lengths = tuple(map(tables.row_count, problem.samples))

    @functools.cached_property
    def _evaluation(self) -> Evaluation:
        relabelling.warn_about_ids(self.evaluator, self.resamples)
        repeated_labels.warn_of_multiplied_rows(self.evaluator, self.resamples)
        over = self.evaluator.compiled_over if self._traces else self.evaluator.over
        return over(self.resamples)

    @functools.cached_property
    def batching(self) -> Batching:  # type: ignore[override]
        return self._evaluation.batching

    def draw(self, numbers: Array) -> Columns:
        return {"values": self._evaluation(numbers)}

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        units = max(design.most_units for design in self._designs)
        if groups is None and units > _MOST_JACKKNIFE_UNITS:
            raise ValueError(
                f"this statistic has no closed form, so a jackknife over more than "
                f"{_MOST_JACKKNIFE_UNITS:,} units would cost n²; pass n_groups=1000, say"
            )
        samples = range(len(self._designs))
        return [self._left_out(i, lambda n: groups or _MOST_JACKKNIFE_UNITS) for i in samples]

    def quick_leave_out(self) -> list[LeftOut] | None:
        return self._quick_leave_out

    @functools.cached_property
    def _quick_leave_out(self) -> list[LeftOut] | None:
        """None if the function needs all n rows. Only BCa suffers, and its status will say so."""
        found = [
            _unless_the_function_fails(self._for_acceleration, i) for i in range(len(self._designs))
        ]
        return None if any(sample is None for sample in found) else [s for s in found if s]

    def _for_acceleration(self, sample: int) -> LeftOut | None:
        def deleted(sample: int) -> LeftOut:
            return self._left_out(
                sample, lambda n: min(n if n <= MOST_LEFT_OUT else _GROUPS, self._most_left_out)
            )

        xp, strata = self.backend.xp, self._designs[sample].strata
        has_clusters = self._designs[sample].clusters is not None
        if strata is None or has_clusters or self.evaluator.statistic.takes_weights:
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
        parts = samples_of(evaluator.data, len(self._designs))
        order = np.random.default_rng(0).permutation(self._lengths[sample])
        parts[sample] = tables.take_rows(parts[sample], order)
        shuffled = evaluator.on(sum(parts, ()))
        if self.backend.xp is np:
            return shuffled is not None and agree(
                shuffled, self.point.value, evaluator.template.dtype
            )
        return self.backend.xp.allclose(
            shuffled, self.point.value, rtol=self.point.eps**0.5, atol=0
        )

    def _left_out(self, sample: int, groups_for: Callable[[int], int]) -> LeftOut:
        xp, design = self.backend.xp, self._designs[sample]
        most = min(groups_for(design.most_units), design.most_units)
        as_rows = self.resamples.gives == "rows"
        units = left_out_units(xp, design, sample, self._lengths, most, as_rows)
        found = self._shifts(self.evaluator, units)
        if xp is np and (wider := self._in_float64(found)) is not None:
            with jax.enable_x64(True):
                return self._shifts(wider, units)
        return found

    def _in_float64(self, found: LeftOut) -> Evaluator | None:
        """The statistic of widened data, if float32's rounding would drown one unit's effect."""
        narrow, rounding = self.evaluator, np.finfo(np.float32).eps * np.abs(self.point.value)
        if np.all(found.shifts.std(axis=0) >= _ROUNDINGS_TO_TRUST * rounding):
            return None
        data = tables.map_arrays(frames.in_float64, narrow.data)
        if all(map(operator.is_, tables.arrays_of(data), tables.arrays_of(narrow.data))):
            return None
        with jax.enable_x64(True):
            wide = _unless_the_function_fails(
                lambda _: Evaluator(self.backend, narrow.statistic, data), 0
            )
        if wide is None or wide.template.layout != self.point.layout:
            return None
        return wide if agree(wide.value, self.point.value, ROUGHLY) else None

    def _shifts(self, evaluator: Evaluator, units: Units) -> LeftOut:
        backend, evaluate = self.backend, evaluator.over(units.drawing, count=units.count)
        results = of_range(backend.workers, evaluate, evaluate.batching, units.count)
        eps, shifts = evaluator.point.eps, results - evaluator.value
        # Reordered sums differ in their last bits.
        shifts = backend.xp.where(
            abs(shifts) <= 4 * eps * backend.xp.abs(self.point.value), 0, shifts
        )
        return LeftOut(shifts, units.used, units.strata, eps=eps)


def is_users_fault(error: Exception) -> bool:
    """Whether a user's function failed on the data that it was given, and not our code."""
    return calls.is_from_user(error) or isinstance(error, ChangedShape | Untraceable)


def _unless_the_function_fails(compute: Callable[[int], Found], sample: int) -> Found | None:
    try:
        return compute(sample)
    except Exception as error:
        if not is_users_fault(error):
            raise
        return None
