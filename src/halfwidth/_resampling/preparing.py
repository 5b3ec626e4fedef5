"""From a checked task to its path, and to all of a result that needs no resample."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling.calibration.path import CalibratedPath, inner_resamples
from halfwidth._resampling.choice import choose_path
from halfwidth._resampling.contrast_status import contrast_status
from halfwidth._resampling.effective_units import effective_units
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.general.studentized import StudentizedPath
from halfwidth._resampling.left_out import kept
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.schemes.base import Plan
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.setup import (
    InputSummary,
    error_statistic,
)
from halfwidth._resampling.summarising import (
    PointEstimate,
    require_room,
)
from halfwidth._resampling.wild.path import regression_path
from halfwidth._results.components import Layout
from halfwidth._running.elastic import even_batch
from halfwidth._running.runner import Runner
from halfwidth._running.workers import Workers
from halfwidth._statistics.base import Statistic


@dataclasses.dataclass(frozen=True)
class StaticOptions:
    inputs: InputSummary
    resamples: int
    studentize: bool
    error: Statistic | None
    batch_size: int | None
    inner_resamples: int
    # Whether other groups draw the same clusters, and whether only the general path will do.
    shares_units: bool = False
    is_general: bool = False


def options_for(
    task: ResamplingTask,
    inputs: InputSummary,
    resamples: int,
    studentize: object,
    calibrate: bool | int,
    batch_size: int | None,
) -> StaticOptions:
    studentized = studentize is not False and studentize is not np.False_
    error = error_statistic(studentize, task, inputs) if studentized else None
    inner = inner_resamples(calibrate, task, inputs.scheme, studentized, resamples)
    return StaticOptions(inputs, resamples, studentized, error, batch_size, inner)


def prepare(
    runner: Runner, options: StaticOptions, stream: Stream, task: ResamplingTask, parameter: PyTree
) -> tuple[Path, PointEstimate]:
    xp, inputs = runner.xp, options.inputs
    path: Path
    if of_fit := regression_path(runner, stream, task, options.studentize, options.error):
        path = of_fit
    elif options.inner_resamples:
        path = CalibratedPath(runner, stream, task, options.inner_resamples, options.batch_size)
    elif options.studentize:
        path = StudentizedPath(runner, stream, task, options.error, inputs.own, options.batch_size)
    elif options.is_general:
        path = GeneralPath(runner, stream, task, options.batch_size)
    else:
        path = choose_path(runner, stream, task, options.batch_size)
    require_room(options.resamples, path.layout.size * (1 + path.further))
    accelerates = all(plan.has_acceleration for plan in task.plans)
    is_joint = accelerates and (path.layout.size > 1 or options.shares_units)
    left_out = path.brief_left_out() if is_joint else None
    names = inputs.component_names(path)
    return path, PointEstimate(
        xp=xp,
        layout=path.layout,
        value=path.value,
        parameter=path.parameter
        if parameter is None
        else _flat_parameter(xp, parameter, path.layout, names),
        influence_sums=path.influence_sums() if accelerates else None,
        kept_left_out=tuple(kept(xp, sample) for sample in left_out) if left_out else None,
        doubt=contrast_status(path, stream, task),
        eps=path.eps,
        n=inputs.n,
        n_omitted=inputs.n_omitted,
        units=functools.reduce(min if xp is np else xp.minimum, map(_units_with_rows, task.plans)),
        scheme=inputs.scheme,
        names=names,
        studentized=options.studentize,
        value_error=getattr(path, "value_error", None),
        effective_units=effective_units(xp, task),
        inner_resamples=options.inner_resamples,
        default_method=_default_method(task.plans),
        labels=path.labels,
        further=path.further,
        completed=path.completed,
    )


def lanes_of(runner: Runner, options: StaticOptions, path: Path) -> int:
    return (
        path.lanes if options.batch_size is None else ceil_div(options.batch_size, runner.devices)
    )


def batch_size_for(workers: Workers, options: StaticOptions, path: Path, count: int) -> int:
    if path.most_lanes is None or options.batch_size is not None:
        return lanes_of(workers, options, path) * workers.devices
    return even_batch(count, workers.threads, path.most_lanes)


def rescaled(
    task: ResamplingTask, path: Path, draw: Callable[[Array], Array], numbers: Array
) -> Array:
    drawn, factor, size = draw(numbers), task.plans[0].shrinkage(), path.layout.size
    if factor is None:
        return drawn
    values = path.parameter + factor * (drawn[..., :size] - path.parameter)
    return path.runner.xp.concatenate([values, factor * drawn[..., size:]], axis=-1).astype(
        drawn.dtype
    )


def _default_method(plans: tuple[Plan, ...]) -> str | None:
    """With 50 skewed clusters in each arm BCa covers 92%, and the expanded interval 95%."""
    are_arms = len(plans) > 1 and all(isinstance(plan, Clustered) for plan in plans)
    return "expanded" if are_arms else None


def _units_with_rows(plan: Plan) -> Numeric:
    if not isinstance(plan, Clustered):
        return plan.unit_count()
    count = (plan.groups.sizes > 0).sum()
    return count if has_tracers(count) else int(count)


def _flat_parameter(
    xp: Namespace, parameter: PyTree, layout: Layout, names: tuple[str, ...] | None
) -> Array:
    try:
        return layout.broadcast(xp, parameter, names).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"parameter must have the shape of the statistic's value ({error})"
        ) from None
