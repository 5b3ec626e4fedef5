"""The ways to rearrange the samples that each null hypothesis leaves equally likely."""

import abc
import dataclasses
import itertools
import math
from typing import ClassVar, Self

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._random.subsets import ROWS_PER_DRAW, coin_flips, members, shuffled
from halfwidth._resampling.schemes.design import Design
from halfwidth._resampling.schemes.enumeration import ranked_orders, ranked_partition
from halfwidth._resampling.schemes.pooling import negated, pooled

_MOST_COUNTED = 2**40


@dataclasses.dataclass(frozen=True, eq=False)
class Arrangements(Design, abc.ABC):
    """The design of a permutation test, which is one for all its samples.

    Attributes:
        lengths: those of the samples whose rows move.
        staying: how many of the statistic's first arguments keep their rows as they are.
        exact: whether they are listed, with the observed one as number 0, or drawn at random.
    """

    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    staying: int = dataclasses.field(default=0, metadata=STATIC)
    exact: bool = dataclasses.field(default=False, metadata=STATIC)

    # Whether rows are numbered through all the samples, one after the other.
    pools: ClassVar[bool] = True

    @classmethod
    def over(cls, lengths: tuple[int, ...], staying: int = 0) -> Self:
        return cls(sum(lengths), sum(lengths), lengths, staying)

    def listed_if_few(self, resamples: float) -> Self:
        return dataclasses.replace(self, exact=self.count() <= resamples)

    @property
    def listed_count(self) -> int | None:
        return int(self.count()) if self.exact else None

    def moving(self, data: Data) -> Data:
        """The arguments whose rows move. One whose signs flip swaps rows with its own negative."""
        moving = data[self.staying :]
        return moving if len(moving) == len(self.lengths) else (*moving, negated(*moving))

    def swapped(self, data: Data) -> Data:
        """The arguments, with every row of two moving samples in the other."""
        return (*data[: self.staying], *self.moving(data)[::-1])[: len(data)]

    def sources(self, xp: Namespace, data: Data) -> Data:
        """For each argument, the table that its rows are taken from."""
        if not self.pools:
            return data
        return data[: self.staying] + (pooled(xp, self.moving(data)),) * (len(data) - self.staying)

    @property
    def sorts(self) -> bool:
        """Whether finding the rows takes a sort."""
        return True

    def count(self) -> float:
        """How many there are: a whole number, or infinity if far too many to list."""
        return self._count() if self._log_count() < math.log(_MOST_COUNTED) else math.inf

    def draw(self, stream: Stream, number: Integers) -> tuple[Array, ...]:
        """The rows that each sample gets. On the host `number` may be a column of numbers."""
        xp = namespace(stream, number)
        if self.exact:
            return self.listed(xp, self.rank_of(xp, xp.atleast_1d(number)))
        return self._drawn(xp, stream, number)

    def rank_of(self, xp: Namespace, number: Array) -> Array:
        """Numbers past the end of the list, which a larger group needs, repeat its last entry."""
        return xp.minimum(number.astype(np.int32), self._count() - 1)

    @abc.abstractmethod
    def listed(self, xp: Namespace, rank: Array) -> tuple[Array, ...]: ...
    @abc.abstractmethod
    def _drawn(self, xp: Namespace, stream: Stream, number: Integers) -> tuple[Array, ...]: ...
    @abc.abstractmethod
    def _log_count(self) -> float: ...
    @abc.abstractmethod
    def _count(self) -> int: ...


@pytree
class Partitions(Arrangements):
    """Any row may be in any sample."""

    def listed(self, xp: Namespace, rank: Array) -> tuple[Array, ...]:
        return ranked_partition(xp, rank, self.lengths)

    def _drawn(self, xp: Namespace, stream: Stream, number: Integers) -> tuple[Array, ...]:
        order = shuffled(stream, number, (sum(self.lengths),))
        return tuple(xp.split(order, list(itertools.accumulate(self.lengths[:-1])), axis=-1))

    def _log_count(self) -> float:
        return math.lgamma(sum(self.lengths) + 1) - sum(math.lgamma(n + 1) for n in self.lengths)

    def _count(self) -> int:
        return math.prod(map(math.comb, itertools.accumulate(self.lengths), self.lengths))


@pytree
class Swaps(Arrangements):
    """Each row keeps its place, and may be in any sample."""

    @property
    def sorts(self) -> bool:
        return len(self.lengths) > 2

    def listed(self, xp: Namespace, rank: Array) -> tuple[Array, ...]:
        return self.from_orders(xp, ranked_orders(xp, rank, self.lengths[0], len(self.lengths)))

    def from_orders(self, xp: Namespace, orders: Array) -> tuple[Array, ...]:
        """`orders` has an order of the samples for each row."""
        n = self.lengths[0]
        return tuple(orders[..., i] * n + xp.arange(n) for i in range(len(self.lengths)))

    def _drawn(self, xp: Namespace, stream: Stream, number: Integers) -> tuple[Array, ...]:
        n = self.lengths[0]
        if self.sorts:
            return self.from_orders(xp, shuffled(stream, number, (n, len(self.lengths))))
        flips = coin_flips(stream, number, ceil_div(n, ROWS_PER_DRAW) * ROWS_PER_DRAW)
        moved = members(flips)[..., :n].astype(np.int32) * n
        return xp.arange(n) + moved, xp.arange(n, 2 * n) - moved

    def _log_count(self) -> float:
        return self.lengths[0] * math.lgamma(len(self.lengths) + 1)

    def _count(self) -> int:
        return math.factorial(len(self.lengths)) ** self.lengths[0]


@pytree
class Orders(Arrangements):
    """Each sample keeps its rows, which may come in any order."""

    pools = False

    def listed(self, xp: Namespace, rank: Array) -> tuple[Array, ...]:
        return tuple(
            xp.moveaxis(ranked_orders(xp, rank, len(self.lengths), self.lengths[0]), -2, 0)
        )

    def _drawn(self, xp: Namespace, stream: Stream, number: Integers) -> tuple[Array, ...]:
        orders = shuffled(stream, number, (len(self.lengths), self.lengths[0]))
        return tuple(xp.moveaxis(orders, -2, 0))

    def _log_count(self) -> float:
        return len(self.lengths) * math.lgamma(self.lengths[0] + 1)

    def _count(self) -> int:
        return math.factorial(self.lengths[0]) ** len(self.lengths)


BY_TYPE: dict[str, type[Arrangements]] = {
    "independent": Partitions,
    "samples": Swaps,
    "pairings": Orders,
}
