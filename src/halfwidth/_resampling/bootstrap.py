"""The bootstrap of data in memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import checks, tables
from halfwidth._random.generator import Stream
from halfwidth._resampling import identity
from halfwidth._resampling.choice import choose_path
from halfwidth._resampling.general.studentized import StudentizedPath
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.replicating import Replication, replicates_of
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.schemes.base import Scheme
from halfwidth._resampling.setup import (
    InputSummary,
    error_statistic,
    precision_for,
    set_up,
)
from halfwidth._resampling.summarising import MOST_RESAMPLES, PointEstimate, require_room
from halfwidth._results.archive import PathLike
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, warn_about, warn_caller
from halfwidth._running import fingerprints
from halfwidth._running.elastic import even_batch
from halfwidth._running.inline import on_each_platform
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.runner import Runner
from halfwidth._running.workers import Workers, flat_mesh
from halfwidth._statistics.base import Statistic


@dataclasses.dataclass(frozen=True)
class _StaticOptions:
    inputs: InputSummary
    resamples: int
    studentize: bool
    error: Statistic | None
    batch_size: int | None


def bootstrap(
    key: jax.Array,
    data: Any,
    statistic: Callable[..., Any],
    *,
    n_resamples: int | Literal["auto"] = 9_999,
    paired: bool | None = None,
    scheme: Scheme | None = None,
    studentize: bool | Callable[..., Any] = False,
    parameter: Any = None,
    nan_policy: str = "raise",
    mc_rtol: float = 0.01,
    max_resamples: int = 128_000,
    resume: Bootstrap | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Resample the data, and evaluate the statistic on each resample (Efron, 1979).

    Args:
        key: a JAX PRNG key. Replicate b depends on the key and on b alone.
        data: a table (array, list, dict or data frame) with rows along axis 0, or a tuple of them.
        statistic: one of `halfwidth.stats`, or any function with an argument for each table.
        n_resamples: a count, or "auto" to double it from 1,000 until the Monte Carlo error of each
            end of the default 95% interval is at most `mc_rtol` of its width, or until
            `max_resamples`.
        paired: for a tuple, whether its tables' rows belong together.
        scheme: one of `halfwidth.schemes`; the default is `iid()`.
        studentize: keep a standard error for each resample, as `method="studentized"` needs. True
            uses the delta method for functions of means and 100 nested resamples otherwise. A
            function is called like the statistic and returns its standard error.
        parameter: the centre from which `bias` and `mse` are measured.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or an infinity.
        resume: an earlier result of the same call, whose replicates are kept and added to.
        batch_size: how many resamples are worked on at once; by default, what fits the memory.
        mesh: the devices to use; by default, in a concrete call, all local ones.
        progress: show a progress bar.
        checkpoint: a file in which the work is saved, and from which the same call resumes.

    >>> import halfwidth as hw
    >>> boot = hw.bootstrap(jax.random.key(0), [2, 3, 5, 7, 11, 14], hw.stats.mean())
    >>> float(boot.value), round(float(boot.standard_error), 1)
    (7.0, 1.7)
    """
    key = checks.typed_key(key)
    automatic = isinstance(n_resamples, str) and n_resamples == "auto"
    max_resamples = checks.count("max_resamples", max_resamples, least=2, most=MOST_RESAMPLES)
    resamples = (
        max_resamples
        if automatic
        else checks.count("n_resamples", n_resamples, most=MOST_RESAMPLES)
    )
    mc_rtol = checks.fraction("mc_rtol", mc_rtol)
    batch_size = (
        None if batch_size is None else min(checks.count("batch_size", batch_size), resamples)
    )
    _check_resume(resume, resamples)
    with np.errstate(all="ignore"):
        task, inputs = set_up(data, statistic, paired, scheme, nan_policy)
    studentized = studentize is not False and studentize is not np.False_
    error = error_statistic(studentize, task, inputs.scheme) if studentized else None
    options = _StaticOptions(inputs, resamples, studentized, error, batch_size)

    if is_traced():
        refuse_when_traced(progress=progress, checkpoint=checkpoint, resume=resume)
        refuse_when_traced(**{"n_resamples='auto'": automatic})
        task = dataclasses.replace(task, data=tables.for_tracing(task.data))
        return _traced(options, flat_mesh(mesh), key, task, parameter)

    with (
        precision_for(task),
        np.errstate(all="ignore"),
        Workers(mesh, None, 9_999 if automatic else resamples) as workers,
    ):
        path, point = _prepare(workers, options, key, task, parameter)
        if path.notice is not None:
            warn_caller(path.notice, UserWarning)
        replication = Replication(
            functools.partial(_rescaled, task, path, path.draw),
            functools.partial(_batch_size, workers, options, path),
            workers.in_order if path.threaded else map,
            resamples,
            point.layout.size * (1 + studentized),
        )
        with Job(
            "bootstrap",
            unit="resamples",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: _identity(options, key, task, point),
            partial=lambda drawn: point.summarise(drawn, Status.INTERRUPTED),
            spans_hosts=workers.spans_hosts,
        ) as job:
            if job.state is not None:
                replication.adopt(job.state)
            if resume is not None:
                replication.adopt(replicates_of(resume, point, replication))
            if automatic:
                least = 0 if resume is None else resume.n_resamples
                result = replication.until_precise(point, mc_rtol, least, job)
            else:
                result = point.summarise(replication.first(resamples, job))
    undefined = max(np.max(count) for count in jax.tree.leaves(result.n_undefined))
    warn_about(
        result.status,
        f"({undefined:,} of {result.n_resamples:,} are undefined.)" if undefined else "",
    )
    return result


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    options: _StaticOptions, mesh: Mesh | None, key: jax.Array, task: ResamplingTask, parameter: Any
) -> Bootstrap:
    def run(runner: Runner) -> Bootstrap:
        path, point = _prepare(runner, options, key, task, parameter)
        batches = ceil_div(options.resamples, _lanes(runner, options, path) * runner.devices)
        batch = ceil_div(options.resamples, batches * runner.devices) * runner.devices
        numbers = jnp.arange(batches * batch, dtype=jnp.uint32).reshape(batches, batch)
        drawn = _rescaled(task, path, path.draw_batches, numbers).reshape(numbers.size, -1)
        finite = jnp.stack([jnp.isfinite(x).all() for x in tables.arrays_of(task.data)]).all()
        return dataclasses.replace(point, finite=finite).summarise(drawn[: options.resamples])

    return on_each_platform(run, mesh)


def _prepare(
    runner: Runner, options: _StaticOptions, key: jax.Array, task: ResamplingTask, parameter: Any
) -> tuple[Path, PointEstimate]:
    xp, stream, inputs = runner.xp, Stream.of(key), options.inputs
    path: Path
    if options.studentize:
        path = StudentizedPath(runner, stream, task, options.error, options.batch_size)
    else:
        path = choose_path(runner, stream, task, options.batch_size)
    require_room(options.resamples, path.layout.size)
    return path, PointEstimate(
        xp=xp,
        layout=path.layout,
        value=path.value,
        parameter=path.parameter
        if parameter is None
        else _flat_parameter(xp, parameter, path.layout),
        influence_sums=path.influence_sums() if task.plans[0].has_acceleration else None,
        eps=path.eps,
        n=inputs.n,
        n_omitted=inputs.n_omitted,
        units=functools.reduce(
            min if xp is np else xp.minimum, (plan.unit_count() for plan in task.plans)
        ),
        scheme=inputs.scheme,
        names=inputs.component_names(path.layout),
        studentized=options.studentize,
        value_error=getattr(path, "value_error", None),
    )


def _lanes(runner: Runner, options: _StaticOptions, path: Path) -> int:
    return (
        path.lanes if options.batch_size is None else ceil_div(options.batch_size, runner.devices)
    )


def _batch_size(workers: Workers, options: _StaticOptions, path: Path, count: int) -> int:
    if path.most_lanes is None or options.batch_size is not None:
        return _lanes(workers, options, path) * workers.devices
    return even_batch(count, workers.threads, path.most_lanes)


def _rescaled(task: ResamplingTask, path: Path, draw: Callable[[Any], Any], numbers: Any) -> Any:
    drawn, factor, size = draw(numbers), task.plans[0].shrinkage(), path.layout.size
    if factor is None:
        return drawn
    values = path.parameter + factor * (drawn[..., :size] - path.parameter)
    return path.runner.xp.concatenate([values, factor * drawn[..., size:]], axis=-1).astype(
        drawn.dtype
    )


def _flat_parameter(xp: Namespace, parameter: Any, layout: Layout) -> Any:
    try:
        leaves = layout.structure.flatten_up_to(parameter)
        shaped = [
            xp.broadcast_to(xp.asarray(x, float), shape)
            for x, shape in zip(leaves, layout.shapes, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"parameter must have the shape of the statistic's value ({error})"
        ) from None
    return layout.flatten(xp, layout.structure.unflatten(shaped))


def _check_resume(resume: Any, resamples: int) -> None:
    if resume is not None and not isinstance(resume, Bootstrap):
        raise TypeError(f"resume must be a result of bootstrap, got {type(resume).__name__}")
    if resume is not None and resume.n_resamples > resamples:
        raise ValueError(
            f"n_resamples is the total, so it must be at least the "
            f"{resume.n_resamples:,} of resume, got {resamples:,}"
        )


def _identity(
    options: _StaticOptions, key: jax.Array, task: ResamplingTask, point: PointEstimate
) -> dict[str, Any]:
    error = options.error and identity.of_statistic(options.error, task.data, point.value_error)
    return {
        "key": fingerprints.of_key(key),
        "data": fingerprints.of_tables(task.data),
        "scheme": identity.of_scheme(point.scheme, task),
        "statistic": identity.of_statistic(task.statistic, task.data, point.value),
        "studentize": error or options.studentize,
    }
