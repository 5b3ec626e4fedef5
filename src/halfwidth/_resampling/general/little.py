"""The bag of little bootstraps: full-size resamples, held as counts on small subsets."""

from collections.abc import Sequence

import jax
import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.general.drawings import Drawing, Drawn, Hold, resampled
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.recognition import holds_function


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
        xp, statistic, (plan,) = runner.xp, task.statistic, task.plans
        assert isinstance(plan, Subsets)
        self.runner, self.layout, self.names = runner, whole.layout, whole.names
        self.labels = whole.labels
        self.value, self.parameter = whole.value, whole.parameter
        rows = xp.concatenate([plan.rows(xp, stream, i) for i in range(plan.n_subsets)])
        evaluator = Evaluator(runner, statistic, tables.take_rows(task.data, rows), batch_size)
        if isinstance(other := getattr(whole, "evaluator", None), Evaluator):
            evaluator.match(other.template)
        data: PyTree = evaluator.data
        counts, evenly = _SubsetCounts(plan, stream), _EvenCounts(plan)
        if not holds_function(statistic):
            subsets = (resampled(data, _rows_of(np, plan, i)) for i in range(plan.n_subsets))
            prepared = (statistic.prepare(xp, subset) for subset in subsets)
            data = _Stacked(jax.tree.map(lambda *parts: xp.stack(parts), *prepared))
        self._draw = evaluator.over(counts, data)
        self.lanes, self.threaded = max(1, self._draw.lanes), self._draw.threaded
        numbers = np.arange(plan.n_subsets * runner.devices, dtype=np.uint32) % plan.n_subsets
        self._centres = evaluator.over(evenly, data, count=len(numbers))(numbers)[: plan.n_subsets]

    def draw(self, numbers: Array) -> Array:
        return self.value + (self._draw(numbers) - self._centres[numbers % len(self._centres)])


@pytree
class _Stacked:
    """What a built-in statistic has prepared for each subset, along a new axis 0."""

    prepared: PyTree


@pytree
class _OnSubset(Drawing):
    plan: Subsets

    @property
    def gives(self) -> str:
        return "weights"

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        subset, weights = drawn
        if isinstance(data, _Stacked):
            own = jax.tree.map(lambda x: xp.asarray(x)[subset], data.prepared)
        else:
            own = resampled(data, _rows_of(xp, self.plan, subset))
        return statistic.weighted(xp, own, (weights,))


@pytree
class _SubsetCounts(_OnSubset):
    stream: Stream

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        return number % self.plan.n_subsets, self.plan.draw(self.stream, number, None)

    def draw_on_host(self, numbers: np.ndarray, data: PyTree) -> Sequence[Drawn]:
        counts = self.plan.draw(self.stream, numbers[:, None], None)
        return list(zip(numbers % self.plan.n_subsets, counts, strict=True))


@pytree
class _EvenCounts(_OnSubset):
    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        return number, xp.full(self.plan.size, self.plan.n / self.plan.size)


def _rows_of(xp: Namespace, plan: Subsets, subset: Array | int) -> Array:
    return xp.asarray(subset).astype(np.int32) * plan.size + xp.arange(plan.size, dtype=np.int32)
