"""From flat replicates to p-values, and to whether more replicates could change a decision."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace, Numeric

# "auto" first looks at this many replicates. They also set the scale on which ties are judged.
FIRST_LOOK = 128


class Rounding(NamedTuple):
    """How far apart two values of a statistic may be that would be equal in exact arithmetic.

    Attributes:
        eps: the precision of the data or of the statistic, whichever is coarser.
        growth: the error of a sum of the data, in units of `eps` times the sum's null spread.
    """

    eps: float
    growth: Numeric

    @classmethod
    def of(cls, xp: Namespace, arrays: Sequence[Array], dtype: np.dtype) -> "Rounding":
        """For a statistic of this type, of these arrays of numbers."""
        types = [dtype, *(array.dtype for array in arrays)]
        narrow = any(jnp.issubdtype(t, np.floating) and t.itemsize < 8 for t in types)
        growth = xp.stack([xp.ones(()), *(_growth(xp, array) for array in arrays)]).max()
        return cls(float(np.finfo(np.float32 if narrow else np.float64).eps), growth)

    def with_ties(self, xp: Namespace, value: Array, replicates: Array, exact: bool) -> Array:
        """The replicates, with those within rounding of the value made equal to it."""
        distance = xp.abs(replicates - value)
        some = distance[:: max(1, len(distance) // FIRST_LOOK) if exact else 1][:FIRST_LOOK]
        spread = xp.sort(xp.where(xp.isfinite(some), some, 0), axis=0)[9 * len(some) // 10]
        slack = (100 if self.eps < 1e-10 else 4) * self.eps * xp.abs(value)
        slack += xp.minimum(8 * self.eps * self.growth, 1e-3) * spread
        tied = xp.isfinite(value) & (distance <= slack)
        if exact:
            tied |= xp.arange(len(replicates))[:, None] == 0
        return xp.where(tied, value, replicates)


def _growth(xp: Namespace, array: Array) -> Array:
    """Large for many rows, and for a column that lies far from zero compared with its spread."""
    first = xp.asarray(array[:4096]).astype(float)
    finite = xp.where(xp.isfinite(first), first, 0)
    size = abs(finite).max(axis=0, keepdims=True)
    spread = (finite / xp.where(size > 0, size, 1)).std(axis=0)
    return math.sqrt(len(array)) / xp.where(spread > 0, spread, 1).min()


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


def next_look(xp: Namespace, count: Integers, most: int) -> Integers:
    return xp.minimum(xp.maximum(2 * count, FIRST_LOOK), most)
