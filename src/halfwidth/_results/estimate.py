"""The one result of every interval."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.types import PyTree
from halfwidth._results.exporting import exported
from halfwidth._results.summary import Tabular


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

    _per_component = (
        "value",
        "standard_error",
        "low",
        "high",
        "half_width",
        "ess",
        "r_hat",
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

    def _is_derivative(self) -> bool:
        # A count has no derivative, and JAX gives it zeros.
        counts = [np.asarray(count) for count in jax.tree.leaves(self.n)]
        is_of_jax = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self.value))
        return is_of_jax and all(count.dtype.kind == "V" or not count.any() for count in counts)
