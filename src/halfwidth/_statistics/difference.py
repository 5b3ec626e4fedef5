"""A statistic of one sample set against the same statistic of another: a difference or a lift."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._statistics.alignment import aligned
from halfwidth._statistics.base import Statistic, require_column_order
from halfwidth._statistics.columnwise import Mean, TailMean, Variance
from halfwidth._statistics.means import Form, MeanFunction
from halfwidth._statistics.metrics.base import Metric
from halfwidth._statistics.order import OrderStatistic

Sides = tuple[tuple[Table, ...], tuple[Table, ...]]


def two_samples(data: tuple[Table, ...], name: str = "difference()") -> Sides:
    """The arguments for each side, from two tables or from one table of two columns."""
    if len(data) == 1:
        data = columns_of(data[0], name)
    if len(data) != 2:
        raise ValueError(f"{name} takes a tuple of two samples, or a table of two columns")
    return (data[0],), (data[1],)


def columns_of(table: Table, name: str) -> tuple[Table, ...]:
    """The columns of a dict, a matrix or a user's own frame, in order."""
    if isinstance(table, Mapping):
        require_column_order(name, (table,))
        return tuple(table.values())
    if labels := tables.column_labels(table):
        return tuple(table[label] for label in labels)
    return tuple(table[:, i] for i in range(table.shape[1])) if np.ndim(table) == 2 else (table,)


@dataclasses.dataclass(frozen=True)
class Difference(Statistic):
    """`Lift` is one too, so change `inner` with `dataclasses.replace`, which keeps the class."""

    inner: Statistic

    name: ClassVar[str] = "difference()"
    divides: ClassVar[bool] = False

    @property
    def takes_weights(self) -> bool:
        return self.inner.takes_weights

    @property
    def counts_rows(self) -> bool:
        return self.inner.counts_rows

    @property
    def reads_own_objects(self) -> bool:
        return self.inner.reads_own_objects

    @property
    def given_jax(self) -> bool:  # type: ignore[override]
        return self.inner.given_jax

    @property
    def takes_infinity(self) -> bool:
        return self.inner.takes_infinity

    @property
    def holds_function(self) -> bool:
        return self.inner.holds_function

    def for_tables(self, data: tuple[Table, ...], independent: int) -> Statistic:
        inner = self.inner.for_tables(data[:1], 1) if len(data) == 2 else self.inner
        fitted = dataclasses.replace(self, inner=inner)
        return for_paired_rows(fitted) if independent == 1 else fitted

    def for_sampling_weights(self) -> Statistic:
        return dataclasses.replace(self, inner=self.inner.for_sampling_weights())

    def uses_jax(self, data: tuple[Table, ...]) -> bool:
        return self.inner.uses_jax(self.sides(data)[0])

    def on_batches(self, data: tuple[Table, ...]) -> Callable[[tuple[Table, ...]], PyTree] | None:
        if len(data) != 2 or self.reads_own_objects:
            return None
        each = [self.inner.on_batches((table,)) for table in data]
        return None if None in each else functools.partial(self._of_batch, each)

    def _of_batch(self, each: list[PyTree], batch: tuple[Table, ...]) -> PyTree:
        return self.between(np, each[0](batch[:1]), each[1](batch[1:]))

    def for_samples(self, samples: tuple[object, ...]) -> Self:
        if not isinstance(self.inner, Metric):
            return self
        return dataclasses.replace(self, inner=self.inner.for_sides(_labelled_together(samples)))

    def as_numbers(self, samples: tuple[object, ...]) -> tuple[object, ...]:
        sides = _labelled_together(samples)
        found = list(map(self.inner.as_numbers, sides))
        if self.inner.is_regression and any(map(operator.is_not, found, sides)):
            raise ValueError(
                f"{self.name} of two regressions cannot make dummies, since the samples' levels "
                "may differ; make them first, the same for both"
            )
        return sum(found, ())

    @staticmethod
    def contrast(xp: Namespace, first: Array, second: Array) -> Array:
        return xp.subtract(first, second)

    @staticmethod
    def shift(first: Array, second: Array, by_first: Array, by_second: Array) -> Array:
        """How far the contrast moves when its sides do, free of cancellation."""
        return by_first - by_second

    @staticmethod
    def slopes(xp: Namespace, first: Array, second: Array) -> tuple[Array, Array]:
        """The contrast's derivative by each side."""
        return xp.ones_like(first), -xp.ones_like(second)

    def sides(self, data: tuple[Table, ...]) -> Sides:
        """The arguments for each side. Of three, as in (truth, new, old), both get the first."""
        takes_one = isinstance(self.inner, Mean | Variance | TailMean | OrderStatistic)
        if len(data) == 1 and isinstance(self.inner, Metric):
            data = columns_of(data[0], self.name)
        if len(data) == 3 and not takes_one:
            return data[:2], data[::2]
        return two_samples(data, self.name)

    def between(self, xp: Namespace, first: PyTree, second: PyTree) -> PyTree:
        """The contrast of the two sides' results, label by label."""
        pair = self.matched(first, second, lambda leaf: np.full(np.shape(leaf), np.nan))
        return jax.tree.map(functools.partial(self.contrast, xp), *jax.tree.map(_signed, pair))

    def matched(
        self, first: PyTree, second: PyTree, absent: Callable[[Array], Array]
    ) -> tuple[PyTree, PyTree]:
        """A user's function may find a label on one side only, such as a rare group's."""
        pair = aligned(first, second, absent if self.reads_own_objects else None)
        if pair is None:
            raise ValueError(
                f"{self.name} takes two samples with the same columns, on which the statistic has "
                "the same shape"
            )
        return pair

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        return self.between(xp, *(self.inner.evaluate(xp, side) for side in self.sides(data)))

    def prepare(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        return tuple(self.inner.prepare(xp, side) for side in self.sides(data))

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        first = self.inner.weighted(xp, prepared[0], weights[:1])
        return self.between(xp, first, self.inner.weighted(xp, prepared[1], weights[-1:]))

    def parameter(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        first, second = (self.inner.parameter(xp, side) for side in self.sides(data))
        return None if first is None else self.between(xp, first, second)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        return self.inner.names(self.sides(data)[0])


@dataclasses.dataclass(frozen=True)
class Lift(Difference):
    name = "lift()"
    divides = True

    @staticmethod
    def contrast(xp: Namespace, first: Array, second: Array) -> Array:
        return xp.divide(first, second) - 1

    @staticmethod
    def shift(first: Array, second: Array, by_first: Array, by_second: Array) -> Array:
        return (by_first - first / second * by_second) / (second + by_second)

    @staticmethod
    def slopes(xp: Namespace, first: Array, second: Array) -> tuple[Array, Array]:
        return 1 / second, -first / second / second


@dataclasses.dataclass(frozen=True)
class PairedDifference(MeanFunction):
    """The difference of a function of means over paired rows, which is one itself."""

    inner: MeanFunction

    unpaired: ClassVar[type[Difference]] = Difference

    @property
    def _is_mean_of_differences(self) -> bool:
        """Then half the sums will do."""
        return isinstance(self.inner, Mean) and self.unpaired is Difference

    @property
    def is_regression(self) -> bool:
        return self._is_mean_of_differences

    @property
    def holds_function(self) -> bool:
        return self.inner.holds_function

    def baseline(self, data: tuple[Table, ...]) -> tuple[Statistic, tuple[Table, ...]] | None:
        return (
            (self.inner, self.unpaired(self.inner).sides(data)[1])
            if self.unpaired.divides
            else None
        )

    def uses_jax(self, data: tuple[Table, ...]) -> bool:
        return self.unpaired(self.inner).uses_jax(data)

    def form(self, data: tuple[Table, ...]) -> Form:
        side, other = map(self.inner.form, self.unpaired(self.inner).sides(data))
        if side != other:
            raise ValueError(f"{self.unpaired.name} takes two samples with the same columns")
        if self._is_mean_of_differences:
            return dataclasses.replace(side, detail=side)
        shifted = tuple((i + side.width, j + side.width) for i, j in side.pairs)
        return Form(side.layout, 2 * side.width, side.pairs + shifted, side)

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        first, second = (
            self.inner.columns(xp, _of_one_side(form), side)
            for side in self.unpaired(self.inner).sides(data)
        )
        if self._is_mean_of_differences:
            return first - second
        return xp.concatenate([first, second], axis=1)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        if self._is_mean_of_differences:
            return means
        halves = zip(xp.split(means, 2, axis=-1), xp.split(covariances, 2, axis=-1), strict=True)
        first, second = (self.inner.combine(xp, _of_one_side(form), *half, n) for half in halves)
        return self.unpaired.contrast(xp, first, second)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        return self.unpaired(self.inner).names(data)


@dataclasses.dataclass(frozen=True)
class PairedLift(PairedDifference):
    unpaired = Lift


def innermost(statistic: Statistic) -> Statistic:
    """The statistic whose difference or lift is taken, or the statistic itself."""
    return statistic.inner if isinstance(statistic, Difference | PairedDifference) else statistic


def for_paired_rows(statistic: Statistic) -> Statistic:
    """The most structured form of a statistic whose tables are resampled together."""
    if isinstance(statistic, Difference) and isinstance(statistic.inner, MeanFunction):
        return (PairedLift if statistic.divides else PairedDifference)(statistic.inner)
    return statistic


def _labelled_together(samples: tuple[object, ...]) -> list[tuple[object, ...]]:
    """Two samples each have their own truth; in (truth, new, old) it is shared."""
    return [samples[:1], samples[1:]] if len(samples) == 2 else [samples]


def _of_one_side(form: Form) -> Form:
    assert isinstance(form.detail, Form)
    return form.detail


def _signed(leaf: Array) -> Array:
    """Unsigned results would wrap around on subtraction, and booleans refuse it."""
    return leaf * 1.0 if np.dtype(getattr(leaf, "dtype", float)).kind in "bu" else leaf
