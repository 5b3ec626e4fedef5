"""Any statistic, a user's function included, evaluated on each rearrangement of the rows."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.general.drawings import Drawing, Drawn, Hold, resampled
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.permutation.arrangements import Arrangements, Partitions
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic


@pytree
class Rearranged(Drawing):
    """Rows of `Comparison.sources`."""

    stream: Stream
    arrangements: Arrangements = dataclasses.field(metadata=STATIC)
    staying: int = dataclasses.field(metadata=STATIC)

    @property
    def takes_rows_as_they_are(self) -> bool:
        return True  # Of arrays, which have no index.

    def describe(self, number: int) -> str:
        return f"arrangement {number} (counting from 0)"

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        rows = self.arrangements.rows(self.stream, number)
        in_place = xp.broadcast_to(xp.arange(rows[0].shape[-1]), rows[0].shape)
        return ((in_place,) * self.staying + rows)[: len(data)]

    def draw_on_host(self, numbers: np.ndarray, data: PyTree) -> Sequence[Drawn]:
        return list(zip(*self.draw(np, numbers[:, None], data), strict=True))

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        moved = tuple(map(resampled, data, drawn))
        if xp is np and not isinstance(self.arrangements, Partitions):
            moved = tuple(map(_in_place, moved, data))
        return statistic.evaluate(xp, hold(moved))


def _in_place(moved: Table, source: Table) -> Table:
    """With pandas' index left where it was. Or `a - b` would align the rows as they had been."""
    if isinstance(moved, Mapping):
        return tables.mapping_like(moved, [(k, _in_place(moved[k], source[k])) for k in moved])
    if hasattr(moved, "iloc"):
        moved.index = source.index[: len(moved)]
    return moved


class GeneralNull(NullPath):
    def __init__(
        self, runner: Runner, stream: Stream, comparison: Comparison, batch_size: int | None
    ) -> None:
        evaluator = Evaluator(runner, comparison.statistic, comparison.data, batch_size)
        sources = dataclasses.replace(comparison, data=evaluator.data).sources(runner.xp)
        drawing = Rearranged(stream, comparison.arrangements, comparison.staying)
        # A shuffle is a sort, at which XLA is slow on a CPU: no number of them gains by compiling.
        gaining = None if runner.wide or not comparison.arrangements.sorts else 0
        evaluation = evaluator.over(drawing, sources, count=gaining)
        self.runner, self.draw, self.compiled = runner, evaluation, False
        self.lanes, self.threaded = evaluation.lanes, evaluation.threaded
        self.layout, self.value, self.dtype = evaluator.layout, evaluator.value, evaluator.dtype
        self.names, self.evaluator = evaluator.template.names, evaluator
