"""Least squares in an orthonormal basis, where nothing that follows can cancel or overflow."""

import dataclasses
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.columnwise import Mean
from halfwidth._statistics.difference import PairedDifference
from halfwidth._statistics.linear import Ols, uncentred, whitening
from halfwidth._statistics.means import MeanFunction


class Fit(NamedTuple):
    """One response on k regressors, or r responses on a constant. Rows run along the last axis.

    Component j errs by `scale[j]` times the errors' projection on `directions[j] @ basis`, if
    the errors are measured in the same unit as `residuals`.

    Attributes:
        basis: (k, n), orthonormal, with the span of the regressors.
        residuals: (r, n), each of length 1, or 0 where the fit is perfect.
        directions: (k, k), each row of length 1.
    """

    value: Array
    scale: Array
    basis: Array
    residuals: Array
    directions: Array


@dataclasses.dataclass(frozen=True)
class Regression:
    """A statistic read as a regression."""

    statistic: MeanFunction
    data: tuple[Table, ...]

    @classmethod
    def of(cls, statistic: Statistic, data: tuple[Table, ...], scheme: str) -> "Regression":
        is_mean = isinstance(statistic, Mean) or (
            type(statistic) is PairedDifference and isinstance(statistic.inner, Mean)
        )
        if not isinstance(statistic, MeanFunction) or not (is_mean or isinstance(statistic, Ols)):
            raise ValueError(
                f"the {scheme} scheme disturbs the residuals of a regression, so the statistic "
                "must be stats.ols() or a mean of one sample. To compare two arms, regress on a "
                "column of 0 and 1; for another statistic, use calibrate=True with schemes.iid() "
                "or schemes.cluster(labels)"
            )
        return cls(statistic, data)

    @property
    def layout(self) -> Layout:
        return self.statistic.form(self.data).layout

    @property
    def regressors(self) -> int:
        return self.layout.size if isinstance(self.statistic, Ols) else 1

    def fit(self, xp: Namespace, order: Array | None = None) -> Fit:
        """With the rows in `order`. Collinear columns raise on the host, and give NaN if traced."""
        statistic, n, k = self.statistic, tables.row_count(self.data), self.regressors
        if n <= k:
            raise ValueError(f"data must have more rows than its {k:,} coefficients, got {n:,}")
        rows = statistic.columns(xp, statistic.form(self.data), tables.as_floats(self.data, xp))
        intercept = not isinstance(statistic, Ols) or statistic.intercept
        columns = _transposed(xp, rows if order is None else xp.take(rows, order, axis=0))
        responses = len(columns) - (k - intercept)
        centres = columns.mean(axis=1) * intercept
        sizes = abs(centres[-responses:]) * n**0.5
        columns = columns - centres[:, None]
        design, response = columns[:-responses], columns[-responses:]
        if intercept:
            design = xp.concatenate([xp.ones((1, n), columns.dtype), design])

        # Cholesky's factor leaves an error of the condition number squared; a second removes it.
        first = whitening(xp, design @ design.T)
        if xp is np:
            self._require_independent(first)
        basis = first @ design
        second = whitening(xp, basis @ basis.T)
        basis, loadings = second @ basis, (second @ first).T
        if intercept:
            loadings = uncentred(xp, loadings, centres[:-responses])

        coordinates = response @ basis.T
        residuals = response - coordinates @ basis
        correction = residuals @ basis.T
        residuals = residuals - correction @ basis
        value = (coordinates + correction) @ loadings.T
        value = value + centres[-responses:, None] * (xp.arange(k) == 0)

        lengths, reach = _lengths(xp, residuals), _lengths(xp, loadings)
        rounding = np.finfo(lengths.dtype).eps * (sizes / 4 + 8 * _lengths(xp, coordinates))
        lengths = xp.where(lengths <= rounding, 0, lengths)
        residuals = residuals / xp.where(lengths == 0, xp.inf, lengths)[:, None]
        return Fit(value.ravel(), lengths * reach, basis, residuals, loadings / reach[:, None])

    def _require_independent(self, factor: Array) -> None:
        lost = np.isnan(np.diagonal(factor))
        if lost.any():
            names = self.statistic.names(self.data) or self.layout.names()
            raise ValueError(
                f"the regressors are collinear: {names[np.argmax(lost)]!r} is constant, or a "
                "combination of the columns before it; drop it. Beside an intercept, leave out "
                "one dummy of each set"
            )


def _transposed(xp: Namespace, rows: Array) -> Array:
    return np.ascontiguousarray(rows.T) if xp is np else rows.T


def _lengths(xp: Namespace, vectors: Array) -> Array:
    return xp.sqrt(xp.einsum("ij,ij->i", vectors, vectors))
