"""The result of a bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.outputs import Labels
from halfwidth._inputs.tables import as_floats
from halfwidth._resampling.intervals import endpoints, reading
from halfwidth._resampling.intervals.endpoints import IntervalInputs
from halfwidth._resampling.intervals.family import IntervalFamily
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._resampling.narrowness import FEWEST_UNITS
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.exporting import exported
from halfwidth._results.status import warn_about
from halfwidth._results.summary import Tabular


class MonteCarloError(NamedTuple):
    """How much each figure would vary with another key: its standard deviation."""

    standard_error: PyTree
    low: PyTree
    high: PyTree


@exported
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
        n_undefined: how many replicates are NaN. Summaries use the others, infinite ones too.
        status: a `Status` for each component.
        n: the number of rows, over all independent samples.
        n_omitted: the rows that `nan_policy="omit"` dropped.
        n_resamples: the number of replicates.
        scheme: the name of the resampling scheme.
        names: a name for each component, where the data had column names.
        n_unlabelled: under `by`, the rows that `nan_policy="omit"` dropped for a missing label.

    Under `by`, the fields from `value` to `n_omitted` are dicts by label.
    """

    value: PyTree
    replicates: PyTree
    bias: PyTree
    standard_error: PyTree
    mse: PyTree
    acceleration: PyTree
    n_undefined: PyTree
    status: PyTree
    n: PyTree
    n_omitted: PyTree
    n_resamples: int = dataclasses.field(metadata=STATIC)
    scheme: str = dataclasses.field(metadata=STATIC)
    names: tuple[str, ...] | None = dataclasses.field(metadata=STATIC)
    # The independent units of the smallest sample, and where the acceleration was taken as 0.
    _units: PyTree = dataclasses.field(repr=False)
    _no_acceleration: PyTree = dataclasses.field(repr=False)
    # For the studentized interval: a standard error on the data, and one on each resample.
    _value_error: PyTree = dataclasses.field(repr=False)
    _errors: PyTree = dataclasses.field(repr=False)
    # For the calibrated interval: a level for each resample, and the resamples drawn from each.
    _levels: PyTree = dataclasses.field(default=None, repr=False)
    _inner_resamples: int = dataclasses.field(default=0, repr=False, metadata=STATIC)
    # How many equal, independent units the clusters or blocks are worth.
    _effective_units: PyTree = dataclasses.field(default=None, repr=False)
    # For `map`: each sample's leave-out values, or those of each group that is resampled alone.
    _left_out: PyTree = dataclasses.field(default=None, repr=False)
    # For `map`, which gives a function the series and frames that the statistic returned.
    _labels: Labels | None = dataclasses.field(default=None, repr=False, metadata=STATIC)
    _default_method: str | None = dataclasses.field(default=None, repr=False, metadata=STATIC)
    n_unlabelled: int = dataclasses.field(default=0, metadata=STATIC)
    _by: tuple[str | None, ...] | None = dataclasses.field(
        default=None, repr=False, metadata=STATIC
    )

    _per_component = ("value", "bias", "standard_error", "mse", "n_undefined", "status")
    _overall = ("scheme", "n_resamples", "n", "n_omitted")

    @own_settings()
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
            method: "bca", "percentile", "basic", "normal", "bc", "expanded", "studentized",
                "calibrated" or "wild". The last two are the default where they can be had;
                otherwise it is "bca", or "percentile" under a scheme that has no acceleration, or
                "expanded" for independent samples that are each clustered.
            alternative: "less" gives an upper bound alone, and "greater" a lower one.
            simultaneous: "bonferroni" or "sup-t", to cover all components at once.
        """
        with np.errstate(all="ignore"):
            estimate = self._interval(confidence, method, alternative, simultaneous)
        if namespace(self) is np:
            warn_about(estimate.status)
        return estimate

    @own_settings()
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
            family = self._family(method, alternative, simultaneous)
            low, high = family.ends(1 - checks.fraction("confidence", confidence))
            of_spread = family.inputs.replicates.error_of_standard_deviation()
            errors = (of_spread, low.error(), high.error())
        return MonteCarloError(*map(Layout.of(self.value).unflatten, errors))

    @own_settings()
    def pvalue(
        self,
        null: PyTree = 0.0,
        *,
        alternative: str = "two-sided",
        method: str | None = None,
        simultaneous: str | None = None,
    ) -> PyTree:
        """For each component, the least α at which `interval(1 - α)` leaves out `null`.

        It is never 0: with B resamples it stops at 1 / (B + 1) for each tail.

        Args:
            null: one number, or one for each component in the structure of `value`. A dict or a
                pandas object is matched by label.
            alternative: "less" tests whether the truth is below `null`, "greater" above it.
            method, simultaneous: as in `interval`. The latter adjusts for the many components.
        """
        with np.errstate(all="ignore"):
            family = self._family(method, alternative, simultaneous, namespace(self, null))
            pvalue, status = reading.pvalue(self, family, null)
        if family.inputs.xp is np:
            warn_about(status)
        return Layout.of(self.value).unflatten(pvalue)

    @own_settings()
    def map(self, function: Callable[[PyTree], PyTree]) -> "Bootstrap":
        """The bootstrap of `function(value)`, from these replicates and without resampling again.

        `function` is called on the value and on each replicate, one at a time. The result keeps
        BCa if this one has it, but not the methods that need more than the replicates.

        >>> import halfwidth as hw
        >>> data = {"new": [3, 5, 7, 9], "old": [1, 2, 4, 5]}
        >>> boot = hw.bootstrap(jax.random.key(0), data, hw.stats.mean())
        >>> float(boot.map(lambda mean: mean["new"] / mean["old"]).value)
        2.0
        """
        from halfwidth._resampling.mapping import mapped

        return mapped(self, function)

    def _interval(
        self, confidence: float, method: str | None, alternative: str, simultaneous: str | None
    ) -> Estimate:
        return reading.estimate(self, self._family(method, alternative, simultaneous), confidence)

    def _family(
        self,
        method: str | None,
        alternative: str,
        simultaneous: str | None,
        xp: Namespace | None = None,
    ) -> IntervalFamily:
        method = self._checked_method(method)
        return IntervalFamily(self._interval_inputs(xp), method, alternative, simultaneous)

    def _checked_method(self, method: str | None) -> str:
        if method is None and self._levels is not None:
            return "calibrated"
        if method is None:
            return self._default_method or ("percentile" if self.acceleration is None else "bca")
        method = method.lower() if isinstance(method, str) else method  # SciPy spells it "BCa".
        checks.choice("method", method, endpoints.METHODS)
        if method == "bca" and self.acceleration is None:
            raise ValueError(
                f"method 'bca' is undefined for this result of the {self.scheme} scheme, which "
                "has no acceleration; use 'percentile', 'basic' or 'bc'"
            )
        if method == "studentized" and self._errors is None:
            raise ValueError("method 'studentized' needs bootstrap(..., studentize=True)")
        if method == "calibrated" and self._levels is None:
            raise ValueError("method 'calibrated' needs bootstrap(..., calibrate=True)")
        return method

    def _further(self) -> tuple[PyTree, ...]:
        """What is kept of each resample beyond its components and their standard errors."""
        return () if self._levels is None else (self._levels,)

    @property
    def _batch_axes(self) -> int:
        """A result of `vmap` has these first."""
        return np.ndim(jax.tree.leaves(self.n)[0])

    def _interval_inputs(self, xp: Namespace | None = None) -> IntervalInputs:
        xp, layout, axis = xp or namespace(self), Layout.of(self.value), self._batch_axes

        def flat(tree: PyTree) -> Array:
            return as_floats(layout.flatten(xp, tree), xp)

        def by_resample(tree: PyTree) -> Array:
            return flat(jax.tree.map(lambda x: xp.moveaxis(x, axis, 0), tree) if axis else tree)

        return IntervalInputs(
            xp,
            flat(self.value),
            Replicates(xp, by_resample(self.replicates)),
            as_floats(layout.broadcast(xp, jax.tree.map(xp.min, self._units)), xp),
            None if self.acceleration is None else flat(self.acceleration),
            None if self._value_error is None else flat(self._value_error),
            None if self._errors is None else by_resample(self._errors),
            None if self._levels is None else Replicates(xp, by_resample(self._levels)),
            self._effective_units is not None and flat(self._effective_units) < FEWEST_UNITS,
        )
