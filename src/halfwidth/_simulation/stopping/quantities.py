"""What a simulation estimates, and the evidence that its draws give about it."""

import abc
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import ClassVar

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._formulas.simultaneous import MOST_CROSSED
from halfwidth._formulas.tally import Evidence, Tally, matrix_product, unit_of
from halfwidth._inputs.programs import Program
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status
from halfwidth._simulation.features import ChosenColumns, DrawFeatures, RowFeatures
from halfwidth._simulation.loop import kept_draws
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._statistics.base import OfColumns
from halfwidth._statistics.columnwise import Mean
from halfwidth._statistics.difference import for_paired_rows
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.order import OrderStatistic, Quantile
from halfwidth._statistics.recognition import as_statistic

SPREAD_OF_RANKS = 2.0  # In standard deviations.
_DRAWS_PER_SKEW_OF_A_TAIL = 2


@pytree
class Quantity(abc.ABC):
    """`layout` is that of the result. `features` are what is tallied, if not the draws."""

    layout: Layout = dataclasses.field(metadata=STATIC)
    features: RowFeatures | None = dataclasses.field(default=None, kw_only=True)
    keeps: ClassVar[str] = "tally"  # Its entry in the state of a run.
    looks_per_doubling: ClassVar[int] = 8

    @property
    def keeps_draws(self) -> bool:
        return self.keeps == "draws"

    def identity(self) -> tuple[tuple[Program, ...], str]:
        """The programs and the text by which a stored run knows its statistic."""
        return ((), repr(None)) if self.features is None else self.features.identity()

    def kept_in(self, part: dict[str, PyTree]) -> PyTree:
        return Tally(**part["tally"]) if self.keeps == "tally" else part[self.keeps]

    @abc.abstractmethod
    def evidence(
        self, xp: Namespace, kept: PyTree, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        """From the tally, or the buffer, of n draws. On the host a tally may be a batch."""


@pytree
class Means(Quantity):
    def evidence(
        self, xp: Namespace, kept: Tally, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        return kept.scaled_evidence(xp)


@pytree
class FunctionOfMeans(Quantity):
    def evidence(
        self, xp: Namespace, kept: Tally, _n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        assert isinstance(self.features, DrawFeatures) and origin is not None
        evidence = by_delta_method(xp, self.features, kept, kept.count[..., 0], origin, crossed)
        unscaled = evidence.unscaled(xp)
        reviewed = self.features.bound.reviewed(xp, unscaled, origin, kept)
        return evidence if reviewed is unscaled else reviewed


def by_delta_method(
    xp: Namespace,
    features: RowFeatures,
    tally: Tally,
    draws: Array,
    origin: Array | None,
    crossed: bool,
) -> Evidence:
    """The variance is gᵀ C g, with g the gradient and C the covariances of the tally's rows."""
    assert origin is not None
    of_features = tally.evidence(xp)
    n = of_features.n
    value, gradient = features.linearised(xp, origin, of_features.value, draws)
    scaled = xp.where((tally.most > tally.least)[..., None, :], gradient, 0)
    scaled = scaled * tally.scale[..., None, :]
    unit = unit_of(xp, xp.abs(scaled).max(axis=-1))
    scaled = scaled / unit[..., None]
    half = matrix_product(xp, scaled, of_features.covariance)
    variance = xp.maximum((half * scaled).sum(axis=-1), 0) * n / xp.maximum(n - 1, 1)

    def worst(moment: Array, least: int) -> Array:
        return xp.where(scaled != 0, moment[..., None, :], least).max(axis=-1)

    return Evidence(
        n=n,
        value=value,
        variance=variance,
        squared_skewness=worst(of_features.squared_skewness, 0),
        kurtosis=worst(of_features.kurtosis, 1),
        least=value,
        most=value,
        varied=(variance > 0) & xp.isfinite(value + variance),
        finite=xp.broadcast_to(of_features.finite.all(axis=-1, keepdims=True), value.shape),
        unit=unit,
        covariance=matrix_product(xp, half, scaled.swapaxes(-1, -2)) if crossed else None,
    )


@pytree
class Ranked(Quantity):
    """Quantiles or expected shortfalls. `order` maps (level, column) to the result's components."""

    statistic: OrderStatistic = dataclasses.field(metadata=STATIC)
    order: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    columns: tuple[Hashable, ...] = dataclasses.field(default=(), kw_only=True, metadata=STATIC)
    keeps = "draws"
    looks_per_doubling = 2  # Each look passes over every draw.

    def identity(self) -> tuple[tuple[Program, ...], str]:
        return (), f"{self.statistic!r}{self.columns or ''}"

    def evidence(
        self, xp: Namespace, kept: Array, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        dtype = np.float64 if xp is np else kept.dtype
        levels, count = xp.asarray(self.statistic.levels, dtype), xp.asarray(n, dtype)
        order = np.array(self.order)
        each_level = order // kept.shape[1]

        def at(*positions: Array) -> Array:
            ranks = xp.clip(xp.concatenate(positions), 0, count - 1).astype(np.int32)
            return kept_draws.at_ranks(xp, kept, n, ranks).reshape(len(positions), -1)[:, order]

        def influence(shape: Callable[[Array], Array], centre: Array) -> Evidence:
            def of_rows(rows: Array) -> Array:
                columns = rows[:, order % kept.shape[1]]
                return xp.where(xp.isfinite(columns), shape(columns - centre), xp.nan)

            return kept_draws.tally_of(xp, of_rows, kept, n, crossed).scaled_evidence(xp)

        q = levels[each_level]
        if not isinstance(self.statistic, Quantile):
            (threshold,) = at(xp.floor(levels * count))
            excess = influence(lambda gap: xp.maximum(gap, 0), threshold)
            value = threshold + excess.value / (1 - q)
            return excess._replace(value=value, variance=excess.variance / (1 - q) ** 2)

        # The rank of the true quantile is binomial, whatever the distribution of the draws.
        middle = levels * (count - 1)
        reach = SPREAD_OF_RANKS * xp.sqrt(count * levels * (1 - levels))
        ends = xp.floor(middle - reach), xp.ceil(middle + reach)
        low, high, below, above = at(*ends, xp.floor(middle), xp.floor(middle) + 1)
        value = below + (middle % 1)[each_level] * (above - below)
        error = xp.maximum(high - value, value - low) / SPREAD_OF_RANKS
        bracketed = ((ends[0] >= 0) & (ends[1] < count))[each_level]
        unit = unit_of(xp, error)
        sides = influence(xp.sign, value)
        squared_skewness = (1 - 2 * q) ** 2 / (q * (1 - q))
        return sides._replace(
            value=xp.where(sides.finite, value, xp.nan),
            variance=xp.where(bracketed | ~sides.varied, count * (error / unit) ** 2, xp.inf),
            unit=unit,
            squared_skewness=squared_skewness,
            kurtosis=squared_skewness + 1,
        )


def with_thin_tails_doubted(xp: Namespace, quantity: Quantity, evidence: Evidence) -> Evidence:
    """For a run that cannot go on until it has enough draws beyond a level."""
    if evidence.doubt is not None or not quantity.keeps_draws:
        return evidence
    is_thin = evidence.n < _DRAWS_PER_SKEW_OF_A_TAIL * evidence.squared_skewness
    is_thin = is_thin | (evidence.variance == xp.inf)
    return evidence._replace(doubt=first_status(xp, (is_thin, Status.TOO_FEW_DRAWS)))


def quantity_of(statistic: object, shape: DrawShape) -> Quantity:
    """Check a statistic against the shapes of a draw."""
    if statistic is None:
        return Means(shape.layout)
    if isinstance(statistic, OfColumns):
        return quantity_of(statistic.inner, shape.of_columns(statistic.columns))
    data = shape.as_data(np.zeros((2, shape.layout.size)))
    statistic = for_paired_rows(as_statistic(statistic, data))
    if isinstance(statistic, Mean):
        return _means(shape)
    if isinstance(statistic, MeanFunction):
        return _function_of_means(statistic, shape)
    if isinstance(statistic, OrderStatistic):
        return _ranked(statistic, shape)
    raise TypeError(
        "statistic must be a function of means, a quantile or an expected shortfall from "
        "halfwidth.stats; write another with stats.of_means, or store draws and use bootstrap"
    )


def _means(shape: DrawShape) -> Quantity:
    layout, places = _components(shape.used(np.arange(shape.layout.size)))
    return Means(layout, features=ChosenColumns(layout.size, places) if shape.columns else None)


def _function_of_means(statistic: MeanFunction, shape: DrawShape) -> Quantity:
    features = DrawFeatures.of(statistic, shape)
    if features.size > MOST_CROSSED:
        raise ValueError(
            f"statistic must rest on at most {MOST_CROSSED:,} means, got {features.size:,}"
        )
    return FunctionOfMeans(features.bound.form.layout, features=features)


def _ranked(statistic: OrderStatistic, shape: DrawShape) -> Quantity:
    if not all(0 < level < 1 for level in statistic.levels):
        raise ValueError(
            "statistic must have levels strictly between 0 and 1: a sample cannot bound an extreme"
        )
    cells = np.arange(math.prod(statistic.shape) * shape.layout.size)
    layout, order = _components(shape.used(cells.reshape(*statistic.shape, -1)))
    return Ranked(layout, statistic, order, columns=shape.columns)


def _components(numbered: PyTree) -> tuple[Layout, tuple[int, ...]]:
    """The layout of a result whose cells hold numbers, and those numbers in its order."""
    layout = Layout.of(numbered)
    return layout, tuple(layout.flatten(np, numbered).tolist())
