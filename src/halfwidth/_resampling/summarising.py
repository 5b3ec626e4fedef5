"""From flat replicates to a `Bootstrap`."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import DTypeLike

from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._inputs.outputs import Labels
from halfwidth._resampling.intervals.replicates import Replicates
from halfwidth._resampling.left_out import KeptLeftOut, kept
from halfwidth._resampling.path import LeftOut
from halfwidth._resampling.result import Bootstrap
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status, warn_about

MOST_RESAMPLES = 10**7
_MOST_REPLICATE_CELLS = 2**28
_FEW_ROUNDINGS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class PointEstimate:
    """All of a result that does not depend on the resamples. Arrays run over components."""

    xp: Namespace
    layout: Layout
    value: Array
    parameter: Array
    influence_sums: Array | None
    eps: float
    n: int
    units: Numeric
    scheme: str
    names: tuple[str, ...] | None
    n_omitted: int = 0
    studentized: bool = False
    value_error: Array | None = None
    finite: Array | bool = True
    doubt: Numeric = Status.OK  # For components against which the replicates show nothing.
    # For `Bootstrap.map`, if there are several components: as a path gives them, or as kept.
    left_out: list[LeftOut] | None = None
    kept_left_out: tuple[KeptLeftOut, ...] | None = None
    effective_units: Numeric | None = None
    inner_resamples: int = 0
    default_method: str | None = None
    labels: Labels | None = None
    # As a path has them: how many more numbers each component has, and what to do with them.
    further: int = 0
    completed: Callable[[Bootstrap, Array], Bootstrap] | None = None

    @property
    def width(self) -> int:
        """The numbers kept for each resample."""
        return self.layout.size * (1 + self.studentized + self.further)

    def summarise(self, drawn: Array, ending: Status | Array = Status.OK) -> Bootstrap:
        """`drawn` has a row for each resample: its components, any errors, any further numbers."""
        xp, layout = self.xp, self.layout
        dtype = np.float64 if xp is np else drawn.dtype

        def checked(array: Array) -> Array:
            return xp.where(self.finite, xp.asarray(array, dtype), xp.nan)

        value, drawn = checked(self.value), checked(drawn)
        values = self._with_exact_ties(drawn[:, : layout.size], value)
        replicates = Replicates(xp, values)
        spread, parameter = replicates.standard_deviation, checked(self.parameter)
        undefined = (~replicates.defined).sum(axis=1)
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
        value_error = spread if self.value_error is None else checked(self.value_error)
        usual, units = layout.size * (1 + self.studentized), self.effective_units
        result = Bootstrap(
            value=layout.unflatten(value),
            replicates=layout.unflatten(values),
            bias=layout.unflatten(replicates.moment(parameter, 1)),
            standard_error=layout.unflatten(spread),
            mse=layout.unflatten(replicates.moment(parameter, 2)),
            acceleration=acceleration,
            n_undefined=layout.unflatten(undefined),
            status=layout.unflatten_status(status),
            n=self.n,
            n_omitted=self.n_omitted,
            n_resamples=len(values),
            scheme=self.scheme,
            names=self.names,
            _units=self.units,
            _left_out=self.kept_left_out
            or (tuple(kept(xp, sample) for sample in self.left_out) if self.left_out else None),
            _no_acceleration=no_acceleration,
            _value_error=layout.unflatten(value_error) if self.studentized else None,
            _errors=layout.unflatten(drawn[:, layout.size : usual]) if self.studentized else None,
            _inner_resamples=self.inner_resamples,
            _default_method=self.default_method,
            _labels=self.labels,
            _effective_units=None
            if units is None
            else layout.unflatten(xp.full_like(value, units)),
        )
        return result if self.completed is None else self.completed(result, drawn[:, usual:])

    def _with_exact_ties(self, values: Array, value: Array) -> Array:
        """A replicate that differs from the value, or from 0, by rounding alone is a tie."""
        xp = self.xp
        distance = abs(values - value)
        typical = xp.where(xp.isfinite(distance), distance, 0)[:64]
        typical = xp.sort(typical, axis=0)[len(typical) // 2]
        rounding = (16 if self.eps < 1e-10 else 2) * self.eps * (abs(value) + 64 * typical)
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
        return xp.where(xp.isfinite(value) & (distance <= rounding), value, values)

    def _acceleration(self, dtype: DTypeLike) -> tuple[PyTree, PyTree]:
        if self.influence_sums is None:
            return None, None
        xp = self.xp
        squares, cubes = xp.asarray(self.influence_sums, dtype)[:2]
        defined = (squares > 0) & xp.isfinite(squares) & xp.isfinite(cubes)
        squares = xp.where(defined, squares, 1)
        acceleration = xp.where(defined, cubes, 0) / squares / (6 * xp.sqrt(squares))
        return self.layout.unflatten(acceleration), self.layout.unflatten(~defined)


def warn_about_result(result: Bootstrap) -> None:
    counts, codes = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (result.n_undefined, result.status)
    )
    undefined = counts.max(initial=0, where=codes != Status.TOO_FEW_ROWS)
    detail = f"({undefined:,} of {result.n_resamples:,} are undefined.)"
    warn_about(result.status, detail if undefined else "")


def require_room(n_resamples: int, width: int) -> None:
    if n_resamples * width > _MOST_REPLICATE_CELLS:
        raise ValueError(
            f"n_resamples times the {width:,} numbers kept for each must be at most "
            f"{_MOST_REPLICATE_CELLS:,}, got {n_resamples * width:,}; lower n_resamples"
        )
