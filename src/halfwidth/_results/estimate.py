"""The one result of every interval."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.types import Array, PyTree
from halfwidth._results.components import Layout
from halfwidth._results.exporting import exported
from halfwidth._results.summary import Tabular

_MOST_SHOWN = 4  # Components, in the line about a level.


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Tabular, kind="estimate"):
    """A value and its confidence interval. An immutable pytree.

    The first five fields and `status` have the structure of the quantity estimated.

    Attributes:
        value: the point estimate.
        standard_error: its estimated standard deviation.
        low, high: the interval. A one-sided interval has one infinite end.
        half_width: half of `high - low`; for a one-sided interval, the distance from `value`
            to its finite end.
        n: the number of draws or rows behind `value`.
        confidence: the nominal level.
        method: the name of the method that was used.
        status: a `Status` for each component.
        n_omitted: the rows that `nan_policy="omit"` dropped.
        names: a name for each component, where the data had column names.
        warm_up: the first rows of a series, or steps of each chain, that were dropped.
        n_unlabelled: under `by`, the rows that `nan_policy="omit"` dropped for a missing label.

    Under `by`, those six fields, `n`, `n_omitted` and `warm_up` are dicts by label.
    """

    value: PyTree
    standard_error: PyTree
    low: PyTree
    high: PyTree
    half_width: PyTree
    n: PyTree
    confidence: float = dataclasses.field(metadata=STATIC)
    method: str = dataclasses.field(metadata=STATIC)
    status: PyTree
    n_omitted: PyTree = 0
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    warm_up: PyTree = None
    n_unlabelled: int = dataclasses.field(default=0, metadata=STATIC)
    _by: tuple[str | None, ...] | None = dataclasses.field(
        default=None, repr=False, metadata=STATIC
    )
    # What a simulation needs to be resumed or plotted: a dict of arrays, stored with the rest.
    _run: PyTree = dataclasses.field(default=None, repr=False)
    _ess: PyTree = dataclasses.field(default=None, repr=False)
    _r_hat: PyTree = dataclasses.field(default=None, repr=False)
    _bias: PyTree = dataclasses.field(default=None, repr=False)
    _levels: PyTree = dataclasses.field(default=None, repr=False)

    _per_component = (
        "value",
        "standard_error",
        "low",
        "high",
        "half_width",
        "ess",
        "r_hat",
        "bias",
        "status",
    )
    _overall = ("confidence", "method", "n", "n_omitted", "warm_up")

    @property
    def ess(self) -> PyTree:
        """From `chain_interval`, the effective sample size of each component. Otherwise None."""
        return self._ess

    @property
    def r_hat(self) -> PyTree:
        """From `chain_interval`, each component's rank-normalised split R-hat. Otherwise None."""
        return self._r_hat

    @property
    def bias(self) -> PyTree:
        """From a `multilevel_model`, the bias's estimated size, which `half_width` includes."""
        return self._bias

    @property
    def levels(self) -> PyTree:
        """From a `multilevel_model`, "n", "mean" and "variance", with a row for each level.

        Above level 0 they describe fine - coarse. Under `jit`, unused levels have rows of zeros.
        """
        return self._levels

    def _notes(self) -> list[str]:
        if self.levels is None or np.ndim(self.n):
            return super()._notes()
        layout = Layout.of(self.value)
        means, variances = (layout.flatten(np, self.levels[name]) for name in ("mean", "variance"))

        def shown(row: Array) -> str:
            return " ".join(f"{x:.4g}" for x in row[:_MOST_SHOWN]) + " …" * (len(row) > _MOST_SHOWN)

        lines = [
            f"level {at}: n = {n:,}, mean = {shown(means[at])}, variance = {shown(variances[at])}"
            for at, n in enumerate(self.levels["n"].tolist())
            if n
        ]
        return lines + super()._notes()

    def _is_derivative(self) -> bool:
        # A count has no derivative, and JAX gives it zeros.
        counts = [np.asarray(count) for count in jax.tree.leaves(self.n)]
        is_of_jax = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self.value))
        return is_of_jax and all(count.dtype.kind == "V" or not count.any() for count in counts)
