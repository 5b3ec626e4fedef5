"""Statistics that solve a linear system in the covariance matrix."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from halfwidth._arrays.loops import counted_loop
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._statistics.base import (
    as_matrix,
    column_count,
    column_names,
    require_column_order,
)
from halfwidth._statistics.dummies import with_dummies
from halfwidth._statistics.means import Form, MeanFunction, Pairs, array_layout


@dataclasses.dataclass(frozen=True)
class MinVarianceWeights(MeanFunction):
    def form(self, data: tuple[Table, ...]) -> Form:
        width = _width("min_variance_weights()", data)
        return Form(array_layout(width), width, _all_pairs(width))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        return as_matrix(xp, data)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        weights, free = _solve(xp, _square(covariances, form.width), xp.ones_like(means))
        weights = xp.where(free.any(axis=-1), xp.nan, weights)
        return weights / weights.sum(axis=-1, keepdims=True)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        return column_names(data[0]) if len(data) == 1 else None


@dataclasses.dataclass(frozen=True)
class Ols(MeanFunction):
    intercept: bool

    is_regression = True

    def form(self, data: tuple[Table, ...]) -> Form:
        width = _width("ols()", data)
        if column_count(data[-1:]) != 1 and len(data) > 1:
            raise ValueError("ols() takes one response: the last column, or y in (X, y)")
        return Form(array_layout(width - 1 + self.intercept), width, _all_pairs(width))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        return as_matrix(xp, data)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        moments = _square(covariances, form.width)
        if not self.intercept:
            moments = moments + means[..., :, None] * means[..., None, :]
        slopes, free = _solve(xp, moments[..., :-1, :-1], moments[..., :-1, -1])
        # A coefficient is undefined only if it can change without changing the fit. So a resample
        # that lacks a cluster still has a slope, beside a dummy for each cluster.
        known = xp.where(free.any(axis=-1), xp.nan, slopes)
        if not self.intercept:
            return known
        level = means[..., -1:] - (slopes * means[..., :-1]).sum(axis=-1, keepdims=True)
        moves = free * means[..., :-1, None]
        is_free = abs(moves.sum(axis=-2)) > _tolerance(moves) * xp.abs(moves).sum(axis=-2)
        level = xp.where(is_free.any(axis=-1, keepdims=True), xp.nan, level)
        return xp.concatenate([level, known], axis=-1)

    def as_numbers(self, samples: tuple[object, ...]) -> tuple[object, ...]:
        return with_dummies(samples, self.intercept)

    def coefficients(self, data: tuple[Table, ...]) -> int:
        return column_count(data) - 1 + self.intercept

    def row_weights(
        self, xp: Namespace, data: tuple[Table, ...]
    ) -> Callable[[tuple[Table, ...]], Array]:
        return _coefficient_weights(xp, self, data)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        slopes = column_count(data) - 1
        named = column_names(data[0]) or ()
        regressors = named if len(named) >= slopes else tuple(f"x{i}" for i in range(slopes))
        return ("intercept",) * self.intercept + regressors[:slopes]


def _coefficient_weights(
    xp: Namespace, statistic: Ols, data: tuple[Table, ...]
) -> Callable[[tuple[Table, ...]], Array]:
    """A function from some of the rows to their responses' relative weights in each coefficient."""

    def regressors(rows: tuple[Table, ...]) -> Array:
        return as_matrix(xp, tables.as_floats(rows, xp))[:, :-1]

    def design(rows: tuple[Table, ...]) -> Array:
        columns = regressors(rows) - origin
        ones = xp.ones((len(columns), int(statistic.intercept)), columns.dtype)
        return xp.concatenate([ones, columns], axis=1)

    slices = list(tables.row_slices(data)) if xp is np else [slice(None)]
    origin = regressors(tables.take_rows(data, slices[0])).mean(axis=0) * statistic.intercept
    parts = (design(tables.take_rows(data, rows)) for rows in slices)
    factor = whitening(xp, functools.reduce(xp.add, (part.T @ part for part in parts)))
    inverse = uncentred(xp, factor.T, origin) if statistic.intercept else factor.T
    inverse = inverse @ factor
    return lambda rows: design(rows) @ (inverse / xp.abs(inverse).max(axis=1, keepdims=True)).T


def uncentred(xp: Namespace, coefficients: Array, centres: Array) -> Array:
    """Coefficients, along axis 0, with the intercept moved from these centres to zero."""
    return xp.concatenate([coefficients[:1] - centres @ coefficients[1:], coefficients[1:]])


def whitening(xp: Namespace, gram: Array) -> Array:
    """The inverse of a matrix's Cholesky factor; NaN from the first dependent column on."""
    size = len(gram)
    least, place = _least_pivots(xp, gram), xp.arange(size)[:, None]

    def eliminate(column: Integers, system: Array) -> Array:
        pivot = system[column, column]
        row = system[column] / xp.sqrt(xp.where(pivot > least[column], pivot, xp.nan))
        below = system - row[:size, None] * row
        return xp.where(place < column, system, xp.where(place == column, row, below))

    system = xp.concatenate([gram, xp.eye(size, dtype=gram.dtype)], axis=1)
    return counted_loop(xp, size, eliminate, system)[:, size:]


def _width(statistic: str, data: tuple[Table, ...]) -> int:
    require_column_order(statistic, data)
    if column_count(data) < 2:
        raise ValueError(f"{statistic} takes at least two columns, got {column_count(data)}")
    return column_count(data)


def _all_pairs(width: int) -> Pairs:
    return tuple((i, j) for i in range(width) for j in range(i, width))


def _square(covariances: Array, width: int) -> Array:
    place = np.zeros((width, width), dtype=np.int32)
    place[np.triu_indices(width)] = range(math.comb(width + 1, 2))
    return covariances[..., np.maximum(place, place.T)]


def _least_pivots(xp: Namespace, matrix: Array) -> Array:
    """The pivots at or below which a column of a symmetric matrix depends on those before it."""
    return 64 * matrix.shape[-1] * np.finfo(matrix.dtype).eps * xp.diagonal(matrix, 0, -2, -1)


def _tolerance(array: Array) -> float:
    return 16 * float(np.finfo(array.dtype).eps) ** 0.5


def _solve(xp: Namespace, matrix: Array, right: Array) -> tuple[Array, Array]:
    """A solution of each symmetric system, and as columns the directions in which it is free.

    Library solvers raise on a singular resample (NumPy), or use reduced precision on a GPU.
    """
    size, least = matrix.shape[-1], _least_pivots(xp, matrix)

    def eliminate(column: Integers, system: Array) -> Array:
        pivot = system[..., column, column]
        pivot = xp.where(pivot <= least[..., column], xp.inf, pivot)  # Its row becomes zeros.
        row = (system[..., column, :] / pivot[..., None])[..., None, :]
        others = system - system[..., :, column][..., None] * row
        return xp.where((xp.arange(size) == column)[:, None], row, others)

    system = xp.concatenate([matrix, right[..., None]], axis=-1)
    reduced = counted_loop(xp, size, eliminate, system)
    is_dependent = (xp.diagonal(reduced, 0, -2, -1) == 0)[..., None, :]
    if xp is np and not is_dependent.any():
        return reduced[..., -1], np.zeros((*right.shape, 0))
    scales = xp.sqrt(abs(xp.diagonal(matrix, 0, -2, -1)))
    shares = reduced[..., :-1]
    matters = abs(shares) * scales[..., None] > _tolerance(matrix) * scales[..., None, :]
    return reduced[..., -1], is_dependent * (xp.eye(size) - xp.where(matters, shares, 0))
