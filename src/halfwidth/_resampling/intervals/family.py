"""One method's intervals at every level, and the p-value at which they leave out a null value."""

import dataclasses
import functools

import jax
import numpy as np

from halfwidth._arrays.types import Array, Numeric
from halfwidth._formulas.bisection import least_where
from halfwidth._formulas.normal import normal_cdf, normal_quantile
from halfwidth._inputs import checks
from halfwidth._resampling.intervals.endpoints import METHODS, Endpoint, IntervalInputs
from halfwidth._resampling.intervals.replicates import Replicates


@dataclasses.dataclass(frozen=True)
class IntervalFamily:
    """`alpha` is 1 - confidence: one number, or one for each component."""

    inputs: IntervalInputs
    method: str
    alternative: str
    simultaneous: str | None

    def __post_init__(self) -> None:
        checks.choice("alternative", self.alternative, checks.ALTERNATIVES)
        checks.choice("simultaneous", self.simultaneous, (None, "bonferroni", "sup-t"))

    @property
    def source(self) -> Replicates:
        """The distribution whose quantiles the method reads."""
        if self.method == "calibrated" and self.inputs.levels is not None:
            return self.inputs.levels
        return self.inputs.pivots if self.method == "studentized" else self.inputs.replicates

    def tail(self, alpha: Numeric) -> Numeric:
        """The probability beyond each finite endpoint of each component."""
        single = alpha / (2 if self.alternative == "two-sided" else 1)
        if self.simultaneous is None:
            return single
        union = single / self._components
        if self.simultaneous == "bonferroni":
            return union
        return self.inputs.xp.clip(self._extremes.quantile(alpha), union, single)

    def ends(self, alpha: Numeric) -> tuple[Endpoint, Endpoint]:
        inputs, tail, endpoint = self.inputs, self.tail(alpha), METHODS[self.method]
        # The two methods that resample a resample see the strata's shortfall, and undo it.
        if inputs.widening is not None and self.method not in ("studentized", "calibrated"):
            wider = normal_cdf(inputs.widening * normal_quantile(tail))
            tail = inputs.xp.where(inputs.widening == 1, tail, inputs.xp.maximum(wider, 1e-7))
        zeros = inputs.xp.zeros_like(inputs.value)
        unbounded = [Endpoint(zeros + sign * np.inf, 0.5, lambda: zeros) for sign in (-1, 1)]
        low = unbounded[0] if self.alternative == "less" else endpoint(inputs, tail)
        high = unbounded[1] if self.alternative == "greater" else endpoint(inputs, 1 - tail)
        return low, high

    def pvalue(self, null: Array) -> tuple[Array, Array]:
        """The least alpha whose interval leaves out `null`, and whether that is only a bound.

        The search stops at the smallest tail that the replicates can show.
        """
        xp, value = self.inputs.xp, self.inputs.value
        least_tail = 1 / (self.source.count + 1)
        if self.method == "normal":  # It reads no quantile; only 1 - tail has to stay below 1.
            least_tail = xp.full_like(value, 2 * np.finfo(value.dtype).eps)

        def leaves_out(alpha: Array) -> Array:
            low, high = self.ends(alpha)
            return (null < low.value) | (null > high.value)

        def rejects(log_alpha: Array) -> Array:
            alpha = xp.exp(log_alpha)
            return leaves_out(alpha) & (self.tail(alpha) >= least_tail)

        # This also fills every cache, which under tracing must not happen inside the loop.
        low, high = self.ends(xp.full_like(value, 0.5))
        start = xp.log(least_tail)
        pvalue = xp.exp(least_where(xp, rejects, start, xp.zeros_like(start))).astype(value.dtype)
        pvalue = xp.where(
            xp.isnan(low.value) | xp.isnan(high.value) | xp.isnan(null), xp.nan, pvalue
        )
        if xp is not np:  # Only a warning needs the second, and there is none to give.
            return jax.lax.stop_gradient(pvalue), xp.zeros(value.shape, bool)
        return pvalue, leaves_out(0.999 * pvalue)

    @functools.cached_property
    def _components(self) -> Array:
        """Those that have an interval, and so take a share of the error rate."""
        count = self.inputs.replicates.count
        return self.inputs.xp.maximum((count > 0).sum(), 1).astype(count.dtype)

    @functools.cached_property
    def _extremes(self) -> Replicates:
        """For each resample, the tail in which its most extreme component lies."""
        xp, replicates = self.inputs.xp, self.inputs.replicates
        if self.method == "normal":
            spread = replicates.standard_deviation[:, None]
            varies = (spread > 0) & xp.isfinite(spread)
            scores = (replicates.values - self.inputs.value[:, None]) / xp.where(varies, spread, 1)
            scores = xp.where(varies & xp.isfinite(scores), scores, 0)
            lower, upper = normal_cdf(scores.min(axis=0)), normal_cdf(-scores.max(axis=0))
        else:  # By ranks, which stay right for skewed components.
            lower, upper = self.source.least_tail_share()
        if self.method in ("normal", "basic", "studentized"):  # These reflect the replicates.
            lower, upper = upper, lower
        sides = {"two-sided": xp.minimum(lower, upper), "greater": lower, "less": upper}
        return Replicates(xp, sides[self.alternative][:, None])
