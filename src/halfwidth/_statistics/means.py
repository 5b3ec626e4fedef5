"""Statistics that are functions of row-wise means, so that sums over rows are all they need."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._formulas.tally import Evidence, Tally
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._statistics.base import Statistic, require_paired

Pairs = tuple[tuple[int, int], ...]

_ROWS_FOR_ORIGIN = 4096


@dataclasses.dataclass(frozen=True)
class Form:
    """The shapes that a function of means has on some data.

    Attributes:
        layout: the shape of the result.
        width: the number of columns whose means are taken.
        pairs: the columns whose covariances are taken; (i, j) needs (i, i) and (j, j) too,
            unless nothing divides by their variances.
        detail: anything else that `combine` needs.
    """

    layout: Layout
    width: int
    pairs: Pairs = ()
    detail: Hashable = None


class MeanFunction(Statistic):
    """A function of the means of some row-wise columns, and of covariances among them."""

    has_derivative = is_smooth = True

    @abc.abstractmethod
    def form(self, data: tuple[Table, ...]) -> Form:
        """Check the shapes of the data. Only shapes may be used."""

    @abc.abstractmethod
    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        """An (n, width) array in which each row depends on that row of the data alone."""

    @abc.abstractmethod
    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        """The flat components, on a last axis, from moments with divisor n.

        Array leading axes are batch axes; `n` broadcasts against the result and may be infinite.
        """

    def bind(self, data: tuple[Table, ...]) -> "Features":
        return Features(self, self.form(data))

    def bind_to_draws(self, data: tuple[Table, ...]) -> "Features":
        """`bind` for a simulation, whose sums may be float32 and also give the standard error."""
        return self.bind(data)

    def for_tables(self, data: tuple[Table, ...], independent: int) -> Statistic:
        self.form(tuple(map(tables.as_table, data)))
        require_paired(independent)
        return self

    def on_batches(self, data: tuple[Table, ...]) -> Callable[[tuple[Table, ...]], PyTree] | None:
        features = self.bind(data)
        if features.is_dense:
            return None
        return functools.partial(features.of_batch, features.origin(np, data))

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        return self.weighted(xp, data, None)

    def weighted(
        self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...] | None
    ) -> PyTree:
        features = self.bind(prepared)
        moments = features.moments(xp, prepared, None if weights is None else weights[0])
        return features.form.layout.unflatten(features.values(xp, *moments))

    def parameter(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        features = self.bind(data)
        origin, means, _ = features.moments(xp, data, None)
        return features.form.layout.unflatten(features.values(xp, origin, means, math.inf))


@dataclasses.dataclass(frozen=True)
class Features:
    """A function of means bound to the shapes of its data. Hashable.

    The features of a row are its columns less an origin, then the products of the pairs.
    Measuring from an origin near the mean keeps second moments from cancelling.
    """

    statistic: MeanFunction
    form: Form

    @property
    def size(self) -> int:
        return self.form.width + len(self.form.pairs)

    @property
    def draws_for_origin(self) -> int:
        """How many of a simulation's draws `origin` should see. Stored runs rest on this."""
        return 8

    def origin(self, xp: Namespace, data: tuple[Table, ...]) -> Array:
        """A value of each column near its mean, judged by the first rows.

        Taking a value that occurs keeps sums of whole numbers and of constants exact. Zero is
        preferred where it is typical, so that a resample of zeros sums to exactly zero.
        """
        origin = _central(xp, self._columns(xp, tables.take_rows(data, slice(_ROWS_FOR_ORIGIN))))
        return origin if xp is np else jax.lax.stop_gradient(origin)

    def origins(self, data: tuple[Table, ...], count: int) -> Array:
        """On the host, a row with the origin of each of `count` equal runs of rows."""
        runs = self._columns(np, data).reshape(count, -1, self.form.width).swapaxes(0, 1)
        return _central(np, runs.reshape(len(runs), -1)).reshape(count, -1)

    def of_rows(self, xp: Namespace, origin: Array, data: tuple[Table, ...]) -> Array:
        """The (n, size) features."""
        return self._with_products(xp, self._columns(xp, data) - origin)

    def of_batch(self, origin: Array, batch: tuple[Table, ...]) -> PyTree:
        """On the host, the statistic of each resample along axis 0."""
        n = tables.arrays_of(batch)[0].shape[1]
        end_to_end = tables.map_arrays(lambda x: x.reshape(-1, *x.shape[2:]), batch)
        rows = self.of_rows(np, origin, end_to_end).T.reshape(self.size, -1, n)
        return self.form.layout.unflatten(self.values(np, origin, rows.mean(axis=-1).T, n))

    @property
    def is_dense(self) -> bool:
        """Whether there are so many pairs that a matrix product beats summing each one's rows."""
        return len(self.form.pairs) > 12 * self.form.width

    def moments(
        self, xp: Namespace, data: tuple[Table, ...], weights: Array | None
    ) -> tuple[Array, Array, Numeric]:
        """The weighted mean as the origin, the features' means about it, and the total weight."""
        columns = self._columns(xp, data)
        origin = _weighted_mean(columns, weights)
        offsets, count = columns - origin, len(columns) if weights is None else weights.sum()
        if not self.is_dense:
            return origin, _weighted_mean(self._with_products(xp, offsets), weights), count
        scaled = offsets.T if weights is None else offsets.T * weights
        products = xp.matmul(scaled, offsets, **({} if xp is np else {"precision": "highest"}))
        means = [_weighted_mean(offsets, weights), products[tuple(self.sides)] / count]
        return origin, xp.concatenate(means), count

    def values(self, xp: Namespace, origin: Array, means: Array, n: Numeric) -> Array:
        """The flat components from the (..., size) means of the features over n rows."""
        offsets, covariances = self.centred(xp, means)
        n = xp.asarray(n, means.dtype)[..., None]
        return self.statistic.combine(xp, self.form, origin + offsets, covariances, n)

    def centred(self, xp: Namespace, means: Array) -> tuple[Array, Array]:
        """The columns' means less the origin, and the pairs' covariances."""
        offsets, products = means[..., : self.form.width], means[..., self.form.width :]
        left, right = self.sides
        covariances = products - offsets[..., left] * offsets[..., right]
        # A resample of one repeated row must have no variance, not a rounding error's worth.
        noise = 64 * np.finfo(means.dtype).eps * abs(products)
        return offsets, xp.where(abs(covariances) <= noise, 0, covariances)

    def reviewed(self, xp: Namespace, evidence: Evidence, origin: Array, tally: Tally) -> Evidence:
        """The delta method's evidence, with whatever the statistic knows better from the tally."""
        return evidence

    def moved(
        self, sums: np.ndarray, counts: np.ndarray, origin: Array, new_origin: Array
    ) -> np.ndarray:
        """Sums of features over `counts` rows, as they would be if measured from `new_origin`."""
        shift, (left, right) = origin - new_origin, self.sides
        firsts = sums[..., : self.form.width]
        moved = firsts + counts[..., None] * shift
        gain = moved[..., left] * shift[right] + firsts[..., right] * shift[left]
        return np.concatenate([moved, sums[..., self.form.width :] + gain], axis=-1)

    def _columns(self, xp: Namespace, data: tuple[Table, ...]) -> Array:
        columns = self.statistic.columns(xp, self.form, tables.as_floats(data, xp))
        # NumPy is slow along a short last axis.
        return np.asfortranarray(columns) if xp is np and self.form.width <= 16 else columns

    @functools.cached_property
    def sides(self) -> np.ndarray:
        """The left and the right columns of the pairs."""
        return np.array(self.form.pairs, dtype=np.int32).reshape(-1, 2).T

    def _with_products(self, xp: Namespace, offsets: Array) -> Array:
        if not self.form.pairs:
            return offsets
        left, right = self.sides
        return xp.concatenate([offsets, offsets[:, left] * offsets[:, right]], axis=1)


def _central(xp: Namespace, rows: Array) -> Array:
    mean = rows.mean(axis=0)
    nearest = rows[xp.argmin(abs(rows - mean), axis=0), xp.arange(rows.shape[1])]
    zero_is_typical = (rows == 0).any(axis=0) & (xp.abs(mean) <= 4 * rows.std(axis=0))
    return xp.where(zero_is_typical, 0, nearest)


def _weighted_mean(rows: Array, weights: Array | None) -> Array:
    if weights is None:
        return rows.mean(axis=0)
    return (weights[:, None] * rows).sum(axis=0) / weights.sum()


def with_divisor(xp: Namespace, covariances: Array, n: Array, ddof: int) -> Array:
    """Covariances with divisor n - ddof, from those with divisor n."""
    return covariances + covariances * ddof / xp.where(n > ddof, n - ddof, xp.nan)


def row_layout(table: Table) -> Layout:
    """The layout of one row of a table."""
    leaves, structure = jax.tree.flatten(table)
    return Layout(structure, tuple(leaf.shape[1:] for leaf in leaves))


def array_layout(*shape: int) -> Layout:
    return Layout(jax.tree.structure(0), (shape,))
