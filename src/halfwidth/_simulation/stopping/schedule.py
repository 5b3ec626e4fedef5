"""A rule and the looks at which it is applied, for `sequential` and `Monitor` alike."""

import dataclasses

import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence
from halfwidth._inputs import checks
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._simulation import results
from halfwidth._simulation.stopping.anytime import AnytimeRule
from halfwidth._simulation.stopping.base import Goal, Rule
from halfwidth._simulation.stopping.bernstein import BernsteinRule
from halfwidth._simulation.stopping.guarded import GuardedRule
from halfwidth._simulation.stopping.looks import LONGEST_STEP, Looks
from halfwidth._simulation.stopping.normal import NormalRule
from halfwidth._simulation.stopping.quantities import Means, Quantity
from halfwidth._simulation.stopping.verdicts import Verdict, sequential_verdict, verdict_at

RULES = {rule.name: rule for rule in (GuardedRule(), NormalRule(), BernsteinRule(), AnytimeRule())}


def rule_named(method: str | None, has_bounds: bool) -> Rule:
    method = ("bernstein" if has_bounds else "guarded") if method is None else method
    checks.choice("method", method, RULES)
    rule = RULES[method]
    if has_bounds and not rule.needs_bounds:
        raise ValueError(f"bounds is for method='bernstein', not {rule.name!r}")
    if rule.needs_bounds and not has_bounds:
        raise ValueError(f"method={rule.name!r} needs bounds=(lowest, highest) on a draw")
    return rule


@dataclasses.dataclass(frozen=True)
class Schedule:
    rule: Rule
    looks: Looks
    level: Level

    @classmethod
    def checked(
        cls, rule: Rule, quantity: Quantity, level: Level, min_samples: int | None, budget: int
    ) -> "Schedule":
        if rule.needs_bounds and not isinstance(quantity, Means):
            raise ValueError(
                f"method={rule.name!r} bounds a mean; with statistic or an "
                "importance_model, leave out bounds"
            )
        if rule.holds_at_any_time:
            level.refuse_sup_t(f"holds at a single look, and {rule.name!r} at all of them")
        first = min(rule.first_look, budget)
        if min_samples is not None:
            first = checks.count("min_samples", min_samples, least=2, most=LONGEST_STEP)
        if first > budget:
            raise ValueError(f"min_samples must be at most max_samples, {budget:,}, got {first:,}")
        return cls(rule.from_look(first), Looks(first, budget, quantity.looks_per_doubling), level)

    def verdict(self, xp: Namespace, goal: Goal, evidence: Evidence) -> Verdict:
        return sequential_verdict(xp, self.rule, self.level, self.looks.first, goal, evidence)

    def is_spent(self, n: Array | np.integer) -> Array | np.bool_:
        return n >= np.asarray(self.looks.last, n.dtype)

    def estimate(
        self, xp: Namespace, goal: Goal, evidence: Evidence, n: Integers, done: Array | bool = True
    ) -> Estimate:
        """With flat components, after n draws of a run that may go on."""
        alpha = self.level.alpha(xp, evidence.covariance)
        verdict = verdict_at(xp, self.rule, self.looks.first, goal, evidence, alpha)
        going_on, unbounded = xp.logical_not(done), verdict.half_width == xp.inf
        # With no tolerance there is nothing to miss, once the interval has ends.
        missed = ~verdict.met & ((goal.atol + goal.rtol > 0) | unbounded)
        cases = [
            (goal.breached(evidence), Status.OUT_OF_BOUNDS),
            (going_on & ((n < self.looks.first) | unbounded), Status.TOO_EARLY),
            (going_on & missed, Status.UNFINISHED),
            (~(evidence.varied | self.rule.needs_bounds), Status.DEGENERATE),
            (missed & self.is_spent(xp.asarray(n)), Status.BUDGET_SPENT),
            (missed, Status.CUT_SHORT),
        ]
        reach = (verdict.half_width,) * 2
        return results.flat_estimate(xp, evidence, reach, cases, self.level, self.rule.name)
