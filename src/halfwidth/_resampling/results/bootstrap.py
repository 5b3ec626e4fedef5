"""The result of a bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Namespace, PyTree
from halfwidth._formulas.simultaneous import holm
from halfwidth._inputs import checks
from halfwidth._resampling.intervals import reading
from halfwidth._resampling.intervals.family import IntervalFamily
from halfwidth._resampling.intervals.fields import BootstrapFields
from halfwidth._resampling.results.best import selection
from halfwidth._resampling.results.mapping import mapped_fields
from halfwidth._resampling.results.observed import warn_about_replicates
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.exporting import exported
from halfwidth._results.selection import Selection
from halfwidth._results.status import Status, first_status, warn_about


@exported
class MonteCarloError(NamedTuple):
    """How much each figure would vary with another key: its standard deviation."""

    standard_error: PyTree
    low: PyTree
    high: PyTree


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bootstrap(BootstrapFields, kind="bootstrap"):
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
            method: "bca", "expanded-bca", "percentile", "expanded", "basic", "normal", "bc",
                "studentized", "calibrated" or "wild". The default is the one that covers best for
                the statistic, the scheme and the number of rows: see docs/intervals.md.
            alternative: "less" gives an upper bound alone, and "greater" a lower one.
            simultaneous: "bonferroni" or "sup-t", to cover all components at once.
        """
        with np.errstate(all="ignore"):
            estimate = self._interval(confidence, method, alternative, simultaneous)
        if self._xp is np:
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
            method, simultaneous: as in `interval`. The latter adjusts for the many components,
                and may also be "holm", which rejects whatever "bonferroni" does, and often more.
        """
        if simultaneous == "holm":
            return self._by_holm(self.pvalue(null, alternative=alternative, method=method))
        with np.errstate(all="ignore"):
            family = self._family(method, alternative, simultaneous, namespace(self, null))
            pvalue, status = reading.pvalue(self, family, null)
        if family.inputs.xp is np:
            warn_about(status)
        return Layout.of(self.value).unflatten(pvalue)

    @own_settings()
    def map(self, function: Callable[[PyTree], PyTree], *, vectorized: bool = False) -> "Bootstrap":
        """The bootstrap of `function(value)`, from these replicates and without resampling again.

        `function` is called on the value and on each replicate, one at a time. If it is
        `vectorized`, it gets many at once along axis 0, and must keep that axis. The result keeps
        BCa if this one has it, but not the methods that need more than the replicates.

        >>> import halfwidth as hw
        >>> data = {"new": [3, 5, 7, 9], "old": [1, 2, 4, 5]}
        >>> boot = hw.bootstrap(jax.random.key(0), data, hw.stats.mean())
        >>> float(boot.map(lambda mean: mean["new"] / mean["old"]).value)
        2.0
        """
        result = Bootstrap(**mapped_fields(self, function, checks.flag("vectorized", vectorized)))
        if result._xp is np:
            warn_about_replicates(result)
        return result

    @own_settings()
    def best(self, confidence: float = 0.95, *, lowest: bool = False) -> Selection:
        """The components or groups among which the true best lies, with this confidence.

        >>> import halfwidth as hw
        >>> scores = {"a": [1, 2, 3, 2] * 9, "b": [6, 9, 7, 8] * 9, "c": [9, 6, 7, 7] * 9}
        >>> hw.bootstrap(jax.random.key(0), scores, hw.stats.mean()).best().contenders
        ('b', 'c')
        """
        if self._batch_axes:
            raise ValueError("best takes one Bootstrap, got a batch of them; call it inside vmap")
        with np.errstate(all="ignore"):
            estimate = self._interval(confidence, "expanded", "two-sided", None)
            found = selection(self._interval_inputs(), estimate, checks.flag("lowest", lowest))
        if self._xp is np:
            warn_about(found.status)
        return found

    def _by_holm(self, pvalues: PyTree) -> PyTree:
        xp, layout = namespace(pvalues), Layout.of(self.value)
        adjusted = holm(xp, alone := layout.flatten(xp, pvalues))
        if xp is np:  # One at its floor, times their number, may hide a clear effect.
            is_hidden = (alone <= 2.001 / (self.n_resamples + 1)) & (adjusted >= 0.05)
            warn_about(first_status(np, (is_hidden, Status.TOO_FEW_RESAMPLES)))
        return layout.unflatten(adjusted)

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
        inputs = self._interval_inputs(xp, simultaneous == "sup-t" or method == "studentized")
        return IntervalFamily(inputs, method, alternative, simultaneous)

    def _drawn_columns(self) -> dict[str, PyTree]:
        columns = {"values": self.replicates, "errors": self._errors, "levels": self._levels}
        return {name: column for name, column in columns.items() if column is not None}
