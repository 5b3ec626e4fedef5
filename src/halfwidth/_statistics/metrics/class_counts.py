"""Counting the rows of each class: those truly in it, those predicted to be, and the hits."""

import dataclasses
from typing import Self

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.groups import Groups
from halfwidth._statistics.counter import at, real, runs_of, totals_before


@pytree
class ClassCounter:
    """Classes are numbered below `count`; a label that is left out has the class `count`.

    Attributes:
        classes: each row's true class, and its predicted one, along axis 0.
        is_hit: whether the two labels of a row are equal.
        orders, edges: for each of `classes`, the rows sorted by class, with a class's misses
            before its hits, and where those runs begin. One class needs no sorting.
        on_data: the three counts of each class, with every row counted once.
        counts_absent: whether a class that is not in the data has its place in an average.
    """

    classes: Array
    is_hit: Array
    orders: Array | None
    edges: Array | None
    on_data: Array
    count: int = dataclasses.field(metadata=STATIC)
    counts_absent: bool = dataclasses.field(metadata=STATIC)
    share_of_truth: float = dataclasses.field(metadata=STATIC)
    average: str | None = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        xp: Namespace,
        classes: Array,
        is_hit: Array,
        *,
        count: int,
        counts_absent: bool,
        share_of_truth: float,
        average: str | None,
    ) -> Self:
        orders = edges = None
        if count > 1:
            keys = 2 * classes + is_hit.astype(np.int32)
            orders = xp.argsort(keys, axis=1).astype(np.int32)
            runs = xp.arange(2 * count + 1)
            edges = xp.stack([xp.searchsorted(keys[i][orders[i]], runs) for i in range(2)])
        options = (count, counts_absent, share_of_truth, average)
        counter = cls(classes, is_hit, orders, edges, xp.zeros(0), *options)
        on_data = xp.stack(counter._counts(xp, xp.ones(len(is_hit), np.int32)))
        return dataclasses.replace(counter, on_data=on_data)

    def trimmed(self) -> Self:
        if self.counts_absent or self.edges is None:
            return self
        count = int(self.classes.max()) + 1
        edges, on_data = self.edges[:, : 2 * count + 1], self.on_data[:, :count]
        return dataclasses.replace(self, edges=edges, on_data=on_data, count=count)

    def value(self, xp: Namespace, weights: Array) -> Array:
        true, predicted, hits = self._counts(xp, weights)
        ratios = self._ratios(xp, hits, self._divisors(true, predicted))
        if self.average is None:
            return ratios
        masses = self._masses(xp, true)
        total = xp.where(masses > 0, masses * ratios, 0).sum(axis=-1, keepdims=True)
        return total / masses.sum(axis=-1, keepdims=True)

    def shifts(self, xp: Namespace, clusters: Groups | None) -> Array:
        """A unit changes only the classes that its rows touch, so this costs n, not n classes."""
        n, (true, predicted, hits) = len(self.is_hit), self.on_data
        touched, (less_true, less_predicted, less_hits) = self._taken(xp, clusters)
        own = xp.minimum(touched, self.count - 1)
        divisors, less = self._divisors(true, predicted), self._divisors(less_true, less_predicted)
        ratios, left = self._ratios(xp, hits, divisors)[own], divisors[own] - less
        change = (ratios * less - less_hits) / xp.where(left > 0, left, 1)
        lost = (less > 0) & (left == 0)

        def by_unit(terms: Array) -> Array:
            paired = terms.reshape(n, 2, -1).sum(axis=1)
            return paired if clusters is None else clusters.sorted_sums(xp, paired)

        if self.average is None:
            change = xp.where(lost, np.nan, change)[:, None]
            return by_unit(xp.where(touched[:, None] == xp.arange(self.count), change, 0))
        masses = self._masses(xp, true)
        less_mass = less_true if self.average == "weighted" else xp.zeros_like(less_true)
        mass_left, value = masses[own] - less_mass, self.value(xp, xp.ones(n, np.int32))
        terms = xp.where(lost & (mass_left > 0), np.nan, mass_left * change)
        return by_unit(terms + less_mass * (value - ratios)) / (masses.sum() - by_unit(less_mass))

    def _taken(self, xp: Namespace, clusters: Groups | None) -> tuple[Array, list[Array]]:
        """The class of each of the 2n labels, unit by unit, and the counts that the unit has of it.

        Only the first label of a class in a unit carries the counts.
        """
        n = len(self.is_hit)
        units = xp.repeat(xp.arange(n) if clusters is None else clusters.codes, 2)
        classes = self.classes.T.reshape(-1)
        if clusters is None:
            swapped = xp.repeat((self.classes[0] > self.classes[1]).astype(np.int32), 2)
            order = xp.arange(2 * n, dtype=np.int32) ^ swapped
        else:
            order = xp.lexsort((classes, units))
        units, classes, is_true = units[order], classes[order], order % 2 == 0
        is_new = (units[1:] != units[:-1]) | (classes[1:] != classes[:-1])
        first, stop = runs_of(xp, totals_before(xp, is_new))
        carries = (first == xp.arange(2 * n)) & (classes < self.count)
        kinds = (is_true, ~is_true, is_true & self.is_hit[order // 2])
        totals = (totals_before(xp, kind) for kind in kinds)
        return classes, [real(xp, xp.where(carries, t[stop] - t[first], 0)) for t in totals]

    def _counts(self, xp: Namespace, weights: Array) -> list[Array]:
        """Rows truly in each class, rows predicted to be in it, and rows that are both."""
        if self.orders is None or self.edges is None:
            true, predicted = self.classes == 0
            kinds = (true, predicted, true & self.is_hit)
            return [real(xp, xp.where(k, weights, 0).sum(axis=-1, keepdims=True)) for k in kinds]
        true, predicted = (
            real(xp, xp.diff(at(xp, totals_before(xp, at(xp, weights, order)), edges), axis=-1))
            for order, edges in zip(self.orders, self.edges, strict=True)
        )
        hits = true[..., 1::2]
        return [true[..., ::2] + hits, predicted[..., ::2] + hits, hits]

    def _divisors(self, true: Array, predicted: Array) -> Array:
        return self.share_of_truth * true + (1 - self.share_of_truth) * predicted

    def _ratios(self, xp: Namespace, hits: Array, divisors: Array) -> Array:
        """0 / 0 is 0 on the data, as in scikit-learn, and undefined where resampling caused it."""
        return xp.where(self._divisors(*self.on_data[:2]) > 0, hits / divisors, 0)

    def _masses(self, xp: Namespace, true: Array) -> Array:
        """The weight of each class in the average."""
        if self.average == "weighted":
            return true
        return real(xp, (self.on_data[0] + self.on_data[1] > 0) | self.counts_absent)
