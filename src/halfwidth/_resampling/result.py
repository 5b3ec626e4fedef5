"""The result of a bootstrap."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.tracing import namespace
from halfwidth._inputs import checks
from halfwidth._inputs.tables import as_floats
from halfwidth._resampling.intervals import endpoints
from halfwidth._resampling.intervals.endpoints import Endpoint, IntervalInputs
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, first_status, warn_about
from halfwidth._results.summary import Tabular


class MonteCarloError(NamedTuple):
    """How much each figure would vary with another key: its standard deviation."""

    standard_error: Any
    low: Any
    high: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(Tabular, kind="bootstrap"):
    """A statistic and its replicates. An immutable pytree.

    Attributes:
        value: the statistic on the data.
        replicates: the statistic on each resample, along a new axis 0.
        bias, mse: the mean, and the mean square, of the replicates' distance from the parameter
            under the data's own distribution.
        standard_error: the replicates' standard deviation.
        acceleration: BCa's acceleration, or None under a scheme that has none.
        n_undefined: how many replicates are NaN or infinite. Summaries use the others.
        status: a `Status` for each component.
        n: the number of rows, over all independent samples.
        n_omitted: the rows that `nan_policy="omit"` dropped.
        n_resamples: the number of replicates.
        scheme: the name of the resampling scheme.
        names: a name for each component, where the data had column names.
    """

    value: Any
    replicates: Any
    bias: Any
    standard_error: Any
    mse: Any
    acceleration: Any
    n_undefined: Any
    status: Any
    n: Any
    n_omitted: Any
    n_resamples: int = dataclasses.field(metadata=STATIC)
    scheme: str = dataclasses.field(metadata=STATIC)
    names: tuple[str, ...] | None = dataclasses.field(metadata=STATIC)
    # The independent units of the smallest sample, and where the acceleration was taken as 0.
    _units: Any = dataclasses.field(repr=False)
    _no_acceleration: Any = dataclasses.field(repr=False)
    # For the studentized interval: a standard error on the data, and one on each resample.
    _value_error: Any = dataclasses.field(repr=False)
    _errors: Any = dataclasses.field(repr=False)

    _per_component = ("value", "bias", "standard_error", "mse", "n_undefined", "status")
    _overall = ("scheme", "n_resamples", "n", "n_omitted")

    def interval(
        self,
        confidence: float = 0.95,
        *,
        method: str | None = None,
        alternative: str = "two-sided",
        simultaneous: str | None = None,
    ) -> Estimate:
        """A confidence interval from the replicates, without resampling again.

        Args:
            method: "bca", "percentile", "basic", "normal", "bc", "expanded" or "studentized".
                The default is "bca", or "percentile" under a scheme that has no acceleration.
            alternative: "less" gives an upper bound alone, and "greater" a lower one.
            simultaneous: "bonferroni" or "sup-t", to cover all components at once.
        """
        with np.errstate(all="ignore"):
            estimate = self._interval(confidence, method, alternative, simultaneous)
        if namespace(self) is np:
            warn_about(estimate.status)
        return estimate

    def monte_carlo_error(
        self,
        confidence: float = 0.95,
        *,
        method: str | None = None,
        alternative: str = "two-sided",
        simultaneous: str | None = None,
    ) -> MonteCarloError:
        """The error, due to the finite number of resamples, of `standard_error` and of `interval`.

        It takes the arguments of `interval`, and has fields `standard_error`, `low` and `high`.
        """
        with np.errstate(all="ignore"):
            inputs = self._interval_inputs()
            method = self._checked_method(method)
            _, low, high = _endpoints(inputs, confidence, method, alternative, simultaneous)
            of_spread = inputs.replicates.error_of_standard_deviation()
            errors = (of_spread, low.error(), high.error())
        return MonteCarloError(*map(Layout.of(self.value).unflatten, errors))

    def _interval(
        self, confidence: float, method: str | None, alternative: str, simultaneous: str | None
    ) -> Estimate:
        inputs, layout = self._interval_inputs(), Layout.of(self.value)
        xp, method = inputs.xp, self._checked_method(method)
        tail, low, high = _endpoints(inputs, confidence, method, alternative, simultaneous)
        own = layout.flatten(xp, self.status)
        count = (inputs.pivots if method == "studentized" else inputs.replicates).count
        outermost = xp.minimum(
            xp.minimum(low.level, 1 - low.level), xp.minimum(high.level, 1 - high.level)
        )
        status = first_status(
            xp,
            (own != 0, own),
            (count < inputs.replicates.count, Status.UNDEFINED_REPLICATES),
            ((count + 1) * xp.minimum(outermost, tail) < 1 - 1e-6, Status.TOO_FEW_RESAMPLES),
            (method in ("bc", "bca") and inputs.one_sided, Status.ONE_SIDED_REPLICATES),
            (
                method == "bca" and layout.flatten(xp, self._no_acceleration),
                Status.UNDEFINED_ACCELERATION,
            ),
        )
        ends = (xp.where(own == Status.NON_FINITE, xp.nan, end.value) for end in (low, high))
        lowest, highest = ends
        half_width = {
            "two-sided": (highest - lowest) / 2,
            "less": highest - inputs.value,
            "greater": inputs.value - lowest,
        }[alternative]
        return Estimate(
            value=self.value,
            standard_error=self.standard_error,
            low=layout.unflatten(lowest),
            high=layout.unflatten(highest),
            half_width=layout.unflatten(half_width),
            n=self.n,
            confidence=float(confidence),
            method=method if simultaneous is None else f"{method}, {simultaneous}",
            status=layout.unflatten_status(status),
            n_omitted=self.n_omitted,
            names=self.names,
        )

    def _checked_method(self, method: str | None) -> str:
        if method is None:
            return "percentile" if self.acceleration is None else "bca"
        method = method.lower() if isinstance(method, str) else method  # SciPy spells it "BCa".
        checks.choice("method", method, endpoints.METHODS)
        if method == "bca" and self.acceleration is None:
            raise ValueError(
                f"method 'bca' is undefined under the {self.scheme} scheme, which has no "
                "acceleration; use 'percentile', 'basic' or 'bc'"
            )
        if method == "studentized" and self._errors is None:
            raise ValueError("method 'studentized' needs bootstrap(..., studentize=True)")
        return method

    def _interval_inputs(self) -> IntervalInputs:
        xp, layout = namespace(self), Layout.of(self.value)

        def flat(tree: Any) -> Any:
            return None if tree is None else as_floats(layout.flatten(xp, tree), xp)

        def by_resample(tree: Any) -> Any:  # A result of `vmap` has its batch axes first.
            return flat(jax.tree.map(lambda x: xp.moveaxis(x, np.ndim(self.n), 0), tree))

        replicates = by_resample(self.replicates)
        replicates = Replicates(xp, xp.where(xp.isfinite(replicates), replicates, xp.nan))
        return IntervalInputs(
            xp,
            flat(self.value),
            replicates,
            xp.min(self._units) if np.ndim(self._units) else self._units,
            flat(self.acceleration),
            flat(self._value_error),
            by_resample(self._errors),
        )


def _endpoints(
    inputs: IntervalInputs,
    confidence: float,
    method: str,
    alternative: str,
    simultaneous: str | None,
) -> tuple[Any, Endpoint, Endpoint]:
    confidence = checks.fraction("confidence", confidence)
    checks.choice("alternative", alternative, checks.ALTERNATIVES)
    checks.choice("simultaneous", simultaneous, (None, "bonferroni", "sup-t"))
    tail = endpoints.tail_probability(inputs, method, confidence, alternative, simultaneous)
    endpoint, zeros = endpoints.METHODS[method], inputs.xp.zeros_like(inputs.value)
    unbounded = [Endpoint(zeros + sign * np.inf, 0.5, lambda: zeros) for sign in (-1, 1)]
    low = unbounded[0] if alternative == "less" else endpoint(inputs, tail)
    high = unbounded[1] if alternative == "greater" else endpoint(inputs, 1 - tail)
    return tail, low, high
