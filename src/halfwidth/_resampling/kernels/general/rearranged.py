"""Any statistic, a user's function included, evaluated on each rearrangement of the rows."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem
from halfwidth._resampling.kernels.general.drawings import (
    Drawing,
    Drawn,
    Hold,
    SideBySide,
    resampled,
)
from halfwidth._resampling.kernels.general.evaluator import Evaluated, Evaluator
from halfwidth._resampling.schemes.allotments import Allotments
from halfwidth._resampling.schemes.arrangements import Arrangements, Partitions
from halfwidth._running.backend import Backend
from halfwidth._statistics.base import Statistic


def rearranged(
    backend: Backend, stream: Stream, problem: Problem, design: Arrangements
) -> Evaluated:
    evaluator = Evaluator(backend, problem.statistic, problem.data)
    sources = design.sources(backend.xp, evaluator.data)
    # A shuffle is a sort, at which XLA is slow on a CPU: no number of them gains by compiling.
    count = 0 if design.sorts and not backend.wide else None
    drawing: Drawing = _Rearranged(stream, design)
    if isinstance(design, Allotments):
        statistic = problem.statistic
        weighs = statistic.takes_weights and not design.keeps_lengths
        drawing = _Allotted(stream, design, "weights" if weighs else "rows")
        if weighs and not statistic.holds_function:
            sources = statistic.prepare(backend.xp, sources)
    return Evaluated(evaluator, evaluator.over(drawing, sources, count=count))


@pytree
class _Rearranged(Drawing):
    """Rows of `Arrangements.sources`."""

    stream: Stream
    design: Arrangements

    @property
    def takes_rows_as_they_are(self) -> bool:
        return True  # Of arrays, which have no index.

    def describe(self, number: int) -> str:
        return f"arrangement {number} (counting from 0)"

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        rows = self.design.draw(self.stream, number)
        in_place = xp.broadcast_to(xp.arange(rows[0].shape[-1]), rows[0].shape)
        return ((in_place,) * self.design.staying + rows)[: len(data)]

    def draw_on_host(self, numbers: Array, data: PyTree) -> Sequence[Drawn]:
        return SideBySide(self.draw(np, numbers[:, None], data))

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        moved = tuple(map(resampled, data, drawn))
        if xp is np and not isinstance(self.design, Partitions):
            moved = tuple(map(_in_place, moved, data))
        return statistic.evaluate(xp, hold(moved))


@pytree
class _Allotted(Drawing):
    """Each sample's rows of `Arrangements.sources`, or a weight of 1 on them."""

    stream: Stream
    design: Allotments
    form: str = dataclasses.field(metadata=STATIC)

    @property
    def gives(self) -> str:
        return self.form

    @property
    def has_one_length(self) -> bool:
        return self.form == "weights" or self.design.keeps_lengths

    def describe(self, number: int) -> str:
        return f"arrangement {number} (counting from 0)"

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        lengths, (of_units,) = self.design.lengths, self.design.draw(self.stream, number)
        sample = of_units[..., self.design.unit.codes]
        if self.form == "weights":
            return tuple((sample == i).astype(float) for i in range(len(lengths)))
        if not self.has_one_length:
            return tuple([np.flatnonzero(own == i) for own in sample] for i in range(len(lengths)))
        order = xp.argsort(sample, axis=-1, stable=True)
        return tuple(xp.split(order, list(itertools.accumulate(lengths[:-1])), axis=-1))

    def draw_on_host(self, numbers: Array, data: PyTree) -> Sequence[Drawn]:
        return SideBySide(self.draw(np, numbers[:, None], data))


def _in_place(moved: Table, source: Table) -> Table:
    """With pandas' index left where it was. Otherwise `a - b` would undo the rearrangement."""
    if isinstance(moved, Mapping):
        return tables.mapping_like(moved, [(k, _in_place(moved[k], source[k])) for k in moved])
    if hasattr(moved, "iloc"):
        moved.index = source.index[: len(moved)]
    return moved
