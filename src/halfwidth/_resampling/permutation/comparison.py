"""A statistic, its samples, and the way that they are rearranged."""

import dataclasses

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._resampling.permutation.arrangements import Arrangements
from halfwidth._resampling.permutation.pooling import pooled
from halfwidth._statistics.base import Statistic


@pytree
class Comparison:
    """The statistic's arguments are the `fixed` tables, then the first `shown` of the `moving`.

    A sample whose signs flip swaps rows with its own negative, which is not shown.
    """

    fixed: tuple[Table, ...]
    moving: tuple[Table, ...]
    shown: int = dataclasses.field(metadata=STATIC)
    statistic: Statistic = dataclasses.field(metadata=STATIC)
    arrangements: Arrangements = dataclasses.field(metadata=STATIC)

    def arguments(self, swapped: bool = False) -> tuple[Table, ...]:
        return self.fixed + self.moving[:: -1 if swapped else 1][: self.shown]

    def sources(self, xp: Namespace) -> tuple[Table, ...]:
        """For each moving argument, the table that its rows are taken from."""
        return (pooled(xp, self.moving),) * self.shown if self.arrangements.pools else self.moving

    def as_floats(self, xp: Namespace) -> "Comparison":
        fixed, moving = tables.as_floats((self.fixed, self.moving), xp)
        return dataclasses.replace(self, fixed=fixed, moving=moving)

    def evaluate(self, xp: Namespace) -> PyTree:
        return self.statistic.evaluate(xp, tables.as_floats(self.arguments(), xp))

    def is_finite(self, xp: Namespace) -> Array | bool:
        """Concrete data were checked as they came in."""
        arrays = tables.arrays_of(self.arguments())
        return xp is np or xp.stack([xp.isfinite(array).all() for array in arrays]).all()
