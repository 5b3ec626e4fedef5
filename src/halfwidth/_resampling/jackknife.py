"""The jackknife."""

import dataclasses
import functools

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Numeric, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.calls import UserFunction
from halfwidth._random.generator import Stream
from halfwidth._resampling import traits
from halfwidth._resampling.core import Options, Problem
from halfwidth._resampling.planner import plan
from halfwidth._resampling.problems import precision_for, problem_of
from halfwidth._resampling.reading import Schemes, read
from halfwidth._resampling.splitting import split_by_group
from halfwidth._resampling.tracing import call_traced, is_usable
from halfwidth._results.exporting import exported
from halfwidth._results.status import Status, first_status, warn_about
from halfwidth._results.summary import Tabular
from halfwidth._running.backend import Backend
from halfwidth._running.inline import on_each_platform
from halfwidth._running.processes import checked_workers
from halfwidth._running.workers import Workers

_NO_DRAWS = Stream(*np.zeros(2, np.uint32))
_LEAST_ROUNDINGS = 16


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Jackknife(Tabular, kind="jackknife"):
    """The result of `jackknife`. An immutable pytree.

    With θ(i) the statistic without unit i of u, and θ(·) their mean:

    Attributes:
        bias: (u - 1)(θ(·) - value).
        standard_error: the root of (u - 1) / u Σ(θ(i) - θ(·))².
        influence: (u - 1)(θ(·) - θ(i)) along a new axis 0, one sample after another.
    """

    value: PyTree
    bias: PyTree
    standard_error: PyTree
    influence: PyTree
    status: PyTree
    n: int
    n_omitted: int
    names: tuple[str, ...] | None = dataclasses.field(metadata=STATIC)

    _per_component = ("value", "bias", "standard_error", "status")
    _overall = ("n", "n_omitted")


@own_settings()
def jackknife(
    data: object,
    statistic: UserFunction,
    *,
    paired: bool | None = None,
    scheme: Schemes = None,
    n_groups: int | None = None,
    nan_policy: str = "raise",
    workers: int | None = None,
) -> Jackknife:
    """Bias, standard error and influence values, from leaving out one unit at a time.

    A unit is a row, or a cluster under `scheme=schemes.cluster(labels)`. Functions of means and
    quantiles have closed forms. Any other statistic is evaluated once for each unit, so past
    32,768 units it needs `n_groups`, which leaves out that many fixed random groups instead.

    >>> import halfwidth as hw
    >>> hw.jackknife([1, 2, 6], hw.stats.mean()).influence.round(6).tolist()
    [-2.0, -1.0, 3.0]
    """
    groups = None if n_groups is None else checks.count("n_groups", n_groups, least=2)
    workers = checked_workers(workers)
    with np.errstate(all="ignore"):
        given = read(data, statistic, paired, scheme, nan_policy)
        traits.check(traits.Combination(given.statistic, given.schemes, jackknife=True))
        given.warn_of_other_orders()
        problem = split_by_group(given, functools.partial(problem_of, given, Options())).first
    if is_traced():
        return call_traced(_traced, groups, problem)
    evaluations = min(groups or problem.description.n, sum(d.most_units for d in problem.designs))
    with precision_for(problem), np.errstate(all="ignore"), Workers(None, workers) as own:
        result = _jackknife(Backend(own, evaluations), groups, problem)
    warn_about(result.status)
    return result


def _traced(groups: int | None, problem: Problem) -> Jackknife:
    return on_each_platform(lambda workers: _jackknife(Backend(workers), groups, problem), None)


def _jackknife(backend: Backend, groups: int | None, problem: Problem) -> Jackknife:
    xp, replicator, description = backend.xp, plan(backend, _NO_DRAWS, problem), problem.description
    point, samples = replicator.point, replicator.leave_out(groups)
    finite = is_usable(problem) if backend.is_traced else True
    shares = [sample.influence(xp) for sample in samples]
    largest = abs(xp.concatenate(shares)).max(axis=0)
    unit = xp.where(largest > 0, largest, 1)  # Squares of very large or small data would not fit.
    error = unit * xp.sqrt(
        sum(
            ((share / unit) ** 2).sum(axis=0) * s.used / (s.used - 1)
            for share, s in zip(shares, samples, strict=True)
        )
    )
    influence = xp.concatenate([share * s.used for share, s in zip(shares, samples, strict=True)])
    # A mean shift that is only rounding would be multiplied by n.
    shifts = [(s.used - 1, s.mean_shift(xp)) for s in samples]
    bias = sum(
        k * xp.where(abs(shift) <= point.eps * xp.abs(point.value), 0, shift) for k, shift in shifts
    )
    typical_shift = error / sum(s.used for s in samples) ** 0.5
    is_drowned = typical_shift < _LEAST_ROUNDINGS * max(s.eps for s in samples) * xp.abs(
        point.value
    )
    status = first_status(
        xp,
        (~(xp.isfinite(point.value) & finite), Status.NON_FINITE),
        (~xp.isfinite(error), Status.UNDEFINED_REPLICATES),
        (error == 0, Status.DEGENERATE),
        (is_drowned, Status.LOST_IN_ROUNDING),
    )

    def shaped(flat: Numeric) -> PyTree:
        return point.layout.unflatten(xp.where(finite, flat, xp.nan))

    return Jackknife(
        value=shaped(point.value),
        bias=shaped(bias),
        standard_error=shaped(error),
        influence=shaped(influence),
        status=point.layout.unflatten_status(status),
        n=description.n,
        n_omitted=description.n_omitted,
        names=description.component_names(point),
    )
