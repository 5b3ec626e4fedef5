"""A two-stage interval that holds for any draws whose kurtosis is at most a given bound.

After Hickernell, Jiang, Liu and Owen, "Guaranteed conservative fixed width confidence intervals
via Monte Carlo sampling" (2012). The error rate is split between two steps. By Cantelli's
inequality the pilot's deviation, inflated, is at least σ. Given that, the main run's error is
bounded by Chebyshev's inequality or by the Berry-Esseen theorem, whichever is tighter.
"""

import dataclasses
import math

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.bisection import least_count_where, least_where
from halfwidth._formulas.normal import normal_cdf
from halfwidth._formulas.tally import Evidence
from halfwidth._simulation.stopping.base import Goal, Plan
from halfwidth._simulation.stopping.guarded import GuardedRule, cautious_target

_INFLATION = 1.2


@dataclasses.dataclass(frozen=True)
class KurtosisPlan(Plan):
    pilot: int
    kurtosis: float
    inflation: float
    name = "kurtosis-bound"
    rule = GuardedRule()

    @classmethod
    def solved(cls, kurtosis: float, alpha: float, pilot: int | None) -> "KurtosisPlan":
        """Finds the pilot's size for an inflation of 1.2, or the inflation for a given pilot."""
        odds = _each_step(alpha) / (1 - _each_step(alpha))

        def shortfall(n: int) -> float:
            """The share by which the variance of n draws may fall short of σ²."""
            return math.sqrt((kurtosis - (n - 3) / (n - 1)) / (n * odds))

        def least_pilot(allowed: float) -> int:
            slope = odds * allowed**2
            middle = slope + kurtosis - 1
            root = math.sqrt(middle**2 - 4 * slope * (kurtosis - 3))
            return math.floor((middle + root) / (2 * slope)) + 1

        if pilot is None:
            pilot = least_pilot(1 - _INFLATION**-2)
        if shortfall(pilot) >= 1:
            raise ValueError(
                f"pilot must be at least {least_pilot(1):,} for kurtosis_max={kurtosis:g}, got "
                f"{pilot:,}; leave it out to have it chosen"
            )
        return cls(pilot, kurtosis, (1 - shortfall(pilot)) ** -0.5)

    def size(self, xp: Namespace, pilot: Evidence, alpha: Numeric, goal: Goal) -> Array:
        deviation = self.inflation * pilot.deviation(xp)

        def suffices(n: Array) -> Array:
            target = cautious_target(xp, self.rule, pilot, n, goal)
            # A little room, so that rounding cannot make the final width miss.
            return self._covers(xp, 0.9999 * target * xp.sqrt(n) / deviation, n, alpha)

        return least_count_where(xp, suffices, pilot.value.shape)

    def half_width(
        self, xp: Namespace, pilot: Evidence, main: Evidence, alpha: Numeric, goal: Goal
    ) -> Array:
        zero = xp.zeros_like(main.n)
        widest = zero + _each_step(alpha) ** -0.5
        errors = least_where(xp, lambda x: self._covers(xp, x, main.n, alpha), zero, widest)
        return errors * self.inflation * pilot.deviation(xp) / xp.sqrt(main.n)

    def is_refuted(self, pilot: Evidence, main: Evidence) -> Array:
        return (pilot.kurtosis > 2 * self.kurtosis) & (main.kurtosis > 2 * self.kurtosis)

    def _covers(self, xp: Namespace, errors: Array, n: Array, alpha: Numeric) -> Array:
        """Whether the mean of n draws is within so many standard errors often enough."""
        third = self.kurtosis**0.75  # Bounds E|Z|³.
        gap = xp.minimum(0.3328 * (third + 0.429), 18.1139 * third / (1 + errors**3)) / xp.sqrt(n)
        rate = _each_step(alpha)
        return (errors**2 * rate >= 1) | (normal_cdf(-errors) + gap <= rate / 2)


def _each_step(alpha: Numeric) -> float:
    return 1 - math.sqrt(1 - float(alpha))
