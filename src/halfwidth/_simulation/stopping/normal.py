"""The textbook rules, which rest on the central limit theorem alone."""

import dataclasses

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.tally import Evidence
from halfwidth._simulation.stopping.base import Goal, Plan, Rule


@dataclasses.dataclass(frozen=True)
class NormalRule(Rule):
    name = "normal"
    min_samples = 50

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        return -normal_quantile(alpha / 2) * evidence.standard_error(xp)

    def target(self, xp: Namespace, value: Array, goal: Goal) -> Array:
        return xp.maximum(goal.atol, goal.rtol * xp.abs(value))


@dataclasses.dataclass(frozen=True)
class NormalPlan(Plan):
    pilot: int
    name = "normal"
    rule = NormalRule()
    is_exact = True

    def size(self, xp: Namespace, pilot: Evidence, alpha: Numeric, goal: Goal) -> Array:
        target = self.rule.target(xp, pilot.value, goal)
        return normal_size(pilot.deviation(xp), target, alpha)


def normal_size(deviation: Array, target: Array, alpha: Numeric) -> Array:
    """z² σ² / ε², before rounding."""
    return (normal_quantile(alpha / 2) * deviation / target) ** 2
