"""The default rules: the textbook ones, with allowance for what a sample has yet to show.

A run that has missed its share of large draws has a mean that is off and a variance that is too
small, and so it stops early just when it is wrong. The variance is therefore multiplied by

    1 + √((kurtosis - 1) / n) + 20 skewness² / n.

The second term is the variance's own relative standard error. For an event seen k times the third
is 20 / k. Both vanish in long runs. The constants come from simulations of skewed, heavy-tailed
and rare-event draws, which `benchmarks/coverage_simulation.py` repeats.
"""

import dataclasses

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.bisection import least_count_where
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.student import t_from_normal
from halfwidth._formulas.tally import Evidence
from halfwidth._simulation.stopping.base import Goal, Plan, Rule
from halfwidth._simulation.stopping.normal import normal_size

_SKEW_ALLOWANCE = 20
_DRAWS_PER_SKEW = 12  # For a rare event, the hits needed before stopping.
_DRAWS_PER_KURTOSIS = 25  # A pilot then knows its variance to 20%.
_PLANNING_MARGIN = 2.5  # In standard errors.


def variance_allowance(xp: Namespace, evidence: Evidence) -> Array:
    """The share by which the variance is raised."""
    allowance = xp.sqrt((evidence.kurtosis - 1) / evidence.n)
    return allowance + _SKEW_ALLOWANCE * evidence.squared_skewness / evidence.n


@dataclasses.dataclass(frozen=True)
class GuardedRule(Rule):
    name = "guarded"
    min_samples = 480
    patience = 128

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        allowance = variance_allowance(xp, evidence)
        z, df = self.normal_score(xp, evidence, alpha), self.degrees_of_freedom(xp, evidence)
        return t_from_normal(z, df) * evidence.standard_error(xp) * xp.sqrt(1 + allowance)

    def normal_score(self, xp: Namespace, evidence: Evidence, alpha: Numeric) -> Numeric:
        return -normal_quantile(alpha / 2)

    def degrees_of_freedom(self, xp: Namespace, evidence: Evidence) -> Numeric:
        return xp.maximum(evidence.n - 1, 1)

    def trusts(self, xp: Namespace, evidence: Evidence) -> Array:
        return evidence.n >= _DRAWS_PER_SKEW * evidence.squared_skewness


@dataclasses.dataclass(frozen=True)
class GuardedPlan(Plan):
    pilot: int
    name = "guarded"
    rule = GuardedRule()
    grows = True

    def is_ready(
        self, xp: Namespace, pilot: Evidence, alpha: Numeric, goal: Goal, budget: int
    ) -> Array:
        target, excess = self.rule.target(xp, pilot.value, goal), pilot.kurtosis - 1
        # Heavy tails never settle their variance. A pilot that halves the target knows enough.
        is_ample = self.rule.half_width(xp, pilot, alpha, goal) <= target / 2
        knows_variance = pilot.n >= _DRAWS_PER_KURTOSIS * excess
        knows_variance = knows_variance | (is_ample & self.rule.trusts(xp, pilot))
        knows_target = cautious_target(xp, self.rule, pilot, xp.inf, goal) >= 0.75 * target
        # Up to this size, one more pilot draw saves more than one draw of margin.
        planned = xp.minimum(normal_size(pilot.deviation(xp), target, alpha), float(budget))
        has_paid = pilot.n >= xp.minimum(planned ** (2 / 3) * excess ** (1 / 3), planned / 4)
        return pilot.varied & knows_variance & knows_target & has_paid

    def size(self, xp: Namespace, pilot: Evidence, alpha: Numeric, goal: Goal) -> Array:
        excess = pilot.kurtosis - 1

        def suffices(n: Array) -> Array:
            margin = _PLANNING_MARGIN * xp.sqrt(excess * (1 / pilot.n + 1 / n))
            feared = pilot._replace(n=n, variance=pilot.variance * (1 + margin))
            target = cautious_target(xp, self.rule, pilot, n, goal)
            return self.rule.half_width(xp, feared, alpha, goal) <= target

        fewest = xp.minimum(_DRAWS_PER_KURTOSIS * excess, pilot.n)
        fewest = xp.maximum(fewest, min(self.pilot, self.rule.min_samples))
        return xp.maximum(least_count_where(xp, suffices, pilot.value.shape), fewest)

    def half_width(
        self, xp: Namespace, pilot: Evidence, main: Evidence, alpha: Numeric, goal: Goal
    ) -> Array:
        # A large draw in the main run has already raised its variance, and needs no allowance too.
        milder = main._replace(
            squared_skewness=xp.minimum(main.squared_skewness, pilot.squared_skewness),
            kurtosis=xp.minimum(main.kurtosis, pilot.kurtosis),
        )
        return self.rule.half_width(xp, milder, alpha, goal)


def cautious_target(xp: Namespace, rule: Rule, pilot: Evidence, n: Numeric, goal: Goal) -> Array:
    """The target if the mean of n fresh draws comes out nearer zero than the pilot's."""
    error = pilot.deviation(xp) * xp.sqrt(1 / pilot.n + 1 / n)
    return rule.target(xp, xp.maximum(abs(pilot.value) - _PLANNING_MARGIN * error, 0), goal)
