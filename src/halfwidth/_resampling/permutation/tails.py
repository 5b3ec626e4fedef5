"""From flat replicates to p-values, and to whether more replicates could change a decision."""

from typing import NamedTuple

import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric

# "auto" first looks at this many replicates. They also set the scale on which ties are judged.
FIRST_LOOK = 128


class Tails(NamedTuple):
    """How many replicates are at most the value, at least the value, and defined."""

    below: Array
    above: Array
    defined: Array

    @classmethod
    def of(cls, xp: Namespace, value: Array, replicates: Array) -> "Tails":
        cases = (replicates <= value, replicates >= value, ~xp.isnan(replicates))
        return cls(*(case.sum(axis=0) for case in cases))

    def extreme(self, xp: Namespace, alternative: str) -> tuple[Array, int]:
        """The count in the tail that decides, and the number of tails."""
        if alternative == "two-sided":
            return xp.minimum(self.below, self.above), 2
        return self.below if alternative == "less" else self.above, 1

    def pvalue(self, xp: Namespace, alternative: str, exact: bool) -> tuple[Array, Array]:
        """With its Monte Carlo error. Counting the observed arrangement in keeps the level."""
        count, sides = self.extreme(xp, alternative)
        total = (self.defined + (not exact)).astype(float)
        share = (count + (not exact)).astype(float) / total
        error = sides * xp.sqrt(share * (1 - share) / total)
        return xp.minimum(sides * share, 1), error * float(not exact)

    def settled(self, xp: Namespace, alternative: str, alpha: Numeric, risk: Numeric) -> Array:
        """Whether the exact p-value is known to lie on one side of `alpha`.

        The shares p with (n + 1) Binomial(count; n, p) above `risk` form an interval, which holds
        the true share at every n but with probability `risk` (Robbins, 1970).
        """
        count, sides = self.extreme(xp, alternative)
        count, n, level = count.astype(float), self.defined.astype(float), alpha / sides

        def against(part: Array, chance: Numeric) -> Array:
            return part * xp.log(xp.maximum(part, 1) / (n * chance))

        # Stirling's upper bound on the binomial, which float32 can hold for any n.
        variance = count * (n - count) / n
        peak = -xp.log(xp.where(variance > 0, 2 * np.pi * variance, 1)) / 2
        log_mass = peak - against(count, level) - against(n - count, 1 - level)
        return xp.log(n + 1) + log_mass <= xp.log(risk / sides)
