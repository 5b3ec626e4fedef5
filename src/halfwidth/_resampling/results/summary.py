"""What the bootstrap makes of a replicator."""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Mapping

import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Integers, Numeric, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Problem, Replicator
from halfwidth._resampling.effective_units import effective_units
from halfwidth._resampling.influence import kept, widening
from halfwidth._resampling.kernels.regression.curves import Curves
from halfwidth._resampling.loop import Summary
from halfwidth._resampling.packing import Pack
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.contrast_status import contrast_status
from halfwidth._resampling.results.joining import joined, unpacked
from halfwidth._resampling.results.observed import Observed
from halfwidth._resampling.results.wild import WildBootstrap
from halfwidth._resampling.running import Procedure
from halfwidth._resampling.schemes.design import Design, Trait
from halfwidth._resampling.tracing import is_usable
from halfwidth._results.grouped import ColumnNames, TooFewRows
from halfwidth._results.status import Status
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

_FEWEST_FOR_BCA = 200
_MOST_LONE_ROWS = 0.1


@dataclasses.dataclass(frozen=True)
class Bootstrapping(Procedure[Bootstrap]):
    mc_rtol: float

    name = "bootstrap"

    def summary(
        self, replicator: Replicator, stream: Stream, problem: Problem
    ) -> "BootstrapSummary":
        xp, point, designs = replicator.backend.xp, replicator.point, problem.designs
        accelerates = all(Trait.ACCELERATES in design.traits for design in designs)
        is_joint = accelerates and (point.layout.size > 1 or problem.options.shares_clusters)
        left_out = replicator.quick_leave_out() if is_joint else None
        if problem.parameter is not None:
            point = point._replace(parameter=_flat_parameter(replicator, problem, point))
        is_survey = any(design.clusters and design.strata for design in designs)
        usual = default_method(problem.statistic, [design.most_units for design in designs])
        widening: Numeric | None = problem.widening
        widening = (
            replicator.for_each(_widening_for_strata, problem) if widening is None else widening
        )
        observed = Observed(
            xp=xp,
            point=point,
            description=problem.description,
            units=functools.reduce(min if xp is np else xp.minimum, map(_units_with_rows, designs)),
            influence=replicator.influence() if accelerates else None,
            is_usable=is_usable(problem) if replicator.backend.is_traced else True,
            doubt=replicator.for_each(  # type: ignore[arg-type]
                lambda *part: contrast_status(part[0], stream, part[1]), problem
            ),
            left_out=tuple(kept(xp, sample) for sample in left_out) if left_out else None,
            effective_units=replicator.for_each(_worth, problem),
            inner_resamples=problem.options.inner_resamples,
            widening=widening,  # type: ignore[arg-type]
            has_lone_strata=_has_lone_strata(designs),
            default_method="expanded" if is_survey else usual if accelerates else None,
        )
        return BootstrapSummary(observed, self.mc_rtol, designs[0].listed_count)

    def joined(
        self,
        results: Mapping[Hashable, Bootstrap | TooFewRows],
        by: ColumnNames,
        n_unlabelled: int,
        shares_clusters: bool,
    ) -> Bootstrap:
        return joined(results, by, shares_clusters, n_unlabelled)

    def unpacked(self, pack: Pack, result: Bootstrap) -> dict[Hashable, Bootstrap]:
        return unpacked(pack, result)


@dataclasses.dataclass(frozen=True)
class BootstrapSummary(Summary[Bootstrap]):
    """`listed_count` is that of the design, and `mc_rtol` matters only to an automatic job."""

    observed: Observed
    mc_rtol: float = 0.0
    listed_count: int | None = None

    def result(self, columns: Columns, count: Integers, ending: Status = Status.OK) -> Bootstrap:
        fields = self.observed.fields(columns, ending)
        if Curves._fields[0] not in columns:
            return Bootstrap(**fields)
        xp, point = self.observed.xp, self.observed.point
        is_finite = xp.isfinite(point.layout.flatten(xp, fields["value"]))
        # The wild test reads the curves one component at a time.
        curves = (np.asfortranarray(columns[k]) if xp is np else columns[k] for k in Curves._fields)
        return WildBootstrap(
            **fields
            | {"_value_error": point.layout.unflatten(xp.where(is_finite, point.error, xp.nan))},
            _curves=tuple(map(point.layout.unflatten, curves)),
            _enumerated=point.layout.unflatten(
                xp.full(point.layout.size, count == self.listed_count)
            ),
        )

    def is_enough(self, columns: Columns, count: Integers) -> bool:
        """Whether the ends of the 95% interval have a small enough Monte Carlo error."""
        result, flat = self.result(columns, count), self.observed.point.layout.flatten
        method = "studentized" if "errors" in columns else None
        width = 2 * flat(np, result._interval(0.95, method, "two-sided", None).half_width)
        errors = result.monte_carlo_error(method=method)
        return not np.any(
            np.maximum(flat(np, errors.low), flat(np, errors.high)) > self.mc_rtol * width
        )


def _worth(replicator: Replicator, problem: Problem) -> Numeric | None:
    own = replicator.point.effective_units
    return effective_units(replicator.backend.xp, problem) if own is None else own


def _widening_for_strata(replicator: Replicator, problem: Problem) -> Array | None:
    """Clusters within strata are drawn with the right variance, and need none."""
    strata = [None if design.clusters else design.strata for design in problem.designs]
    samples = replicator.quick_leave_out() if any(strata) else None
    return widening(replicator.backend.xp, samples, strata) if samples else None


def default_method(statistic: Statistic, units: list[int]) -> str | None:
    """The interval that covers best, of those that need a jackknife. None stands for BCa.

    Between samples of like size the skewness cancels, and BCa's estimate of it only adds noise.
    """
    each = [own for _, own in statistic.members] or [statistic]
    if all(innermost(own) is not own for own in each) and max(units) <= 2 * min(units):
        return "expanded"
    return "expanded-bca" if min(units) < _FEWEST_FOR_BCA else None


def _has_lone_strata(designs: tuple[Design, ...]) -> Array | bool:
    shares = [(own.strata.sizes == 1).sum() / own.size for own in designs if own.strata is not None]
    return functools.reduce(operator.or_, (share > _MOST_LONE_ROWS for share in shares), False)


def _units_with_rows(design: Design) -> Numeric:
    if design.clusters is None:
        return design.units
    count = (design.clusters.sizes > 0).sum()
    if design.strata is not None:  # Each stratum with rows costs a degree of freedom.
        xp, strata = namespace(design), design.strata
        filled = (strata.sums(xp, xp.sign(design.clusters.sizes)[:, None] * 1.0) > 0.5).sum()
        count = xp.maximum(count - filled, 1) + 1
    return count if has_tracers(count) else int(count)


def _flat_parameter(replicator: Replicator, problem: Problem, point: Point) -> PyTree:
    names = problem.description.component_names(point)
    try:
        return point.layout.broadcast(replicator.backend.xp, problem.parameter, names).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"parameter must have the shape of the statistic's value ({error})"
        ) from None
