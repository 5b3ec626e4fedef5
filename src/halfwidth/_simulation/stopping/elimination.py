"""Kim and Nelson's rule for ruling systems out, with variances that are updated and guarded.

System i is ruled out once another's mean leads it by at least h² S² / (2 δ n) - δ / 2, where S² is
the variance of their differences. The tally has a column for each system, and then one for the
difference of each pair. Those are tallied directly, since with common random numbers their
variance would be lost in rounding if it were derived from covariances.
"""

import dataclasses
import functools

import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.tally import Tally
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.guarded import GuardedRule, variance_allowance
from halfwidth._simulation.stopping.looks import Looks

_GUARD = GuardedRule()


@functools.lru_cache(maxsize=2)
def _pairs(size: int) -> np.ndarray:
    return np.array(np.triu_indices(size, 1), np.int32)


@dataclasses.dataclass(frozen=True)
class Elimination:
    """For `size` systems. `rounding` is the relative precision of a draw."""

    size: int
    confidence: float
    lowest: bool
    looks: Looks
    rounding: float
    is_costly: bool

    @property
    def width(self) -> int:
        return self.size * (self.size + 1) // 2

    def rows(self, xp: Namespace, draws: Array) -> Array:
        """The columns of the tally, for the draws of any number of systems."""
        left, right = _pairs(draws.shape[1])
        # Indexing would give NumPy a transposed layout, which it sums slowly.
        gaps = draws.take(left, axis=1) - draws.take(right, axis=1)
        return xp.concatenate([draws, gaps], axis=1)

    def live_columns(self, xp: Namespace, is_contender: Array) -> Array:
        left, right = _pairs(len(is_contender))
        return xp.concatenate([is_contender, is_contender[left] & is_contender[right]])

    def survivors(
        self, xp: Namespace, tally: Tally, n: Numeric, is_contender: Array, indifference: Numeric
    ) -> Array:
        """The contenders that remain after a look at n draws. The tally may leave the rest out."""
        size, found = len(is_contender), tally.scaled_evidence(xp)
        left, right = _pairs(size)
        n = xp.asarray(n, found.value.dtype)

        # Two systems that differ by a constant still differ by rounding.
        extent = xp.maximum(xp.abs(found.least), xp.abs(found.most))[:size]
        noise = 4 * self.rounding * xp.concatenate([0 * extent, extent[left] + extent[right]])
        found = found._replace(n=n, varied=found.most - found.least > noise)
        first = max(self.looks.first, _GUARD.min_samples)
        given_up = _GUARD.gives_up(xp, found, first, Goal(0, 0, 0, 0, self.is_costly))
        is_known = (found.varied | given_up)[:size]
        is_trusted = xp.where(found.varied, _GUARD.trusts(xp, found), given_up)[size:]

        chance = 2 * (1 - self.confidence) / (self.size - 1)
        h_squared = (n - 1) * xp.expm1(-2 * float(np.log(chance)) / (n - 1))
        spread = (found.deviation(xp) / indifference) ** 2 * (1 + variance_allowance(xp, found))
        is_apart = xp.abs(found.value) / indifference >= (h_squared * spread / n - 1) / 2
        is_decided = self.live_columns(xp, is_contender) & is_apart
        is_decided = is_decided[size:] & is_trusted & is_known[left] & is_known[right]

        # One order for all pairs, with ties to the earlier system, so that the leader survives.
        score = found.value[:size] * (-1 if self.lowest else 1)
        number = np.arange(size)
        beats = (score > score[:, None]) | ((score == score[:, None]) & (number < number[:, None]))
        place = np.zeros((size, size), np.int32)
        place[left, right] = place[right, left] = np.arange(len(left))
        return is_contender & ~(beats & is_decided[place]).any(axis=1)
