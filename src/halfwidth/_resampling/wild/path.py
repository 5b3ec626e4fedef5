"""The replicates of the wild and residual schemes, from one fit."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, PyTree
from halfwidth._random.generator import Stream
from halfwidth._random.rows import uniform_rows
from halfwidth._resampling.effective_units import weighty_clusters
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.schemes.residuals import UNITS_PER_BLOCK, Residuals, WildWeights
from halfwidth._resampling.wild.curves import Curves, WildSums
from halfwidth._resampling.wild.fit import Fit, Regression
from halfwidth._resampling.wild.result import WildBootstrap
from halfwidth._resampling.wild.terms import ByCluster, ByRow
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic

_MOST_TERMS = 2**25
_CELLS_IN_CACHE = 2**17
_FEWEST_LANES = 256  # Fewer would spend their time on the terms, not on the product.


def with_signs_enumerated(
    task: ResamplingTask, resamples: int
) -> tuple[ResamplingTask, int | None]:
    """If `resamples` are enough for every pattern of signs: a task that uses each, and how many."""
    plan = task.plans[0]
    if not (isinstance(plan, WildWeights) and plan.are_signs):
        return task, None
    if plan.clusters >= resamples.bit_length():
        return task, None
    plans = (dataclasses.replace(plan, enumerated=True), *task.plans[1:])
    return dataclasses.replace(task, plans=plans), 2**plan.clusters


def regression_path(
    runner: Runner, stream: Stream, task: ResamplingTask, studentize: bool, error: Statistic | None
) -> Path | None:
    """The path for a scheme that disturbs residuals; None under any other."""
    plan = next((plan for plan in task.plans if isinstance(plan, Residuals)), None)
    if plan is None:
        return None
    scheme = "wild" if isinstance(plan, WildWeights) else "residual"
    regression = Regression.of(runner.xp, task.statistic, task.data, scheme)
    if error is not None:
        raise ValueError(f"the {scheme} scheme has its own standard errors; pass studentize=True")
    with jax.default_matmul_precision("highest"):
        if isinstance(plan, WildWeights):
            return WildPath(runner, stream, regression, plan, studentize)
        return ResidualPath(runner, stream, regression, studentize)


class _FromFit(Path):
    value_error: Array

    def __init__(self, runner: Runner, regression: Regression, fit: Fit) -> None:
        self.runner, self.layout = runner, regression.layout
        self.value = self.parameter = fit.value

    def _set_kernel(
        self, kernel: Callable[..., Array], static: Hashable, shared: PyTree, cost: int
    ) -> None:
        self._in_numpy = self.runner.is_small(cost)
        self.threaded = not self._in_numpy  # NumPy's matrix products have threads of their own.
        self._kernel, self._static = kernel, static
        self._shared = shared if self._in_numpy else self.runner.place(shared)

    def draw(self, numbers: Array) -> Array:
        if self._in_numpy:
            return self._kernel(self._static, numbers, *self._shared)
        return self.runner.run(self._kernel, self._static, numbers, *self._shared)


class WildPath(_FromFit):
    """`draw` gives the components, any standard errors, and then the curves."""

    further = len(Curves._fields)

    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        regression: Regression,
        plan: WildWeights,
        studentize: bool,
    ) -> None:
        xp, k, groups = runner.xp, regression.regressors, plan.groups
        if k * k * max(k, 0 if groups is None else plan.clusters) > _MOST_TERMS:
            raise ValueError(
                f"the wild scheme cannot hold {k:,} coefficients with {plan.clusters:,} clusters; "
                "in place of a dummy for each cluster, subtract each cluster's means from the "
                "columns, and use stats.ols(intercept=False)"
            )
        fit = regression.fit(groups)
        super().__init__(runner, regression, fit)
        units = ByRow.of(xp, fit) if groups is None else ByCluster.of(xp, fit)
        sums = WildSums.of(xp, units, k, plan, stream)
        self.value_error, self._plan = fit.scale * sums.error, plan
        self._units = None
        if groups is not None and isinstance(units, ByCluster):
            self._units = weighty_clusters(xp, groups, units.whole.shares)

        terms = self.layout.size * (3 * k + 6)
        cells = runner.batch_bytes // 64 if runner.wide else _CELLS_IN_CACHE
        most = max(1, runner.batch_bytes // (32 * terms))
        self.lanes = min(most, max(_FEWEST_LANES, cells // (terms + min(plan.clusters, 256))))
        tile = UNITS_PER_BLOCK * ceil_div(cells // max(self.lanes, terms) + 1, UNITS_PER_BLOCK)
        shared = (sums, self.value, self.value_error)
        self._set_kernel(_wild, (tile, studentize), shared, plan.clusters * (1 + terms // 32))

    def completed(self, result: Bootstrap, further: Array) -> Bootstrap:
        xp, layout, count = self.runner.xp, self.layout, len(further)
        is_whole = count == 2 ** min(self._plan.clusters, 32)
        exact = xp.full(layout.size, is_whole & self._plan.enumerated)
        error = xp.where(xp.isfinite(layout.flatten(xp, result.value)), self.value_error, xp.nan)
        further = np.asfortranarray(further) if xp is np else further  # It is read by component.
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        if self._units is not None:
            fields["_effective_units"] = layout.unflatten(xp.full_like(error, self._units))
        return WildBootstrap(
            **fields | {"_value_error": layout.unflatten(error)},
            _curves=tuple(map(layout.unflatten, xp.split(further, self.further, axis=1))),
            _enumerated=layout.unflatten(exact),
        )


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


class ResidualPath(_FromFit):
    """`draw` gives the components, and then any standard errors."""

    def __init__(
        self, runner: Runner, stream: Stream, regression: Regression, studentize: bool
    ) -> None:
        fit = regression.fit()
        super().__init__(runner, regression, fit)
        k, n = fit.basis.shape
        self.value_error = fit.scale / (n - k) ** 0.5
        centred = fit.residuals - fit.residuals.mean(axis=1, keepdims=True)
        fit = fit._replace(residuals=centred * (n / (n - k)) ** 0.5)
        cells = runner.batch_bytes // 64 if runner.wide else _CELLS_IN_CACHE
        self.lanes = max(1, min(2048, cells // centred.size))
        self._set_kernel(_residual, studentize, (fit, stream), 3 * centred.size)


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
