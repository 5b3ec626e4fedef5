"""The replicates of the wild and residual schemes, from one fit."""

from collections.abc import Hashable

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, PyTree
from halfwidth._random.generator import Stream
from halfwidth._random.rows import uniform_rows
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.effective_units import weighty_clusters
from halfwidth._resampling.kernels.regression.curves import Curves, WildSums
from halfwidth._resampling.kernels.regression.fit import Fit, Regression
from halfwidth._resampling.kernels.regression.terms import ByCluster, ByRow
from halfwidth._resampling.schemes.residuals import UNITS_PER_BLOCK, WildWeights
from halfwidth._running.backend import Backend
from halfwidth._running.compiling import Kernel

_MOST_TERMS = 2**25
_CELLS_IN_CACHE = 2**17
_FEWEST_LANES = 256  # Fewer would spend their time on the terms, not on the product.


class _FromFit(Replicator):
    def _prepare(
        self, kernel: Kernel, static: Hashable, shared: PyTree, lanes: int, cost: int
    ) -> None:
        self._prepared = backend = self.backend.prepare(cost)
        self._kernel, self._static, self._shared = kernel, static, backend.place(shared)
        self.batching = backend.batching(lanes)  # NumPy's products have threads of their own.

    def draw(self, numbers: Array) -> Columns:
        drawn = self.batching.map(
            lambda batch: self._prepared.run(self._kernel, self._static, batch, *self._shared),
            numbers,
        )
        parts = self.backend.xp.split(drawn, len(self.columns), axis=1)
        return dict(zip(self.columns, parts, strict=True))


class Wild(_FromFit):
    """Its columns are the values, any standard errors, and the fields of `Curves`."""

    @jax.default_matmul_precision("highest")
    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        regression: Regression,
        design: WildWeights,
        studentize: bool,
    ) -> None:
        xp, k, groups = backend.xp, regression.regressors, design.groups
        if k * k * max(k, 0 if groups is None else design.slots) > _MOST_TERMS:
            raise ValueError(
                f"the wild scheme cannot hold {k:,} coefficients with {design.slots:,} clusters; "
                "in place of a dummy for each cluster, subtract each cluster's means from the "
                "columns, and use stats.ols(intercept=False)"
            )
        fit = regression.fit(groups)
        units = ByRow.of(xp, fit) if groups is None else ByCluster.of(xp, fit)
        sums = WildSums.of(xp, units, k, design, stream)
        point = Point.of(regression.layout, fit.value)._replace(error=fit.scale * sums.error)
        if groups is not None and isinstance(units, ByCluster):
            point = point._replace(effective_units=weighty_clusters(xp, groups, units.whole.shares))
        self.backend, self.point = backend, point
        self.columns = ("values", *["errors"] * studentize, *Curves._fields)

        terms = point.layout.size * (3 * k + 6)
        cells = backend.batch_bytes // 64 if backend.wide else _CELLS_IN_CACHE
        most = max(1, backend.batch_bytes // (32 * terms))
        lanes = min(most, max(_FEWEST_LANES, cells // (terms + min(design.slots, 256))))
        tile = UNITS_PER_BLOCK * ceil_div(cells // max(lanes, terms) + 1, UNITS_PER_BLOCK)
        shared, cost = (sums, point.value, point.error), design.slots * (1 + terms // 32)
        self._prepare(_wild, (tile, studentize), shared, lanes, cost)


def _wild(
    static: tuple[int, bool], numbers: Array, sums: WildSums, value: Array, error: Array
) -> Array:
    xp, (tile, studentize) = namespace(numbers, sums), static
    with jax.default_matmul_precision("highest"):
        curves = sums.curves(numbers, tile)
    parts = [value[:, None] + error[:, None] * curves.shift]
    if studentize:
        parts.append(error[:, None] * xp.sqrt(xp.maximum(curves.constant, 0)))
    return xp.concatenate([*parts, *curves]).T


class Residual(_FromFit):
    @jax.default_matmul_precision("highest")
    def __init__(
        self, backend: Backend, stream: Stream, regression: Regression, studentize: bool
    ) -> None:
        fit = regression.fit()
        k, n = fit.basis.shape
        self.backend, self.columns = backend, ("values", *["errors"] * studentize)
        error = fit.scale / (n - k) ** 0.5
        self.point = Point.of(regression.layout, fit.value)._replace(error=error)
        centred = fit.residuals - fit.residuals.mean(axis=1, keepdims=True)
        fit = fit._replace(residuals=centred * (n / (n - k)) ** 0.5)
        cells = backend.batch_bytes // 64 if backend.wide else _CELLS_IN_CACHE
        lanes = max(1, min(2048, cells // centred.size))
        self._prepare(_residual, studentize, (fit, stream), lanes, 3 * centred.size)


def _residual(studentize: bool, numbers: Array, fit: Fit, stream: Stream) -> Array:
    xp, (k, n) = namespace(numbers, fit), fit.basis.shape
    if xp is np:
        rows = uniform_rows(stream, numbers[:, None], n, n)
    else:
        rows = jax.vmap(lambda number: uniform_rows(stream, number, n, n))(numbers)
    errors = xp.take(fit.residuals, rows, axis=1)
    with jax.default_matmul_precision("highest"):
        coordinates = errors @ fit.basis.T
        shifts = xp.moveaxis(coordinates @ fit.directions.T, 0, 1).reshape(len(numbers), -1)
    values = fit.value + fit.scale * shifts
    if not studentize:
        return values
    squares = (errors * errors).sum(axis=-1) - (coordinates * coordinates).sum(axis=-1)
    return xp.concatenate([values, fit.scale * xp.sqrt(xp.maximum(squares.T, 0) / (n - k))], axis=1)
