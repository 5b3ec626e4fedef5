"""The mean of an output, less its regression on controls whose means are known."""

import collections
import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._inputs import frames, samples, tables
from halfwidth._inputs.tables import Table
from halfwidth._results.labels import is_only_numbered
from halfwidth._statistics.base import Statistic, as_matrix, column_count, require_column_order
from halfwidth._statistics.means import Features, Form, MeanFunction, row_layout
from halfwidth._statistics.residuals import ResidualFeatures


def controlled_mean(known: PyTree) -> Statistic:
    """The mean of y with control variates: ȳ - β (c̄ - known), with β by least squares.

    The data, or a model's draw, are `(y, controls)`, or one table whose first column is y. In the
    first form y may have several components. A constant or repeated control is passed over.

    Args:
        known: the true mean of each control: a number, a sequence in the controls' order, or a
            dict by column name. With a dict, every other column of a table is an output.

    >>> float(controlled_mean(2.5)([3, 5, 7], [1, 2, 3]))
    6.0
    """
    if has_tracers(known):
        raise TypeError(
            "known must be concrete; under jit, subtract it from the controls and pass zeros"
        )
    if frames.is_frame(known):
        known = samples.as_arrays(known)
    elif hasattr(known, "iloc") and not is_only_numbered(known):
        known = dict(known)
    names = tuple(known) if isinstance(known, Mapping) else None
    parts = known if isinstance(known, list | tuple) else [known]
    arrays = [np.ravel(part) for part in (parts if names is None else known.values())]
    if not all(array.dtype.kind in "biuf" and np.isfinite(array).all() for array in arrays):
        raise ValueError(f"known must be a finite number for each control, got {known!r}")
    means = tuple(float(mean) for array in arrays for mean in array)
    if not means:
        raise ValueError("known must hold the mean of at least one control")
    return ControlledMean(means, names)


@dataclasses.dataclass(frozen=True)
class ControlledMean(MeanFunction):
    """Its columns are the controls, then the outputs."""

    known: tuple[float, ...]
    control_names: tuple[Hashable, ...] | None

    def form(self, data: tuple[Table, ...]) -> Form:
        outputs, controls = self._split(data)
        layout, count = row_layout(outputs), len(self.known)
        if column_count(controls) != count:
            raise ValueError(
                f"known must hold a mean for each of the {column_count(controls)} control(s), "
                f"got {count}; the data are (y, controls), or a table whose first column is y"
            )
        width = count + layout.size
        pairs = [(i, j) for i in range(count) for j in range(i, width)]
        return Form(layout, width, (*pairs, *((i, i) for i in range(count, width))))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        outputs, controls = self._split(data)
        return xp.concatenate([as_matrix(xp, controls), form.layout.flatten(xp, outputs)], axis=1)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        eps = float(np.finfo(means.dtype).eps)
        return self.adjusted(xp, means, self.slopes(xp, self.system(form, covariances), eps))

    def bind_to_draws(self, data: tuple[Table, ...]) -> Features:
        return ResidualFeatures(self, self.form(data))

    def system(self, form: Form, covariances: Array) -> Array:
        """The covariance of each control, in a row, with every column."""
        places = np.zeros((form.width, form.width), np.int32)
        places[tuple(np.transpose(form.pairs))] = range(len(form.pairs))
        return covariances[..., np.maximum(places, places.T)[: len(self.known)]]

    def slopes(self, xp: Namespace, system: Array, eps: Numeric) -> Array:
        """β, a row for each control. It is 0 where a control adds only rounding to those before."""
        count = len(self.known)
        least_pivots = xp.maximum(
            xp.maximum(128 * eps, 1e-10) * xp.diagonal(system, 0, -2, -1),
            (4 * eps * xp.asarray(self.known, system.dtype)) ** 2,
        )
        for control in range(count):
            pivot = system[..., control, control : control + 1]
            usable = pivot > least_pivots[..., control : control + 1]
            row = xp.where(usable, system[..., control, :] / xp.where(usable, pivot, 1), 0)
            others = system - system[..., control : control + 1] * row[..., None, :]
            own = np.arange(count).reshape((1,) * (system.ndim - 2) + (-1, 1)) == control
            system = xp.where(own, row[..., None, :], others)
        return system[..., count:]

    def adjusted(self, xp: Namespace, means: Array, slopes: Array) -> Array:
        count = len(self.known)
        known = xp.broadcast_to(xp.asarray(self.known, means.dtype), means[..., :count].shape)
        return means[..., count:] - ((means[..., :count] - known)[..., None] * slopes).sum(axis=-2)

    def _split(self, data: tuple[Table, ...]) -> tuple[Table, tuple[Table, ...]]:
        """The outputs, and the controls in the order of `known`."""
        if self.control_names is not None:
            return self._split_by_name(data, self.control_names)
        require_column_order("controlled_mean() without a dict of known means", data[1:] or data)
        if len(data) > 1:
            return data[0], data[1:]
        first, *rest = tables.arrays_of(data)
        if first.ndim == 1:
            return first, tuple(rest)
        columns = first.reshape(len(first), column_count((first,)))
        return columns[:, 0], (columns[:, 1:], *rest)

    def _split_by_name(
        self, data: tuple[Table, ...], names: tuple[Hashable, ...]
    ) -> tuple[Table, tuple[Table, ...]]:
        columns = data[-1] if len(data) <= 2 and isinstance(data[-1], Mapping) else {}
        others = [name for name in columns if name not in names]
        if any(name not in columns for name in names) or bool(others) != (len(data) == 1):
            raise ValueError(
                f"known names the controls {list(names)}, so the data must be a table of those and "
                f"y, or (y, table of those); got the columns {list(columns)}"
            )
        controls = tuple(columns[name] for name in names)
        if len(data) == 2:
            return data[0], controls
        if len(others) == 1:
            return columns[others[0]], controls
        return collections.OrderedDict((name, columns[name]) for name in others), controls
