"""An asymptotic confidence sequence: it holds at every n at once, from the first look on.

By Robbins and Siegmund (1970), a Brownian motion W ever passes |W(n)| = √(n (a² + log(n / m))) at
some n ≥ m with probability 2 (1 - Φ(a) + a φ(a)). The sum of the draws approaches such a motion.
What it has yet to show of its variance and skew is allowed for as in the default rule.
"""

import dataclasses
import math

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.tally import Evidence
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.guarded import GuardedRule


@dataclasses.dataclass(frozen=True)
class AnytimeRule(GuardedRule):
    """`first` is m. Until the draws can be trusted, the interval is the whole line."""

    first: int = 0
    name = "anytime"
    min_samples = 128
    patience = 480
    holds_at_any_time = True

    def from_look(self, first: int) -> "AnytimeRule":
        return AnytimeRule(first)

    def normal_score(self, xp: Namespace, evidence: Evidence, alpha: Numeric) -> Numeric:
        return xp.sqrt(
            _boundary(float(alpha)) ** 2 + xp.log(xp.maximum(evidence.n / self.first, 1))
        )

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        is_sound = evidence.varied & self.trusts(xp, evidence) & (evidence.n >= self.first)
        return xp.where(is_sound, super().half_width(xp, evidence, alpha, goal), xp.inf)


def _boundary(alpha: float) -> float:
    """The a of the formula, with 1 - Φ(a) raised to its bound φ(a) / a."""
    a = 3.0
    for _ in range(20):
        a = math.sqrt(2 * math.log(2 * (a + 1 / a) / (alpha * math.sqrt(2 * math.pi))))
    return a
