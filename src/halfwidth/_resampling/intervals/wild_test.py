"""The wild bootstrap's test of each component, at any null and any level."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._resampling.intervals.wild_inversion import (
    farthest,
    greatest_accepted,
    reaches,
    slack,
)
from halfwidth._resampling.kernels.regression.curves import Curves


@dataclasses.dataclass(frozen=True)
class RobustTest:
    """Arrays run over components. A two-sided test compares the sizes of the t statistics.

    Attributes:
        error: the robust standard error; 0 if the data show no variation.
        own: 1 if the data count as a further replicate, and 0 if they are among them.
        family: the number of tests that share the error rate.
    """

    xp: Namespace
    value: Array
    error: Array
    curves: Curves
    own: Array
    alternative: str
    family: int

    def pvalue(self, null: Array) -> Array:
        xp, far = self.xp, farthest(self.value.dtype)
        two_sided, is_less = self.alternative == "two-sided", self.alternative == "less"
        distance = null - self.value if is_less else self.value - null
        t = xp.clip(distance / self.error, -far, far)
        # Ties within rounding count as extreme.
        leeway = xp.where(abs(t) < far, 2 * self._rounding(t), 0)
        t = xp.sign(t) * xp.maximum(abs(t) - leeway, 0) if two_sided else t - leeway
        curves = self.curves.mirrored() if is_less else self.curves
        count = reaches(xp, curves, t[:, None], two_sided).sum(axis=1)
        is_outside = (xp.abs(distance) if two_sided else distance) > 0
        count = xp.where(self.error > 0, count, xp.where(is_outside, 0, self._replicates))
        share = xp.maximum(count + self.own, 1) / (self._replicates + self.own)
        return xp.where(xp.isnan(distance), xp.nan, xp.minimum(self.family * share, 1))

    def needed(self, alpha: float) -> Array:
        """The least number of extreme replicates at which the p-value exceeds `alpha`."""

        def least(own: int) -> int:
            return int(alpha / self.family * (self._replicates + own) * (1 + 1e-12)) + 1 - own

        return self.xp.where(self.own > 0, least(1), least(0))

    def ends(self, needed: Array) -> tuple[Array, Array, Array]:
        """The least and the greatest null accepted, and whether any between them is rejected."""
        xp = self.xp
        sides = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}[self.alternative]
        curves = self.curves if xp is np else jax.lax.stop_gradient(self.curves)
        varies = self.error > 0
        parts = [curves if side == 1 else curves.mirrored() for side in sides]
        t, has_gaps = greatest_accepted(xp, parts, xp.where(varies, needed, 0))
        reach = xp.where(varies, self.error * (t + self._rounding(t)), 0)
        low = self.value - (reach[0] if 1 in sides else xp.inf)
        high = self.value + (reach[-1] if -1 in sides else xp.inf)
        return low, high, xp.any(has_gaps, axis=0)

    def errors_of_ends(self, alpha: float) -> tuple[Array, Array]:
        """Their Monte Carlo standard deviations, from the ends two such deviations either way."""
        xp, needed = self.xp, self.needed(alpha)
        deviation = xp.sqrt(xp.maximum(needed * (1 - alpha / self.family), 1))
        step = xp.ceil(2 * deviation).astype(needed.dtype)
        fewer, more = xp.maximum(needed - step, 1), needed + step
        pairs = zip(self.ends(fewer)[:2], self.ends(more)[:2], strict=True)
        low, high = (
            xp.where(outer == inner, 0, abs(outer - inner) * deviation / (more - fewer))
            for outer, inner in pairs
        )
        return low, high

    @property
    def _replicates(self) -> int:
        return self.curves.shift.shape[1]

    def _rounding(self, t: Array) -> Array:
        """How far rounding may have moved t, that of a large value included."""
        return slack(t) + np.finfo(t.dtype).eps * abs(self.value) / self.error
