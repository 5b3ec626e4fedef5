"""Choosing a problem's replicator. No other file asks what kind of statistic it has."""

import contextlib
import dataclasses
from collections.abc import Sequence

import jax

from halfwidth._inputs import tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.programs import Untraceable
from halfwidth._random.generator import Stream
from halfwidth._resampling.combinators.contrast import Contrast
from halfwidth._resampling.combinators.joint import Joint, Member
from halfwidth._resampling.combinators.on_device import OnDevice
from halfwidth._resampling.combinators.rescaled import Rescaled
from halfwidth._resampling.combinators.with_errors import WithErrors
from halfwidth._resampling.combinators.with_levels import WithLevels
from halfwidth._resampling.core import Description, Problem, Replicator
from halfwidth._resampling.kernels.counts.clustered_order import ClusteredRanks
from halfwidth._resampling.kernels.counts.metrics import Metrics
from halfwidth._resampling.kernels.general import standard_errors
from halfwidth._resampling.kernels.general.any_statistic import AnyStatistic
from halfwidth._resampling.kernels.general.little import LittleBootstraps
from halfwidth._resampling.kernels.general.nested import nested_resamples
from halfwidth._resampling.kernels.general.rearranged import rearranged
from halfwidth._resampling.kernels.means.mean_functions import MeanSums
from halfwidth._resampling.kernels.means.nested import NestedMeans
from halfwidth._resampling.kernels.means.packed import PackedMeans
from halfwidth._resampling.kernels.means.summers import SUMMERS
from halfwidth._resampling.kernels.means.tiles import MOST_GATHERED_ON_HOST
from halfwidth._resampling.kernels.ranks import order_statistics
from halfwidth._resampling.kernels.ranks.order_statistics import Ranks
from halfwidth._resampling.kernels.regression.fit import Regression
from halfwidth._resampling.kernels.regression.replicators import Residual, Wild
from halfwidth._resampling.kernels.shuffles import SubsetSums
from halfwidth._resampling.kernels.unit_sums import UnitSums
from halfwidth._resampling.schemes.allotments import Allotments
from halfwidth._resampling.schemes.arrangements import Arrangements, Partitions, Swaps
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Trait
from halfwidth._resampling.schemes.iid import Packed, Uniform
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._resampling.schemes.residuals import WildWeights
from halfwidth._running.backend import Backend
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import Difference, for_paired_rows, innermost
from halfwidth._statistics.linear import Ols
from halfwidth._statistics.means import Features, MeanFunction
from halfwidth._statistics.metrics.base import Metric
from halfwidth._statistics.order import OrderStatistic
from halfwidth._statistics.several import Several

_FEW_UNITS = 128  # A part this small costs less in NumPy than a compiled call does.
_MOST_PADDED_PARTS = 256  # A compiled part takes 256 KiB, however few its rows.


def plan(backend: Backend, stream: Stream, problem: Problem) -> Replicator:
    """The fastest exact replicator of a problem that `traits.check` has passed."""
    if isinstance(problem.statistic, Several):
        return _joint(backend, stream, problem, problem.statistic)
    replicator = _with_options(backend, stream, problem)
    factor = problem.designs[0].rescaling
    return replicator if factor is None else Rescaled(replicator, factor)


def backends_for(backend: Backend, problems: Sequence[Problem]) -> list[Backend]:
    """For the parts of one job. Means share one program, so all of them or none should compile."""
    if not innermost(problems[0].statistic).has_derivative:
        return [backend] * len(problems)
    units = [
        sum(d.n * d.count if isinstance(d, Packed) else d.most_units for d in own.designs)
        for own in problems
    ]
    total, small_parts = sum(units), sum(own <= _FEW_UNITS for own in units)
    # One part in NumPy keeps the job on one thread, so a handful are compiled with the rest.
    few = _FEW_UNITS if small_parts > _MOST_PADDED_PARTS else 0
    return [backend.for_share(own / total if own > few else 1) for own in units]


def can_pack(problem: Problem) -> bool:
    """Whether groups with problems like this one can share a kernel."""
    statistic, data = problem.statistic, problem.data
    if statistic.holds_function or statistic.coefficients(data):
        return False
    features = _features(statistic, data)
    return type(features) is Features and features.size <= MOST_GATHERED_ON_HOST


def has_closed_jackknife(problem: Problem) -> bool:
    """Whether leaving out each row in turn costs about as much as one evaluation."""
    statistic, data = problem.statistic, problem.data
    if isinstance(statistic, Difference) and len(problem.designs) > 1:
        statistic, data = statistic.inner, data[:1]
    if isinstance(statistic, OrderStatistic):
        return order_statistics.fits(statistic, data)
    return isinstance(innermost(statistic), Metric) or _features(statistic, data) is not None


def device_cells(problem: Problem) -> int:
    """`OnDevice` makes all the features at once, where the host makes a slab at a time."""
    statistic, data = problem.statistic, problem.data
    width = statistic.bind(data).size if isinstance(statistic, MeanFunction) else 0
    return max(sum(array.size for array in tables.arrays_of(data)), tables.row_count(data) * width)


def _joint(backend: Backend, stream: Stream, problem: Problem, several: Several) -> Replicator:
    designs, options, together = problem.designs, problem.options, None
    means = None if Trait.FROM_RESIDUALS in designs[0].traits else several.as_means(problem.data)
    if means is not None:
        together = plan(backend, stream, Problem(means[1], designs, means[0], options))
    elif len(several.members) > 1:
        options = options._replace(shares_draws=True)
        designs = tuple(
            dataclasses.replace(own, in_turn=True) if isinstance(own, Clustered) else own
            for own in designs
        )
    parts = {}
    for name, (statistic, data) in several.apart(problem.data).items():
        own = Problem(data, designs, statistic, options, Description(names=statistic.names(data)))
        parts[name] = Member(together, name) if together else plan(backend, stream, own), own
    return Joint(parts, together)


def _with_options(backend: Backend, stream: Stream, problem: Problem) -> Replicator:
    design, options = problem.designs[0], problem.options
    if isinstance(design, Arrangements):
        return _shuffled(backend, stream, problem, design)
    if Trait.FROM_RESIDUALS in design.traits:
        return _from_residuals(backend, stream, problem)
    if options.inner_resamples:
        return _calibrated(backend, stream, problem)
    if options.studentize:
        return _studentized(backend, stream, problem)
    if options.builds_resamples:
        return AnyStatistic(backend, stream, problem)
    return _kernel(backend, stream, problem)


def _kernel(backend: Backend, stream: Stream, problem: Problem) -> Replicator:
    statistic, data, design = problem.statistic, problem.data, problem.designs[0]
    contrast = statistic if isinstance(statistic, Difference) else None
    inner = contrast.inner if contrast else statistic
    is_alone = not problem.options.shares_draws  # Some kernels draw in a way of their own.
    if len(problem.designs) > 1:
        joined = is_alone and contrast and _contrast(backend, stream, problem, contrast)
        return joined or AnyStatistic(backend, stream, problem)
    if isinstance(design, Packed) and (features := _features(statistic, data)):
        return PackedMeans(backend, stream, features, data, design)
    if isinstance(design, Subsets):
        n = tables.row_count(data)
        whole = _kernel(backend, stream, dataclasses.replace(problem, designs=(Uniform(n, n),)))
        return LittleBootstraps(whole, stream, problem, design)
    if (
        is_alone
        and isinstance(statistic, OrderStatistic)
        and isinstance(design, Uniform)
        and order_statistics.fits(statistic, data)
    ):
        return Ranks(backend, stream, statistic, data[0], design.size)
    if _is_on_a_device(backend, data):
        return OnDevice(backend, stream, problem, _kernel)
    if isinstance(inner, Metric) and design.gives != "data":
        return Metrics(backend, stream, problem, inner, contrast)
    if isinstance(inner, OrderStatistic) and isinstance(design, Clustered):
        return ClusteredRanks(backend, stream, problem, inner, contrast)
    is_summed = type(design) in SUMMERS and (is_alone or isinstance(design, Clustered))
    if is_summed and (features := _features(statistic, data)):
        return MeanSums(backend, stream, features, data, design)
    return AnyStatistic(backend, stream, problem)


def _contrast(
    backend: Backend, stream: Stream, problem: Problem, contrast: Difference
) -> Replicator | None:
    each = zip(contrast.sides(problem.data), problem.designs, strict=True)
    sides = [Problem(data, (design,), contrast.inner) for data, design in each]
    first, second = (
        _kernel(own, stream.child(i), sides[i])
        for i, own in enumerate(backends_for(backend, sides))
    )
    if first.point.names != second.point.names:  # Labels in another order cannot be paired.
        return None
    return Contrast(first, second, contrast, problem.designs[1].most_units)


def _studentized(backend: Backend, stream: Stream, problem: Problem) -> Replicator:
    statistic, error = problem.statistic, problem.options.error
    if error is None and innermost(statistic).has_derivative:
        main = AnyStatistic(backend, stream, problem, traces=statistic.holds_function)
        with contextlib.suppress(*[Untraceable] * (not backend.is_traced)):
            return WithErrors(main, standard_errors.by_delta_method(main))
    main = AnyStatistic(backend, stream, problem)
    if error is not None:
        return WithErrors(main, standard_errors.by_function(main, stream, problem, error))
    if not all(Trait.NESTS in design.traits for design in problem.designs):
        raise ValueError(
            "under this scheme studentize=True takes a derivative, so it needs of_means' functions "
            "written for JAX; or pass a function of the data that gives the standard error"
        )
    return WithErrors(main, standard_errors.by_nested_resamples(main, stream))


def _calibrated(backend: Backend, stream: Stream, problem: Problem) -> Replicator:
    statistic, count, sides = problem.statistic, problem.options.inner_resamples, [problem.data]
    contrast = statistic if isinstance(statistic, Difference) and len(problem.designs) > 1 else None
    if contrast:
        statistic, sides = contrast.inner, list(contrast.sides(problem.data))
    features = [own for side in sides if (own := _features(statistic, side))]
    if (
        features
        and not problem.options.shares_draws
        and features[0].form.layout == features[-1].form.layout
        and len(features) == len(sides)
    ):
        each = list(zip(features, sides, problem.designs, strict=True))
        return NestedMeans(_kernel(backend, stream, problem), stream, each, contrast, count)
    main = AnyStatistic(backend, stream, problem)
    return WithLevels(main, nested_resamples(main, stream, count), count)


def _from_residuals(backend: Backend, stream: Stream, problem: Problem) -> Replicator:
    statistic, design, studentize = (
        problem.statistic,
        problem.designs[0],
        problem.options.studentize,
    )
    assert isinstance(statistic, MeanFunction)
    is_ols = isinstance(statistic, Ols)
    intercept = not isinstance(statistic, Ols) or statistic.intercept
    regression = Regression(backend.xp, statistic, problem.data, is_ols, intercept)
    if isinstance(design, WildWeights):
        return Wild(backend, stream, regression, design, studentize)
    return Residual(backend, stream, regression, studentize)


def _shuffled(
    backend: Backend, stream: Stream, problem: Problem, design: Arrangements
) -> Replicator:
    statistic, data = problem.statistic, problem.data
    contrast, features = None, None
    if isinstance(design, Partitions | Allotments) and isinstance(statistic, Difference):
        contrast, features = statistic, _features(statistic.inner, data[:1])
    elif isinstance(design, Swaps) and len(design.lengths) == 2:
        features = _features(for_paired_rows(statistic), data)
    if features and contrast and isinstance(design, Allotments):
        return UnitSums(backend, stream, problem, features, contrast)
    if features:
        return SubsetSums(backend, stream, problem, features, contrast)
    return rearranged(backend, stream, problem, design)


def _features(statistic: Statistic, data: Data) -> Features | None:
    """The features whose sums give the statistic, unless there are too many to sum row by row."""
    features = statistic.bind(data) if isinstance(statistic, MeanFunction) else None
    return None if features is None or features.is_dense else features


def _is_on_a_device(backend: Backend, data: Data) -> bool:
    """Only `device_data` leaves JAX arrays in a concrete problem."""
    return not backend.is_traced and all(isinstance(x, jax.Array) for x in tables.arrays_of(data))
