"""The bag of little bootstraps: full-size resamples, held as counts on small subsets."""

from collections.abc import Sequence

import jax
import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Problem, Replicator, Wrapper
from halfwidth._resampling.kernels.general.any_statistic import AnyStatistic
from halfwidth._resampling.kernels.general.drawings import Drawing, Drawn, Hold, resampled
from halfwidth._resampling.kernels.general.evaluator import Evaluator
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._statistics.base import Statistic


class LittleBootstraps(Wrapper):
    """`inner` is a replicator of all the rows, of which only the estimate is used."""

    def __init__(
        self, inner: Replicator, stream: Stream, problem: Problem, design: Subsets
    ) -> None:
        super().__init__(inner)
        xp, statistic = self.backend.xp, problem.statistic
        rows = xp.concatenate([design.rows(xp, stream, i) for i in range(design.n_subsets)])
        evaluator = Evaluator(self.backend, statistic, tables.take_rows(problem.data, rows))
        if isinstance(inner, AnyStatistic):
            evaluator.match(inner.evaluator.template)
        data: PyTree = evaluator.data
        if not statistic.holds_function:
            subsets = (resampled(data, _rows_of(np, design, i)) for i in range(design.n_subsets))
            prepared = (statistic.prepare(xp, subset) for subset in subsets)
            data = _Stacked(jax.tree.map(lambda *parts: xp.stack(parts), *prepared))
        self._evaluation = evaluator.over(_SubsetCounts(design, stream), data)
        self.batching, numbers = (
            self._evaluation.batching,
            np.arange(design.n_subsets, dtype=np.uint32),
        )
        self._centres = evaluator.over(_EvenCounts(design), data, count=len(numbers))(numbers)

    def draw(self, numbers: Array) -> Columns:
        centres = self._centres[numbers % len(self._centres)]
        return {"values": self.point.value + (self._evaluation(numbers) - centres)}


@pytree
class _Stacked:
    """What a built-in statistic has prepared for each subset, along a new axis 0."""

    prepared: PyTree


@pytree
class _OnSubset(Drawing):
    design: Subsets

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
            own = resampled(data, _rows_of(xp, self.design, subset))
        return statistic.weighted(xp, own, (weights,))


@pytree
class _SubsetCounts(_OnSubset):
    stream: Stream

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        return number % self.design.n_subsets, self.design.draw(self.stream, number)

    def draw_on_host(self, numbers: Array, data: PyTree) -> Sequence[Drawn]:
        counts = self.design.draw(self.stream, numbers[:, None])
        return list(zip(numbers % self.design.n_subsets, counts, strict=True))


@pytree
class _EvenCounts(_OnSubset):
    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        return number, xp.full(self.design.size, self.design.n / self.design.size)


def _rows_of(xp: Namespace, design: Subsets, subset: Array | int) -> Array:
    return xp.asarray(subset).astype(np.int32) * design.size + xp.arange(
        design.size, dtype=np.int32
    )
