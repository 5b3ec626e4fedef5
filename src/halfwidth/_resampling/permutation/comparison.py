"""A statistic, its samples, and the way that they are rearranged."""

import dataclasses
import functools

from halfwidth._arrays.types import Namespace
from halfwidth._inputs.calls import Data
from halfwidth._resampling.permutation.arrangements import Arrangements
from halfwidth._resampling.permutation.pooling import negated, pooled
from halfwidth._statistics.base import Statistic


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The first `staying` of the statistic's arguments keep their rows as they are."""

    statistic: Statistic
    data: Data
    staying: int
    arrangements: Arrangements

    @functools.cached_property
    def moving(self) -> Data:
        """The other arguments. One whose signs flip swaps rows with its own negative."""
        moving = self.data[self.staying :]
        return (
            moving if len(moving) == len(self.arrangements.lengths) else (*moving, negated(*moving))
        )

    def swapped(self) -> Data:
        """The arguments, with every row of two moving samples in the other."""
        return (*self.data[: self.staying], *self.moving[::-1])[: len(self.data)]

    def sources(self, xp: Namespace) -> Data:
        """For each argument, the table that its rows are taken from."""
        if not self.arrangements.pools:
            return self.data
        pool = pooled(xp, self.moving)
        return self.data[: self.staying] + (pool,) * (len(self.data) - self.staying)
