"""What a simulation estimates, and the evidence that its draws give about it."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.simultaneous import MOST_CROSSED
from halfwidth._formulas.tally import Evidence, Tally, matrix_product
from halfwidth._results.components import Layout
from halfwidth._simulation.loop import kept_draws
from halfwidth._simulation.loop.draw_blocks import as_data
from halfwidth._statistics.columnwise import Mean
from halfwidth._statistics.difference import for_paired_rows
from halfwidth._statistics.means import Features, MeanFunction
from halfwidth._statistics.order import OrderStatistic, Quantile
from halfwidth._statistics.recognition import as_statistic

_SPREAD_OF_RANKS = 2.0  # In standard deviations.


@dataclasses.dataclass(frozen=True)
class Quantity(abc.ABC):
    """`layout` is that of the result. `statistic` is None for the mean of the draws."""

    layout: Layout
    statistic: Any = None
    features: Features | None = None
    keeps_draws: ClassVar[bool] = False
    looks_per_doubling: ClassVar[int] = 8

    @abc.abstractmethod
    def evidence(self, xp: Namespace, kept: Any, n: Any, origin: Any, crossed: bool) -> Evidence:
        """From the tally, or the buffer, of n draws. On the host a tally may be a batch."""


@dataclasses.dataclass(frozen=True)
class Means(Quantity):
    def evidence(self, xp: Namespace, kept: Tally, n: Any, origin: Any, crossed: bool) -> Evidence:
        return kept.evidence(xp)


@dataclasses.dataclass(frozen=True)
class FunctionOfMeans(Quantity):
    """The delta method: the variance is gᵀ C g, with g the gradient and C the covariances."""

    def evidence(self, xp: Namespace, kept: Tally, n: Any, origin: Any, crossed: bool) -> Evidence:
        of_features = kept.evidence(xp)
        n = of_features.n
        value, gradient = _linearised(xp, self.features, origin, of_features.value, n[..., 0])
        scaled = xp.where((kept.most > kept.least)[..., None, :], gradient, 0)
        scaled = scaled * kept.scale[..., None, :]
        half = matrix_product(xp, scaled, of_features.covariance)
        variance = xp.maximum((half * scaled).sum(axis=-1), 0) * n / xp.maximum(n - 1, 1)

        def worst(moment: Any, least: int) -> Any:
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
            finite=xp.broadcast_to(of_features.finite.all(axis=-1)[..., None], value.shape),
            covariance=matrix_product(xp, half, scaled.swapaxes(-1, -2)) if crossed else None,
        )


@dataclasses.dataclass(frozen=True)
class Ranked(Quantity):
    """Quantiles or expected shortfalls. `order` maps (level, column) to the result's components."""

    order: tuple[int, ...] = ()
    keeps_draws = True
    looks_per_doubling = 2  # Each look passes over every draw.

    def evidence(self, xp: Namespace, kept: Any, n: Any, origin: Any, crossed: bool) -> Evidence:
        dtype = np.float64 if xp is np else kept.dtype
        levels, count = xp.asarray(self.statistic.levels, dtype), xp.asarray(n, dtype)
        order = np.array(self.order)
        each_level = order // kept.shape[1]

        def at(*positions: Any) -> Any:
            ranks = xp.clip(xp.concatenate(positions), 0, count - 1).astype(np.int32)
            return kept_draws.at_ranks(xp, kept, n, ranks).reshape(len(positions), -1)[:, order]

        def influence(shape: Any, centre: Any) -> Evidence:
            def of_rows(rows: Any) -> Any:
                columns = rows[:, order % kept.shape[1]]
                return xp.where(xp.isfinite(columns), shape(columns - centre), xp.nan)

            return kept_draws.tally_of(xp, of_rows, kept, n, crossed).evidence(xp)

        q = levels[each_level]
        if not isinstance(self.statistic, Quantile):
            (threshold,) = at(xp.floor(levels * count))
            excess = influence(lambda gap: xp.maximum(gap, 0), threshold)
            value = threshold + excess.value / (1 - q)
            return excess._replace(value=value, variance=excess.variance / (1 - q) ** 2)

        # The rank of the true quantile is binomial, whatever the distribution of the draws.
        middle = levels * (count - 1)
        reach = _SPREAD_OF_RANKS * xp.sqrt(count * levels * (1 - levels))
        ends = xp.floor(middle - reach), xp.ceil(middle + reach)
        low, high, below, above = at(*ends, xp.floor(middle), xp.floor(middle) + 1)
        value = below + (middle % 1)[each_level] * (above - below)
        error = xp.maximum(high - value, value - low) / _SPREAD_OF_RANKS
        bracketed = ((ends[0] >= 0) & (ends[1] < count))[each_level]
        sides = influence(xp.sign, value)
        squared_skewness = (1 - 2 * q) ** 2 / (q * (1 - q))
        return sides._replace(
            value=xp.where(sides.finite, value, xp.nan),
            variance=xp.where(bracketed | ~sides.varied, count * error**2, xp.inf),
            squared_skewness=squared_skewness,
            kurtosis=squared_skewness + 1,
        )


def quantity_of(statistic: Any, draw: Layout) -> Quantity:
    """Check a statistic against the shapes of a draw."""
    if statistic is None:
        return Means(draw)
    data = as_data(draw, np.zeros((2, draw.size)))
    statistic = for_paired_rows(as_statistic(statistic, data))
    if isinstance(statistic, Mean):
        return Means(draw)
    if isinstance(statistic, MeanFunction):
        return _function_of_means(statistic, draw)
    if isinstance(statistic, OrderStatistic):
        return _ranked(statistic, draw)
    raise TypeError(
        "statistic must be a function of means, a quantile or an expected shortfall from "
        "halfwidth.stats; write another with stats.of_means, or store draws and use bootstrap"
    )


def _function_of_means(statistic: MeanFunction, draw: Layout) -> Quantity:
    bound = []
    # Bound under tracing, so that a statistic refuses a dict whose keys JAX has sorted.
    jax.eval_shape(
        lambda draws: bound.append(statistic.bind(as_data(draw, draws))),
        jax.ShapeDtypeStruct((2, draw.size), np.float32),
    )
    (features,) = bound
    if features.size > MOST_CROSSED:
        raise ValueError(
            f"statistic must rest on at most {MOST_CROSSED:,} means, got {features.size:,}"
        )
    return FunctionOfMeans(features.form.layout, statistic, features)


def _ranked(statistic: OrderStatistic, draw: Layout) -> Quantity:
    if not all(0 < level < 1 for level in statistic.levels):
        raise ValueError(
            "statistic must have levels strictly between 0 and 1: a sample cannot bound an extreme"
        )
    cells = np.arange(math.prod(statistic.shape) * draw.size).reshape(*statistic.shape, draw.size)
    result = draw.unflatten(cells)
    layout = Layout.of(result)
    return Ranked(layout, statistic, order=tuple(layout.flatten(np, result).tolist()))


def _linearised(xp: Namespace, features: Any, origin: Any, means: Any, n: Any) -> tuple[Any, Any]:
    """The statistic and its gradient in the means; on the host, in float64 for a batch."""
    if xp is not np:
        return _value_and_gradient(features, origin, means, n)
    rows = means.reshape(-1, features.size)
    padded = (pad_rows(array, bucket(len(rows), 64), "edge") for array in (rows, n.ravel()))
    with jax.enable_x64(True):
        value, gradient = map(np.asarray, _on_batch(features, origin, *padded))
    value, gradient = value[: len(rows)], gradient[: len(rows)]
    return value.reshape(*n.shape, -1), gradient.reshape(*n.shape, -1, features.size)


def _value_and_gradient(features: Features, origin: Any, means: Any, n: Any) -> tuple[Any, Any]:
    def twice(means: Any) -> tuple[Any, Any]:
        return (features.values(jnp, origin, means, n),) * 2

    gradient, value = jax.jacfwd(twice, has_aux=True)(means)
    return value, gradient


@functools.partial(jax.jit, static_argnums=0)
def _on_batch(features: Features, origin: Any, means: Any, n: Any) -> tuple[Any, Any]:
    return jax.vmap(functools.partial(_value_and_gradient, features, origin))(means, n)
