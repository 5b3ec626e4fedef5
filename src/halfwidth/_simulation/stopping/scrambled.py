"""The evidence of scrambled nets, and the rules that judge it.

The means of the 16 scrambles are independent, and give a t interval. But a net settles every cell
that a jump does not cut, so the scrambles can all agree, and all be wrong, about a sliver that
none of them has hit. N points miss a set of measure log(1 / α) / N with probability at most about
α. The guarded rule allows for such a set, on which the function is off by its whole range.
"""

import dataclasses

import jax

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Integers, Namespace, Numeric
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.student import t_from_normal
from halfwidth._formulas.tally import Evidence, Tally, matrix_product, unit_of
from halfwidth._random.nets import SCRAMBLES
from halfwidth._simulation.stopping.base import Goal, Rule
from halfwidth._simulation.stopping.guarded import GuardedRule
from halfwidth._simulation.stopping.quantities import Quantity

# The variance's own relative standard error, as in the default rule.
_VARIANCE_ALLOWANCE = (2 / (SCRAMBLES - 1)) ** 0.5


@pytree
class ScrambledMeans(Quantity):
    """`rounding` is that of the function's arithmetic, which no number of points averages out."""

    rounding: float = dataclasses.field(metadata=STATIC)

    def evidence(
        self, xp: Namespace, kept: Tally, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        each = jax.tree.map(lambda field: field.reshape(*field.shape[:-1], SCRAMBLES, -1), kept)
        least, most = each.least.min(axis=-2), each.most.max(axis=-2)
        centre, scale = each.origin[..., 0, :], xp.maximum(most - least, 0)
        each = each.rebased(xp, centre[..., None, :], scale[..., None, :])
        sums = jax.tree.map(lambda field: field.sum(axis=-2), each)
        pooled = sums._replace(origin=centre, scale=scale, least=least, most=most)
        pooled = pooled.scaled_evidence(xp)

        means, unit = each.first / each.count, unit_of(xp, scale)
        units = (means - means.mean(axis=-2, keepdims=True)) / unit[..., None, :]
        between = (units**2).sum(axis=-2) / (SCRAMBLES - 1) / SCRAMBLES
        rounding = self.rounding**2 * ((pooled.value / unit) ** 2 + pooled.variance)
        return pooled._replace(
            variance=xp.where(pooled.varied, pooled.n * (between + rounding), pooled.variance),
            covariance=matrix_product(xp, units.swapaxes(-1, -2), units) if crossed else None,
        )


@dataclasses.dataclass(frozen=True)
class ScrambledT(Rule):
    name = "quasi-t"
    min_samples = 512 * SCRAMBLES
    patience = 64
    order = 1.0

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        critical = t_from_normal(-normal_quantile(alpha / 2), SCRAMBLES - 1)
        return critical * evidence.standard_error(xp)


@dataclasses.dataclass(frozen=True)
class GuardedScrambles(ScrambledT):
    name = "quasi-guarded"

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        seen = super().half_width(xp, evidence, alpha, goal)
        unseen = -xp.log(alpha) * (evidence.most - evidence.least) / evidence.n
        return xp.hypot((1 + _VARIANCE_ALLOWANCE) ** 0.5 * seen, unseen)

    def trusts(self, xp: Namespace, evidence: Evidence) -> Array | bool:
        return GuardedRule().trusts(xp, evidence)


RULES = {"guarded": GuardedScrambles(), "t": ScrambledT()}


def rule_for_nets(method: object, bounds: object) -> Rule:
    if bounds is not None:
        raise ValueError("bounds needs independent draws, which a quasi_model does not make")
    if method is not None and method not in tuple(RULES):
        raise ValueError(f"method must be 'guarded' or 't' for a quasi_model, got {method!r}")
    return RULES[str(method or "guarded")]


def whole_nets(count: int, up: bool) -> int:
    """The nearest number of evaluations in which each scramble has a power of two."""
    return max(1 << (count - 1 if up else count // 2).bit_length(), 2 * SCRAMBLES)
