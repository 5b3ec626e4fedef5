"""The bag of little bootstraps: full-size resamples, held as counts on small subsets."""

from typing import Any

import jax
import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.general.drawings import Drawing, Hold, RandomDrawing
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic


class LittlePath(Path):
    """`whole` is a path over all rows, of which only the value is used."""

    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        task: ResamplingTask,
        whole: Path,
        batch_size: int | None,
    ) -> None:
        xp, statistic = runner.xp, task.statistic
        plan: Any = task.plans[0]
        self.runner, self.layout, self.value, self.parameter = (
            runner,
            whole.layout,
            whole.value,
            whole.parameter,
        )
        evaluators = [
            Evaluator(
                runner,
                statistic,
                tables.take_rows(task.data, plan.rows(xp, stream, i)),
                batch_size,
            )
            for i in range(plan.n_subsets)
        ]
        stacked = jax.tree.map(lambda *parts: xp.stack(parts), *(e.prepared for e in evaluators))
        first, counts = evaluators[0], _SubsetCounts(plan, stream)
        self.lanes, self.notice, self.threaded = (
            first.lanes(counts, copies=8),
            first.notice,
            first.notice is None,
        )
        self._draw = first.over(counts, stacked, copies=8)
        evenly = first.over(_EvenCounts(plan), stacked)
        self._centres = xp.stack(
            [evenly(np.full(runner.devices, i, np.uint32))[0] for i in range(plan.n_subsets)]
        )

    def draw(self, numbers: Any) -> Any:
        return self.value + (self._draw(numbers) - self._centres[numbers % len(self._centres)])


class _OnSubset(Drawing):
    gives = "weights"

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: Any, drawn: Any, hold: Hold
    ) -> Any:
        subset, weights = drawn
        return statistic.weighted(xp, jax.tree.map(lambda x: x[subset], data), (weights,))


@pytree
class _SubsetCounts(_OnSubset, RandomDrawing):
    plan: Subsets
    stream: Stream

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        return number % self.plan.n_subsets, self.plan.draw(self.stream, number, None)


@pytree
class _EvenCounts(_OnSubset):
    plan: Subsets

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        return number, xp.full(self.plan.size, self.plan.n / self.plan.size)
