"""A statistic of the first sample less the same statistic of the second."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.types import Namespace
from halfwidth._inputs.tables import Table
from halfwidth._statistics.base import Statistic, require_column_order
from halfwidth._statistics.columnwise import Mean
from halfwidth._statistics.means import Form, MeanFunction


def two_samples(data: tuple[Table, ...]) -> tuple[tuple[Table], tuple[Table]]:
    """The arguments for each side, from two tables or from one table of two columns."""
    if len(data) == 1 and isinstance(data[0], Mapping):
        require_column_order("difference()", data)
        data = tuple(data[0].values())
    elif len(data) == 1 and np.shape(data[0])[1:] == (2,):
        data = (data[0][:, 0], data[0][:, 1])
    if len(data) != 2:
        raise ValueError("difference() takes a tuple of two samples, or a table of two columns")
    return (data[0],), (data[1],)


@dataclasses.dataclass(frozen=True)
class Difference(Statistic):
    inner: Statistic

    @property
    def takes_weights(self) -> bool:  # type: ignore[override]
        return self.inner.takes_weights

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        return _subtract(*(self.inner.evaluate(xp, side) for side in two_samples(data)))

    def prepare(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        return tuple(self.inner.prepare(xp, side) for side in two_samples(data))

    def weighted(self, xp: Namespace, prepared: Any, weights: tuple[Any, ...]) -> Any:
        first = self.inner.weighted(xp, prepared[0], weights[:1])
        return _subtract(first, self.inner.weighted(xp, prepared[1], weights[-1:]))

    def parameter(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        sides = [self.inner.parameter(xp, side) for side in two_samples(data)]
        return None if sides[0] is None else _subtract(*sides)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        return self.inner.names(two_samples(data)[0])


@dataclasses.dataclass(frozen=True)
class PairedDifference(MeanFunction):
    """The difference of a function of means over paired rows, which is one itself."""

    inner: MeanFunction

    def form(self, data: tuple[Table, ...]) -> Form:
        side, other = (self.inner.form(side) for side in two_samples(data))
        if side != other:
            raise ValueError("difference() takes two samples with the same columns")
        if isinstance(self.inner, Mean):  # The mean of the differences needs half the sums.
            return dataclasses.replace(side, detail=side)
        shifted = tuple((i + side.width, j + side.width) for i, j in side.pairs)
        return Form(side.layout, 2 * side.width, side.pairs + shifted, side)

    def columns(self, xp: Namespace, form: Any, data: tuple[Table, ...]) -> Any:
        sides = [self.inner.columns(xp, form.detail, side) for side in two_samples(data)]
        return _subtract(*sides) if isinstance(self.inner, Mean) else xp.concatenate(sides, axis=1)

    def combine(self, xp: Namespace, form: Any, means: Any, covariances: Any, n: Any) -> Any:
        if isinstance(self.inner, Mean):
            return means
        halves = zip(xp.split(means, 2, axis=-1), xp.split(covariances, 2, axis=-1), strict=True)
        return _subtract(*(self.inner.combine(xp, form.detail, *half, n) for half in halves))

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        return Difference(self.inner).names(data)


def innermost(statistic: Statistic) -> Statistic:
    """The statistic whose difference is taken, or the statistic itself."""
    return statistic.inner if isinstance(statistic, Difference | PairedDifference) else statistic


def for_paired_rows(statistic: Statistic) -> Statistic:
    """The most structured form of a statistic whose tables are resampled together."""
    if isinstance(statistic, Difference) and isinstance(statistic.inner, MeanFunction):
        return PairedDifference(statistic.inner)
    return statistic


def _subtract(first: Any, second: Any) -> Any:
    return jax.tree.map(operator.sub, first, second)
