"""The jackknife."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Array, Numeric, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.calls import UserFunction
from halfwidth._random.generator import Stream
from halfwidth._resampling.choice import choose_path
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.schemes.base import Scheme
from halfwidth._resampling.setup import InputSummary, Schemes, precision_for, set_up
from halfwidth._resampling.traced_calls import call_traced, is_usable
from halfwidth._results.exporting import exported
from halfwidth._results.status import Status, first_status, warn_about
from halfwidth._results.summary import Tabular
from halfwidth._running.inline import on_each_platform
from halfwidth._running.processes import checked_workers
from halfwidth._running.runner import Runner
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
    for own in scheme if isinstance(scheme, tuple | list) else (scheme,):
        if isinstance(own, Scheme) and own.name not in ("iid", "cluster"):
            raise ValueError(
                f"scheme must be iid() or cluster(labels) for the jackknife, got {own}"
            )
    workers = checked_workers(workers)
    with np.errstate(all="ignore"):
        task, inputs = set_up(data, statistic, paired, scheme, nan_policy)
    if is_traced():
        return call_traced(_traced, (inputs, groups), task)
    evaluations = min(groups or inputs.n, sum(plan.most_units() for plan in task.plans))
    with (
        precision_for(task),
        np.errstate(all="ignore"),
        Workers(None, workers, evaluations) as runner,
    ):
        result = _jackknife(runner, inputs, groups, task, True)
    warn_about(result.status)
    return result


def _traced(static: tuple[InputSummary, int | None], task: ResamplingTask) -> Jackknife:
    return on_each_platform(lambda runner: _jackknife(runner, *static, task, is_usable(task)), None)


def _jackknife(
    runner: Runner,
    inputs: InputSummary,
    groups: int | None,
    task: ResamplingTask,
    finite: Array | bool,
) -> Jackknife:
    xp, path = runner.xp, choose_path(runner, _NO_DRAWS, task, None)
    samples = path.left_out(groups)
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
        k * xp.where(abs(shift) <= path.eps * xp.abs(path.value), 0, shift) for k, shift in shifts
    )
    typical_shift = error / sum(s.used for s in samples) ** 0.5
    is_drowned = typical_shift < _LEAST_ROUNDINGS * max(s.eps for s in samples) * xp.abs(path.value)
    status = first_status(
        xp,
        (~(xp.isfinite(path.value) & finite), Status.NON_FINITE),
        (~xp.isfinite(error), Status.UNDEFINED_REPLICATES),
        (error == 0, Status.DEGENERATE),
        (is_drowned, Status.LOST_IN_ROUNDING),
    )

    def shaped(flat: Numeric) -> PyTree:
        return path.layout.unflatten(xp.where(finite, flat, xp.nan))

    return Jackknife(
        value=shaped(path.value),
        bias=shaped(bias),
        standard_error=shaped(error),
        influence=shaped(influence),
        status=path.layout.unflatten_status(status),
        n=inputs.n,
        n_omitted=inputs.n_omitted,
        names=inputs.component_names(path),
    )
