"""The jackknife."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.tracing import is_traced
from halfwidth._inputs import checks, tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.choice import choose_path
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.schemes.base import Scheme
from halfwidth._resampling.setup import InputSummary, precision_for, set_up
from halfwidth._results.status import Status, first_status, warn_about, warn_caller
from halfwidth._results.summary import Tabular
from halfwidth._running.inline import on_each_platform
from halfwidth._running.runner import Runner
from halfwidth._running.workers import Workers

_NO_DRAWS = Stream(np.uint32(0), np.uint32(0))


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

    value: Any
    bias: Any
    standard_error: Any
    influence: Any
    status: Any
    n: Any
    n_omitted: Any
    names: tuple[str, ...] | None = dataclasses.field(metadata=STATIC)

    _per_component = ("value", "bias", "standard_error", "status")
    _overall = ("n", "n_omitted")


def jackknife(
    data: Any,
    statistic: Callable[..., Any],
    *,
    paired: bool | None = None,
    scheme: Scheme | None = None,
    n_groups: int | None = None,
    nan_policy: str = "raise",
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
    if isinstance(scheme, Scheme) and scheme.name not in ("iid", "cluster"):
        raise ValueError(f"scheme must be iid() or cluster(labels) for the jackknife, got {scheme}")
    task, inputs = set_up(data, statistic, paired, scheme, nan_policy)
    if is_traced():
        task = dataclasses.replace(task, data=tables.for_tracing(task.data))
        return _traced(inputs, groups, task)
    with precision_for(task), np.errstate(all="ignore"), Workers() as workers:
        result = _jackknife(workers, inputs, groups, task, True)
    warn_about(result.status)
    return result


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(inputs: InputSummary, groups: int | None, task: ResamplingTask) -> Jackknife:
    finite = jnp.stack([jnp.isfinite(x).all() for x in tables.arrays_of(task.data)]).all()
    return on_each_platform(lambda runner: _jackknife(runner, inputs, groups, task, finite), None)


def _jackknife(
    runner: Runner, inputs: InputSummary, groups: int | None, task: ResamplingTask, finite: Any
) -> Jackknife:
    xp, path = runner.xp, choose_path(runner, _NO_DRAWS, task, None)
    if path.notice is not None:
        warn_caller(path.notice, UserWarning)
    samples = path.left_out(groups)
    shares = [sample.influence(xp) for sample in samples]
    variance = sum(
        (share**2).sum(axis=0) * s.used / (s.used - 1)
        for share, s in zip(shares, samples, strict=True)
    )
    influence = xp.concatenate([share * s.used for share, s in zip(shares, samples, strict=True)])
    # A mean shift that is only rounding would be multiplied by n.
    shifts = [(s.used - 1, s.mean_shift(xp)) for s in samples]
    bias = sum(
        k * xp.where(abs(shift) <= path.eps * abs(path.value), 0, shift) for k, shift in shifts
    )
    status = first_status(
        xp,
        (~(xp.isfinite(path.value) & finite), Status.NON_FINITE),
        (~xp.isfinite(variance), Status.UNDEFINED_REPLICATES),
        (variance == 0, Status.DEGENERATE),
    )

    def shaped(flat: Any) -> Any:
        return path.layout.unflatten(xp.where(finite, flat, xp.nan))

    return Jackknife(
        value=shaped(path.value),
        bias=shaped(bias),
        standard_error=shaped(xp.sqrt(variance)),
        influence=shaped(influence),
        status=path.layout.unflatten_status(status),
        n=inputs.n,
        n_omitted=inputs.n_omitted,
        names=inputs.component_names(path.layout),
    )
