"""The textbook rules, which rest on the central limit theorem alone."""

import dataclasses
from typing import Any

from halfwidth._arrays.types import Namespace
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.tally import Evidence
from halfwidth._simulation.stopping.base import Goal, Plan, Rule


@dataclasses.dataclass(frozen=True)
class NormalRule(Rule):
    name = "normal"
    min_samples = 50

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Any, goal: Goal) -> Any:
        return -normal_quantile(alpha / 2) * xp.sqrt(evidence.variance / evidence.n)

    def target(self, xp: Namespace, value: Any, goal: Goal) -> Any:
        return xp.maximum(goal.atol, goal.rtol * abs(value))


@dataclasses.dataclass(frozen=True)
class NormalPlan(Plan):
    pilot: int
    name = "normal"
    rule = NormalRule()
    is_exact = True

    def size(self, xp: Namespace, pilot: Evidence, alpha: Any, goal: Goal) -> Any:
        target = self.rule.target(xp, pilot.value, goal)
        return normal_size(xp.sqrt(pilot.variance), target, alpha)


def normal_size(deviation: Any, target: Any, alpha: Any) -> Any:
    """z² σ² / ε², before rounding."""
    return (normal_quantile(alpha / 2) * deviation / target) ** 2
