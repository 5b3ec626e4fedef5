"""Statistics that solve a linear system in the covariance matrix."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.types import Namespace
from halfwidth._inputs.tables import Table
from halfwidth._statistics.base import (
    as_matrix,
    column_count,
    column_names,
    require_column_order,
)
from halfwidth._statistics.means import Form, MeanFunction, Pairs, array_layout


@dataclasses.dataclass(frozen=True)
class MinVarianceWeights(MeanFunction):
    def form(self, data: tuple[Table, ...]) -> Form:
        width = _width("min_variance_weights()", data)
        return Form(array_layout(width), width, _all_pairs(width))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Any:
        return as_matrix(xp, data)

    def combine(self, xp: Namespace, form: Form, means: Any, covariances: Any, n: Any) -> Any:
        weights = _solve(xp, _square(covariances, form.width), xp.ones_like(means))
        return weights / weights.sum(axis=-1, keepdims=True)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        return column_names(data[0]) if len(data) == 1 else None


@dataclasses.dataclass(frozen=True)
class Ols(MeanFunction):
    intercept: bool

    def form(self, data: tuple[Table, ...]) -> Form:
        width = _width("ols()", data)
        if column_count(data[-1:]) != 1 and len(data) > 1:
            raise ValueError("ols() takes one response: the last column, or y in (X, y)")
        return Form(array_layout(width - 1 + self.intercept), width, _all_pairs(width))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Any:
        return as_matrix(xp, data)

    def combine(self, xp: Namespace, form: Form, means: Any, covariances: Any, n: Any) -> Any:
        moments = _square(covariances, form.width)
        if not self.intercept:
            moments = moments + means[..., :, None] * means[..., None, :]
        slopes = _solve(xp, moments[..., :-1, :-1], moments[..., :-1, -1])
        if not self.intercept:
            return slopes
        level = means[..., -1:] - (slopes * means[..., :-1]).sum(axis=-1, keepdims=True)
        return xp.concatenate([level, slopes], axis=-1)

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        slopes = column_count(data) - 1
        named = column_names(data[0]) or ()
        regressors = named if len(named) >= slopes else tuple(f"x{i}" for i in range(slopes))
        return ("intercept",) * self.intercept + regressors[:slopes]


def _width(statistic: str, data: tuple[Table, ...]) -> int:
    require_column_order(statistic, data)
    if column_count(data) < 2:
        raise ValueError(f"{statistic} takes at least two columns, got {column_count(data)}")
    return column_count(data)


def _all_pairs(width: int) -> Pairs:
    return tuple((i, j) for i in range(width) for j in range(i, width))


def _square(covariances: Any, width: int) -> Any:
    place = np.zeros((width, width), dtype=np.int32)
    place[np.triu_indices(width)] = range(math.comb(width + 1, 2))
    return covariances[..., np.maximum(place, place.T)]


def _solve(xp: Namespace, matrix: Any, right: Any) -> Any:
    """Solve symmetric positive systems by elimination; NaN where one is singular.

    Library solvers raise on a singular resample (NumPy), or use reduced precision on a GPU.
    """
    size = matrix.shape[-1]
    least_pivots = 64 * size * np.finfo(matrix.dtype).eps * xp.diagonal(matrix, 0, -2, -1)

    def eliminate(column: Any, system: Any) -> Any:
        pivot = system[..., column, column]
        pivot = xp.where(pivot > least_pivots[..., column], pivot, xp.nan)
        row = (system[..., column, :] / pivot[..., None])[..., None, :]
        others = system - system[..., :, column][..., None] * row
        return xp.where((xp.arange(size) == column)[:, None], row, others)

    system = xp.concatenate([matrix, right[..., None]], axis=-1)
    if xp is np:
        for column in range(size):
            system = eliminate(column, system)
    else:
        system = jax.lax.fori_loop(0, size, eliminate, system)
    return system[..., -1]
