"""Functions of means that treat each column alone."""

import dataclasses

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.tables import Table
from halfwidth._statistics.base import only_table
from halfwidth._statistics.means import Form, MeanFunction, row_layout, with_divisor


@dataclasses.dataclass(frozen=True)
class Mean(MeanFunction):
    is_regression = True

    def form(self, data: tuple[Table, ...]) -> Form:
        layout = row_layout(only_table("mean()", data))
        return Form(layout, layout.size)

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        return form.layout.flatten(xp, data[0])

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        return means


@dataclasses.dataclass(frozen=True)
class Variance(MeanFunction):
    ddof: int
    root: bool = False

    def form(self, data: tuple[Table, ...]) -> Form:
        layout = row_layout(only_table("std()" if self.root else "variance()", data))
        return Form(layout, layout.size, tuple((i, i) for i in range(layout.size)))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        return form.layout.flatten(xp, data[0])

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        variance = with_divisor(xp, xp.maximum(covariances, 0), n, self.ddof)
        return xp.sqrt(variance) if self.root else variance


@dataclasses.dataclass(frozen=True)
class TailMean(MeanFunction):
    threshold: float

    def form(self, data: tuple[Table, ...]) -> Form:
        layout = row_layout(only_table("tail_mean()", data))
        return Form(layout, 2 * layout.size)

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        values = form.layout.flatten(xp, data[0])
        in_tail = values >= self.threshold
        return xp.concatenate([xp.where(in_tail, values, 0), in_tail.astype(values.dtype)], axis=1)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        return means[..., : form.layout.size] / means[..., form.layout.size :]
