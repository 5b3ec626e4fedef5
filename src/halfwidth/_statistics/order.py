"""Statistics that average the sorted data over a window of ranks."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs.tables import Table, map_arrays
from halfwidth._statistics.base import Statistic, only_table

Total = TypeVar("Total", float, Array)


@dataclasses.dataclass(frozen=True)
class OrderStatistic(Statistic):
    """Row j of the sorted data covers [j, j + 1), or as much as its weight.

    Each level q has a window on that line, and the statistic is the data's average over it.
    """

    levels: tuple[float, ...]
    shape: tuple[int, ...]

    sorts = True
    averages_a_tail: ClassVar[bool] = False

    @abc.abstractmethod
    def window(self, level: float, total: Total) -> tuple[Total, Total | int]:
        """The start and the length of the window, for data of this total weight."""

    def rank_weights(self, level: float, n: int) -> tuple[int, np.ndarray]:
        """The first rank in the window for n rows, and the share of each rank from there on."""
        start, length = self.window(level, n)
        first = min(math.floor(start), n - 1)
        shares = np.ones(min(math.ceil(start + length), n) - first)
        shares[0] -= start - first
        shares[-1] -= max(0, first + len(shares) - start - length)
        return first, shares / shares.sum()

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        def of_array(array: Array) -> Array:
            ordered = xp.sort(array, axis=0)
            windows = [self.rank_weights(level, len(array)) for level in self.levels]
            values = [average(ordered[i : i + len(shares)], shares) for i, shares in windows]
            return self._shaped(xp, [xp.where(xp.isnan(ordered[-1]), xp.nan, v) for v in values])

        return jax.tree.map(of_array, only_table("a quantile or expected shortfall", data))

    def on_batches(self, data: tuple[Table, ...]) -> Callable[[tuple[Table, ...]], PyTree]:
        return self._of_batch

    def _of_batch(self, batch: tuple[Table, ...]) -> PyTree:
        """Each column is treated alone, so the resamples can pass for more columns."""
        values = self.evaluate(np, map_arrays(lambda x: np.moveaxis(x, 0, -1), batch))
        return jax.tree.map(lambda x: np.moveaxis(x, -1, 0), values)

    def prepare(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        table = only_table("a quantile or expected shortfall", data)
        order = jax.tree.map(lambda array: xp.argsort(array, axis=0, stable=True), table)
        return jax.tree.map(lambda a, o: xp.take_along_axis(a, o, axis=0), table, order), order

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        def of_array(ordered: Array, order: Array) -> Array:
            sizes = weights[0][order]
            return self._shaped(
                xp, [self.weighted_mean(xp, q, ordered, sizes) for q in self.levels]
            )

        return jax.tree.map(of_array, *prepared)

    def weighted_mean(self, xp: Namespace, level: float, ordered: Array, sizes: Array) -> Array:
        """The average over one level's window, of sorted rows with these weights."""
        ends = xp.cumsum(sizes, axis=0)
        start, length = self.window(level, ends[-1])
        overlap = xp.clip(ends - start, 0, length) - xp.clip(ends - sizes - start, 0, length)
        # Measured from a value inside the window, so that tied values give themselves.
        inside = xp.take_along_axis(ordered, xp.argmax(overlap, axis=0)[None], axis=0)[0]
        return mean_about(xp, inside, ordered, overlap / overlap.sum(axis=0))

    def _shaped(self, xp: Namespace, values: list[Array]) -> Array:
        return xp.stack(values).reshape(self.shape + np.shape(values[0]))[()]


@dataclasses.dataclass(frozen=True)
class Quantile(OrderStatistic):
    """A window one row long, which is NumPy's linear interpolation."""

    def window(self, level: float, total: Total) -> tuple[Total, Total | int]:
        return level * (total - 1), 1

    def for_sampling_weights(self) -> Statistic:
        return InvertedCdf(self.levels, self.shape)


@dataclasses.dataclass(frozen=True)
class InvertedCdf(Quantile):
    """The least value with a share q of the weight at or below it: NumPy's "inverted_cdf"."""

    def weighted_mean(self, xp: Namespace, level: float, ordered: Array, sizes: Array) -> Array:
        ends = xp.cumsum(sizes, axis=0)
        place = xp.argmax((ends / ends[-1] >= level) & (sizes > 0), axis=0)
        return xp.where(ends[-1] > 0, xp.take_along_axis(ordered, place[None], axis=0)[0], xp.nan)


@dataclasses.dataclass(frozen=True)
class ExpectedShortfall(OrderStatistic):
    averages_a_tail = True

    def window(self, level: float, total: Total) -> tuple[Total, Total | int]:
        return level * total, (1 - level) * total


def average(ordered: Array, shares: np.ndarray) -> Array:
    """The weighted mean along axis 0, measured from the first row so that ties are exact."""
    shares = shares.reshape((-1,) + (1,) * (ordered.ndim - 1)).astype(ordered.dtype)
    return mean_about(namespace(ordered), ordered[0], ordered, shares)


def mean_about(xp: Namespace, origin: Array, values: Array, shares: Array) -> Array:
    """The mean along axis 0, with shares that add up to 1. An infinity counts if it has a share."""
    origin = xp.where(xp.isfinite(origin), origin, 0)
    return origin + (shares * xp.where(shares == 0, 0, values - origin)).sum(axis=0)
