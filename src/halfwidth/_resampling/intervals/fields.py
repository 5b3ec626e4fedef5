"""The fields of a `Bootstrap`, and how the interval methods read them."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.tracing import is_traced, namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.outputs import Labels
from halfwidth._inputs.tables import as_floats
from halfwidth._resampling.effective_units import FEWEST_UNITS
from halfwidth._resampling.intervals import endpoints
from halfwidth._resampling.intervals.endpoints import IntervalInputs
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._results.components import Layout
from halfwidth._results.summary import Tabular


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BootstrapFields(Tabular):
    """`Bootstrap` describes the public ones."""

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
    # Each component's units in its smallest sample, and where the acceleration was taken as 0.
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
    # How many equal units carry each component's variance, and whether they are too few.
    _carriers: PyTree = dataclasses.field(default=None, repr=False)
    _few_vary: PyTree = dataclasses.field(default=None, repr=False)
    # Under small strata or blocks, the factor by which the replicates' spread falls short.
    _widening: PyTree = dataclasses.field(default=None, repr=False)
    # For `map`: each sample's leave-out values, or those of each group that is resampled alone.
    _left_out: PyTree = dataclasses.field(default=None, repr=False)
    # For `map`, which gives a function the series and frames that the statistic returned.
    _labels: Labels | None = dataclasses.field(default=None, repr=False, metadata=STATIC)
    _default_method: str | None = dataclasses.field(default=None, repr=False, metadata=STATIC)
    n_unlabelled: int = dataclasses.field(default=0, metadata=STATIC)
    _by: tuple[str | None, ...] | None = dataclasses.field(
        default=None, repr=False, metadata=STATIC
    )

    def _checked_method(self, method: str | None) -> str:
        if method is None and self._levels is not None:
            return "calibrated"
        if method is None:
            method = self._default_method or "bca"
            return "percentile" if "bca" in method and self.acceleration is None else method
        method = method.lower() if isinstance(method, str) else method  # SciPy spells it "BCa".
        checks.choice("method", method, endpoints.METHODS)
        if method.endswith("bca") and self.acceleration is None:
            raise ValueError(
                f"method {method!r} is undefined for this result of the {self.scheme} scheme, "
                "which has no acceleration; use 'percentile', 'basic' or 'bc'"
            )
        if method == "studentized" and self._errors is None:
            raise ValueError("method 'studentized' needs bootstrap(..., studentize=True)")
        if method == "calibrated" and self._levels is None:
            raise ValueError("method 'calibrated' needs bootstrap(..., calibrate=True)")
        return method

    @property
    def _xp(self) -> Namespace:
        return namespace(self) if is_traced() else np  # Searching many groups takes a while.

    @property
    def _batch_axes(self) -> int:
        """A result of `vmap` has these first."""
        return np.ndim(jax.tree.leaves(self.n)[0])

    def _interval_inputs(
        self, xp: Namespace | None = None, in_order: bool = True
    ) -> IntervalInputs:
        """Unless the replicates are needed `in_order`, those of many groups take less memory."""
        xp, layout, axis = xp or self._xp, Layout.of(self.value), self._batch_axes

        def flat(tree: PyTree) -> Array:
            return as_floats(layout.flatten(xp, tree), xp)

        def by_resample(tree: PyTree) -> Array:
            return flat(jax.tree.map(lambda x: xp.moveaxis(x, axis, 0), tree) if axis else tree)

        is_copy = len(layout.shapes) > 1  # Joining several leaves makes one.
        units = (
            jax.tree.map(lambda x: xp.min(x, tuple(range(axis))), self._units)
            if axis
            else self._units
        )
        return IntervalInputs(
            xp,
            flat(self.value),
            Replicates(xp, by_resample(self.replicates), is_copy and not in_order),
            as_floats(layout.broadcast(xp, units), xp),
            None if self.acceleration is None else flat(self.acceleration),
            None if self._value_error is None else flat(self._value_error),
            None if self._errors is None else by_resample(self._errors),
            None if self._levels is None else Replicates(xp, by_resample(self._levels)),
            self._effective_units is not None and flat(self._effective_units) < FEWEST_UNITS,
            np.inf if self._carriers is None else flat(self._carriers),
            None if self._widening is None else flat(self._widening),
        )
