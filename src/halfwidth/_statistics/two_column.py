"""Functions of the means of two paired columns."""

import dataclasses
from typing import ClassVar

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._statistics.base import Statistic, as_matrix, column_count, require_column_order
from halfwidth._statistics.columnwise import Mean
from halfwidth._statistics.means import (
    Form,
    MeanFunction,
    Pairs,
    array_layout,
    with_divisor,
)


class _TwoColumn(MeanFunction):
    name: ClassVar[str]
    pairs: ClassVar[Pairs]

    def form(self, data: tuple[Table, ...]) -> Form:
        if column_count(data) != 2:
            raise ValueError(
                f"{self.name} takes an (n, 2) table or a paired tuple of two columns, got "
                f"{column_count(data)} column(s)"
            )
        return Form(array_layout(), 2, self.pairs)

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        return as_matrix(xp, data)


@dataclasses.dataclass(frozen=True)
class Covariance(_TwoColumn):
    name = "covariance()"
    pairs = ((0, 1),)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        return with_divisor(xp, covariances, n, 1)


@dataclasses.dataclass(frozen=True)
class Correlation(_TwoColumn):
    name = "correlation()"
    pairs = ((0, 0), (1, 1), (0, 1))

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        scale = xp.sqrt(covariances[..., 0:1]) * xp.sqrt(covariances[..., 1:2])
        return xp.clip(covariances[..., 2:] / xp.where(scale > 0, scale, xp.nan), -1, 1)


@dataclasses.dataclass(frozen=True)
class Ratio(_TwoColumn):
    name = "ratio()"
    pairs = ()

    def form(self, data: tuple[Table, ...]) -> Form:
        require_column_order(self.name, data)
        return super().form(data)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        return means[..., :1] / means[..., 1:]

    def baseline(self, data: tuple[Table, ...]) -> tuple[Statistic, tuple[Table, ...]]:
        last = tables.arrays_of(data)[-1]
        return Mean(), (last.reshape(len(last), -1)[:, -1],)
