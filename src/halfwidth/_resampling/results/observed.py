"""From a replicator's columns to the fields of a `Bootstrap`."""

import dataclasses

import numpy as np
from numpy.typing import DTypeLike

from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._resampling.core import Columns, Description, Point
from halfwidth._resampling.influence import InfluenceSums, KeptLeftOut
from halfwidth._resampling.intervals.fields import BootstrapFields
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status, warn_about

_FEW_ROUNDINGS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observed:
    """All of a result that does not depend on the resamples. Arrays run over components.

    Attributes:
        units: the independent units of the smallest sample; for a map, those of each component.
        is_usable: False if traced data hold values that a concrete call would refuse.
        doubt: a status for components against which the replicates show nothing.
        widening: the factor by which small strata or blocks leave the replicates' spread short.
        has_lone_strata: whether many strata have one row, whose variance is not seen at all.
        left_out: what `Bootstrap.map` needs for BCa, if there are several components.
    """

    xp: Namespace
    point: Point
    description: Description
    units: PyTree
    influence: InfluenceSums | None = None
    is_usable: Array | bool = True
    doubt: Numeric = Status.OK
    left_out: tuple[KeptLeftOut, ...] | None = None
    effective_units: Numeric | None = None
    widening: Array | None = None
    has_lone_strata: Array | bool = False
    inner_resamples: int = 0
    default_method: str | None = None

    def fields(self, columns: Columns, ending: Status | Array = Status.OK) -> dict[str, PyTree]:
        xp, point, layout = self.xp, self.point, self.point.layout
        dtype = np.float64 if xp is np else columns["values"].dtype

        def checked(array: Array) -> Array:
            array = xp.asarray(array, dtype)
            return array if self.is_usable is True else xp.where(self.is_usable, array, xp.nan)

        def shaped(array: Array | None) -> PyTree:
            return None if array is None else layout.unflatten(xp.array(checked(array)))

        value, parameter = checked(point.value), checked(point.parameter)
        values = checked(columns["values"])
        # Each component's replicates lie together, which is how every summary reads them.
        values = self._with_exact_ties(np.array(values, order="F") if xp is np else values, value)
        replicates = Replicates(xp, values)
        spread, undefined = replicates.standard_deviation, replicates.n_undefined
        status = first_status(
            xp,
            (ending == Status.TOO_FEW_ROWS, ending),
            (~xp.isfinite(value), Status.NON_FINITE),
            (undefined > 0, Status.UNDEFINED_REPLICATES),
            (len(values) < 2, Status.TOO_FEW_RESAMPLES),
            (spread == 0, Status.DEGENERATE),
            (ending != Status.OK, ending),
            (True, self.doubt),
        )
        acceleration, no_acceleration = self._acceleration(dtype)
        mse, influence = replicates.moment(parameter, 2), self.influence
        error, units = spread if point.error is None else point.error, self.effective_units
        if self.widening is not None:
            mse, spread = mse + (self.widening**2 - 1) * spread**2, self.widening * spread
        return {
            "value": shaped(value),
            "replicates": layout.unflatten(values),
            "bias": layout.unflatten(replicates.moment(parameter, 1)),
            "standard_error": layout.unflatten(spread),
            "mse": layout.unflatten(mse),
            "acceleration": acceleration,
            "n_undefined": layout.unflatten(undefined),
            "status": layout.unflatten_status(status),
            "n": self.description.n,
            "n_omitted": self.description.n_omitted,
            "n_resamples": len(values),
            "scheme": self.description.scheme,
            "names": self.description.component_names(point),
            "_units": self.units,
            "_left_out": self.left_out,
            "_no_acceleration": no_acceleration,
            "_value_error": shaped(error if "errors" in columns else None),
            "_errors": shaped(columns.get("errors")),
            "_levels": shaped(columns.get("levels")),
            "_inner_resamples": self.inner_resamples,
            "_default_method": self.default_method,
            "_carriers": influence and layout.unflatten(influence.carriers(xp)),
            "_few_vary": influence
            and layout.unflatten(influence.are_few(xp) | self.has_lone_strata),
            "_widening": shaped(self.widening),
            "_labels": point.labels,
            "_effective_units": None
            if units is None
            else layout.unflatten(xp.full_like(value, units)),
        }

    def _with_exact_ties(self, values: Array, value: Array) -> Array:
        """A replicate that differs from the value, or from 0, by rounding alone is a tie.

        On the host, `values` may be changed in place.
        """
        xp, eps = self.xp, self.point.eps
        distance = abs(values - value)
        first = xp.asarray(distance)[:64]
        typical = xp.where(xp.isfinite(first), first, 0)
        typical = xp.sort(typical, axis=0)[len(typical) // 2]
        rounding = (16 if eps < 1e-10 else 2) * eps * (abs(value) + 64 * typical)
        # Only where the replicates are discrete: a p-value's may well be tiny and not 0.
        size = abs(values)
        is_tiny = size <= rounding
        if xp is not np or is_tiny.any():
            crowded = (~is_tiny & (size <= 256 * rounding)).any(axis=0)
            # Rounding errors recur. The resamples that miss a huge outlier are tiny and all differ.
            tiny = xp.sort(xp.where(is_tiny, values, xp.nan), axis=0)
            kinds = (tiny[1:] > tiny[:-1]).sum(axis=0)
            crowded |= kinds > xp.maximum(_FEW_ROUNDINGS, is_tiny.sum(axis=0) // 2)
            values = xp.where(is_tiny & ~crowded & xp.isfinite(value), 0, values)
        is_tie = distance <= xp.where(xp.isfinite(value), rounding, -1)
        if not isinstance(values, np.ndarray):
            return xp.where(is_tie, value, values)
        np.copyto(values, value, where=is_tie)
        return values

    def _acceleration(self, dtype: DTypeLike) -> tuple[PyTree, PyTree]:
        if self.influence is None:
            return None, None
        xp, layout = self.xp, self.point.layout
        squares, cubes = (
            xp.asarray(x, dtype) for x in (self.influence.squares, self.influence.cubes)
        )
        defined = (squares > 0) & xp.isfinite(squares) & xp.isfinite(cubes)
        squares = xp.where(defined, squares, 1)
        acceleration = xp.where(defined, cubes, 0) / squares / (6 * xp.sqrt(squares))
        return layout.unflatten(acceleration), layout.unflatten(~defined)


def warn_about_replicates(result: BootstrapFields) -> None:
    layout = Layout.of(result.status)
    counts, codes = (layout.flatten(np, tree) for tree in (result.n_undefined, result.status))
    undefined = counts.max(initial=0, where=codes != Status.TOO_FEW_ROWS)
    detail = f"({undefined:,} of {result.n_resamples:,} are undefined.)"
    warn_about(codes, detail if undefined else "")
