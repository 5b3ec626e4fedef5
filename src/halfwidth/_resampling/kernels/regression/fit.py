"""Least squares in an orthonormal basis, where nothing that follows can cancel or overflow.

Cholesky's factor of the regressors' products leaves an error of the condition number squared. Where
that matters a second pass, on the nearly orthonormal columns that it gives, removes the error.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._statistics.linear import uncentred, whitening
from halfwidth._statistics.means import MeanFunction

_CELLS_IN_CACHE = 2**15
_FEWEST_ROWS = 2**10
_MOST_INFLATION = 100


class Fit(NamedTuple):
    """One response on k regressors, or r responses on a constant.

    Component j errs by `scale[j]` times the errors' projection on `directions[j] @ basis`, if
    the errors are measured in the same unit as `residuals`.

    Attributes:
        directions: (k, k), each row of length 1.
        basis: (k, n), orthonormal, with the span of the regressors.
        residuals: (r, n), each of length 1, or 0 where the fit is perfect.

    A fit by clusters keeps only the products of those two with the basis, over the rows of each
    cluster: (k, k, clusters) and (r, k, clusters).
    """

    value: Array
    scale: Array
    directions: Array
    basis: Array
    residuals: Array


@dataclasses.dataclass(frozen=True)
class Regression:
    """A statistic read as a regression: `ols` with an `intercept` or not, or else a mean."""

    xp: Namespace
    statistic: MeanFunction
    data: tuple[Table, ...]
    is_ols: bool
    intercept: bool

    @functools.cached_property
    def layout(self) -> Layout:
        return self.statistic.form(self.data).layout

    @property
    def regressors(self) -> int:
        return self.layout.size if self.is_ols else 1

    def fit(self, groups: Groups | None = None) -> Fit:
        """Collinear columns raise on the host, and give NaN under tracing."""
        xp, n, k = self.xp, tables.row_count(self.data), self.regressors
        if n <= k:
            raise ValueError(f"data must have more rows than its {k:,} coefficients, got {n:,}")
        first, rough = xp.eye(k), xp.zeros((1, k))
        kept, totals, squares = self._pass(groups if xp is np else None, lambda part: part)
        second, correction = self._solved(totals)
        sizes = 16 * xp.sqrt(xp.diagonal(totals)) + abs(self._origin[:k]) * n**0.5 / 4
        if xp is not np or _digits_were_lost(totals, squares, second, correction):
            first, rough = second, correction
            kept, totals, squares = self._pass(
                groups, lambda part: xp.concatenate([first @ part[:k], part[k:] - rough @ part[:k]])
            )
            second, correction = self._solved(totals)
        basis = xp.tensordot(second, kept[:k], 1)
        residuals = kept[k:] - xp.tensordot(correction, kept[:k], 1)
        if groups is not None:
            basis, residuals = second @ basis, second @ residuals

        slopes, loadings = rough + correction @ first, (second @ first).T
        lengths = xp.sqrt(xp.maximum(squares - (correction * totals[k:]).sum(axis=1), 0))
        rounding = abs(slopes) @ sizes + abs(self._origin[k:]) * n**0.5 / 4
        lengths = xp.where(lengths <= np.finfo(lengths.dtype).eps * rounding, 0, lengths)
        residuals = (residuals.T / xp.where(lengths == 0, xp.inf, lengths)).T
        if self.intercept:
            slopes, loadings = (uncentred(xp, x, self._origin[1:k]) for x in (slopes.T, loadings))
            slopes = slopes.T + self._origin[k:, None] * (xp.arange(k) == 0)
        reach = xp.sqrt(_squares(xp, loadings))
        return Fit(slopes.ravel(), lengths * reach, loadings / reach[:, None], basis, residuals)

    def _pass(
        self, groups: Groups | None, transform: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """What a `Fit` keeps; all products with the regressors; and the responses' squares."""
        xp, k = self.xp, self.regressors
        if groups is None:
            kept = xp.concatenate([transform(self._centred(x)) for x in self._slices()], axis=1)
            return kept, kept @ kept[:k].T, _squares(xp, kept[k:])
        within, squares = [], []
        for own in self._whole_clusters(groups):
            part = transform(self._centred(own.order))
            within.append(_products_within(xp, own, part, k))
            squares.append(_squares(xp, part[k:]))
        kept = xp.concatenate(within, axis=-1)
        return kept, kept.sum(axis=-1), xp.stack(squares).sum(axis=0)

    @functools.cached_property
    def _origin(self) -> Array:
        """Near the mean of each column but the constant, if there is one."""
        means = self._columns(self._slices()[0]).mean(axis=1)
        return means * (self.xp.arange(len(means)) > 0) * self.intercept

    def _columns(self, rows: slice | Array) -> Array:
        """Any constant, the regressors and the responses, with rows along the last axis."""
        xp = self.xp
        pick = (lambda x: x[rows]) if isinstance(rows, slice) else lambda x: _taken(xp, x, rows)
        data = tables.as_floats(tables.map_arrays(pick, self.data), xp)
        arrays = tables.arrays_of(data)
        if not self.is_ols:
            arrays = [self.statistic.columns(xp, self.statistic.form(data), data)]
        count = len(arrays[0])
        ones = xp.ones((int(self.intercept), count), arrays[0].dtype)
        parts = [ones, *(array.reshape(count, -1).T for array in arrays)]
        if xp is not np:
            return xp.concatenate(parts)
        return np.concatenate(parts, out=np.empty((sum(map(len, parts)), count)))

    def _centred(self, rows: slice | Array) -> Array:
        columns = self._columns(rows)
        columns -= self._origin[:, None]
        return columns

    @property
    def _rows_at_once(self) -> int:
        return max(_FEWEST_ROWS, _CELLS_IN_CACHE // self.layout.size)

    def _slices(self) -> list[slice]:
        n = tables.row_count(self.data)
        step = self._rows_at_once if self.xp is np else n
        return [slice(start, start + step) for start in range(0, n, step)]

    def _whole_clusters(self, groups: Groups) -> Iterator[Groups]:
        """The clusters a few at a time, with `starts` counted from the first of their rows."""
        if self.xp is not np:
            yield groups
            return
        within = np.minimum(groups.starts, len(groups.order) - 1)  # The last may have no rows.
        firsts = np.flatnonzero(np.diff(within // self._rows_at_once)) + 1
        for starts, sizes in zip(*(np.split(x, firsts) for x in groups[2:4]), strict=True):
            order = groups.order[starts[0] : starts[-1] + sizes[-1]]
            yield groups._replace(order=order, starts=starts - starts[0], sizes=sizes)

    def _solved(self, products: Array) -> tuple[Array, Array]:
        """From all columns' products with the regressors: their whitening, and the slopes."""
        k = self.regressors
        factor = whitening(self.xp, products[:k])
        if self.xp is np and (lost := np.isnan(np.diagonal(factor))).any():
            names = self.statistic.names(self.data) or self.layout.names()
            raise ValueError(
                f"the regressors are collinear: {names[np.argmax(lost)]!r} is constant, or a "
                "combination of the columns before it; drop it. Beside an intercept, leave out "
                "one dummy of each set"
            )
        return factor, products[k:] @ factor.T @ factor


def _digits_were_lost(products: Array, squares: Array, factor: Array, slopes: Array) -> bool:
    """Whether a regressor, or a response, is nearly a combination of the other regressors."""
    inflation = np.diagonal(products) * (factor * factor).sum(axis=0)
    unexplained = 1 - (slopes * products[len(factor) :]).sum(axis=1) / squares
    return not (inflation.max() < _MOST_INFLATION and unexplained.min() > 1 / _MOST_INFLATION)


def _taken(xp: Namespace, array: Array, rows: Array) -> Array:
    """NumPy's `take` is the faster, but would first copy an array that is not contiguous."""
    is_whole = isinstance(array, np.ndarray) and array.flags.c_contiguous
    return array.take(rows, axis=0) if xp is np and is_whole else xp.asarray(array)[rows]


def _squares(xp: Namespace, vectors: Array) -> Array:
    return xp.einsum("ij,ij->i", vectors, vectors)


def _products_within(xp: Namespace, groups: Groups, columns: Array, k: int) -> Array:
    """`columns @ columns[:k].T` over the rows of each cluster, along a last axis."""
    if xp is not np:
        return jax.lax.map(lambda one: groups.sorted_sums(xp, (one * columns[:k]).T).T, columns)
    rows = map(slice, groups.starts.tolist(), (groups.starts + groups.sizes).tolist())
    return np.stack([columns[:, part] @ columns[:k, part].T for part in rows], axis=-1)
