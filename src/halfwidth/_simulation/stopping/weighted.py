"""Means, quantiles and expected shortfalls of draws that come with likelihood ratios."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.tally import Evidence, Tally, unit_of
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status
from halfwidth._simulation.features import PlainFeatures, RowFeatures
from halfwidth._simulation.loop import kept_draws
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._simulation.stopping.quantities import (
    SPREAD_OF_RANKS,
    Means,
    Quantity,
    Ranked,
    quantity_of,
)
from halfwidth._statistics.order import Quantile

# Few ratios carry an estimate if its terms have both a small effective size and a variance that
# rests on a handful of them. Either alone is common in a sound run.
_FEW_TERMS, _FEW_SQUARES = 100, 12
_STRICTER_FOR_RATIOS = 4
_BLOCKS = 5


def weighted_quantity_of(statistic: object, pair: DrawShape, tiny: float) -> Quantity:
    """`tiny` is the least ratio that keeps its precision."""
    draw = Layout(pair.layout.structure.children()[0], pair.layout.shapes[:-1])
    plain = quantity_of(statistic, DrawShape.of(draw.unflatten(np.zeros(draw.size))))
    if isinstance(plain, Means):
        terms = WeightedTerms(plain.layout.size, tiny, plain.features or PlainFeatures(draw.size))
        return ImportanceMeans(plain.layout, tiny, features=terms)
    if isinstance(plain, Ranked):
        return ImportanceRanks(
            plain.layout, plain.statistic, plain.order, tiny, columns=plain.columns
        )
    raise ValueError(
        "statistic must be a mean, a quantile or an expected shortfall for an importance_model; "
        "for a function of means, return each of its terms as a component of the draw"
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class WeightedTerms(PlainFeatures):
    """For the columns y and the ratio w: w y, and four more blocks that serve the checks.

    They are |w y|, then |y| where w has underflowed, then w where y is not 0, then w |w y|. The
    last column is w.
    """

    tiny: float = dataclasses.field(repr=False)
    values: RowFeatures

    @property
    def size(self) -> int:
        return _BLOCKS * self.columns + 1

    def rows(self, xp: Namespace, draws: Array, origin: Array) -> Array:
        draws = draws.astype(np.float64) if xp is np else draws
        values, ratios = self.values.rows(xp, draws[:, :-1], origin), draws[:, -1:]
        terms = ratios * values
        lost = xp.where(ratios < self.tiny, xp.abs(values), 0)
        sizes, counted = xp.abs(terms), xp.where(values != 0, ratios, 0)
        return xp.concatenate([terms, sizes, lost, counted, ratios * sizes, ratios], axis=1)


@pytree
class ImportanceMeans(Quantity):
    tiny: float = dataclasses.field(metadata=STATIC)

    def evidence(
        self, xp: Namespace, kept: Tally, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        size = self.layout.size
        terms, sizes, lost, ratios, products = (
            kept.columns(slice(part * size, (part + 1) * size)).scaled_evidence(xp)
            for part in range(_BLOCKS)
        )
        # A ratio of 0 may be a true one. It matters only if what it could hide is not negligible.
        has_underflowed = (lost.most > 0) & (terms.standard_error(xp) / self.tiny <= 4 * lost.most)
        # The largest ratios lie at the edge of where the draws reach. If there are few of them and
        # their terms are large, much of the mean may lie beyond, however even the other terms are.
        is_cut_off = (ratios.most >= kept.most[..., -1:]) & _are_few(
            xp, ratios, _STRICTER_FOR_RATIOS
        )
        is_cut_off = is_cut_off & (products.value > 2 * ratios.value * sizes.value)
        doubt = first_status(
            xp,
            (has_underflowed, Status.RATIOS_UNDERFLOW),
            (_are_few(xp, sizes) | is_cut_off, Status.FEW_RATIOS),
        )
        return terms._replace(doubt=doubt)


@pytree
class ImportanceRanks(Ranked):
    """The probability beyond x is estimated as the sum of the ratios there, over n.

    Dividing by the sum of all ratios would bring in the largest ones, which belong to draws far
    from the tail and can have a huge variance.
    """

    tiny: float = dataclasses.field(metadata=STATIC)

    def evidence(
        self, xp: Namespace, kept: Array, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        dtype = np.float64 if xp is np else kept.dtype
        is_quantile, count = isinstance(self.statistic, Quantile), xp.asarray(n, dtype)
        level_of, column_of = np.divmod(self.order, kept.shape[1] - 1)
        levels = np.array(self.statistic.levels)[level_of]
        # A lower tail is the upper tail of the negated draws.
        is_lower = is_quantile & (levels < 0.5)
        sign = np.where(is_lower, -1, 1).astype(dtype)
        tail = np.where(is_lower, levels, 1 - levels).astype(dtype)

        def weighted(rows: Array) -> tuple[Array, Array]:
            values = sign * rows[:, column_of]
            # In units of the tail's probability, which may be too small to square.
            return values, xp.where(xp.isfinite(values), rows[:, -1:] / tail, xp.nan)

        def mean_of(shape: kept_draws.RowFunction, crossed: bool = False) -> Evidence:
            def terms(rows: Array) -> Array:
                values, ratios = weighted(rows)
                return ratios * shape(values)

            return kept_draws.tally_of(xp, terms, kept, n, crossed).scaled_evidence(xp)

        threshold_at = kept_draws.weighted_thresholds(xp, weighted, kept, n)
        whole = mean_of(xp.ones_like)
        (threshold,) = threshold_at(count * xp.ones((1, len(tail)), dtype))
        beyond = mean_of(lambda values: values >= threshold, crossed)
        # Among ties, either edge of the step may be the one that varies.
        strictly = mean_of(lambda values: values > threshold)
        reach = SPREAD_OF_RANKS * xp.maximum(beyond.standard_error(xp), strictly.standard_error(xp))
        is_bracketed = (reach < 1) & (1 + reach < whole.value)
        if is_quantile:
            low, high = threshold_at(count * xp.stack([1 + reach, xp.maximum(1 - reach, 0)]))
            error = xp.maximum(high - threshold, threshold - low) / SPREAD_OF_RANKS
            unit = unit_of(xp, error)
            found = beyond._replace(
                value=sign * threshold, variance=count * (error / unit) ** 2, unit=unit
            )
        else:
            found = mean_of(lambda values: xp.maximum(values - threshold, 0), crossed)
            found = found._replace(value=threshold + found.value)
        varied = mean_of(lambda values: values != threshold).most > 0
        doubt = first_status(
            xp,
            (whole.most <= self.tiny / tail, Status.RATIOS_UNDERFLOW),
            (varied & (~is_bracketed | _are_few(xp, beyond)), Status.FEW_RATIOS),
        )
        return found._replace(
            value=xp.where(whole.finite, found.value, xp.nan),
            variance=xp.where(is_bracketed | ~varied, found.variance, xp.inf),
            varied=varied & (is_quantile | found.varied),
            doubt=doubt,
        )


def _are_few(xp: Namespace, terms: Evidence, stricter: int = 1) -> Array:
    """Whether a few of these non-negative terms carry their mean."""
    squared_mean = (terms.value / unit_of(xp, terms.unit)) ** 2
    n = terms.n / stricter
    is_small = n * squared_mean < _FEW_TERMS * (squared_mean + terms.variance)
    return terms.varied & is_small & (n < _FEW_SQUARES * terms.kurtosis)
