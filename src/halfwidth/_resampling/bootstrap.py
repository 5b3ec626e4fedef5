"""The bootstrap of data in memory."""

import dataclasses
import functools
from typing import Literal

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.calls import UserFunction
from halfwidth._resampling.arguments import Schemes
from halfwidth._resampling.calls import Call, SingleCall
from halfwidth._resampling.groups.call import GroupedCall
from halfwidth._resampling.groups.splitting import split_by
from halfwidth._resampling.preparing import (
    options_for,
)
from halfwidth._resampling.resident.setup import set_up_in_place
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.setup import (
    precision_for,
    set_up,
)
from halfwidth._resampling.summarising import (
    MOST_RESAMPLES,
    warn_about_result,
)
from halfwidth._resampling.wild.path import with_signs_enumerated
from halfwidth._results.archive import PathLike
from halfwidth._results.status import Status
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.processes import checked_workers
from halfwidth._running.workers import Workers, flat_mesh
from halfwidth._statistics.recognition import as_statistic, holds_function


@own_settings()
def bootstrap(
    key: Key,
    data: object,
    statistic: UserFunction,
    *,
    n_resamples: int | Literal["auto"] = 9_999,
    paired: bool | None = None,
    scheme: Schemes = None,
    by: object = None,
    studentize: bool | UserFunction = False,
    calibrate: bool | int = False,
    parameter: PyTree = None,
    nan_policy: str = "raise",
    mc_rtol: float = 0.01,
    max_resamples: int = 128_000,
    resume: Bootstrap | None = None,
    batch_size: int | None = None,
    workers: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Resample the data, and evaluate the statistic on each resample (Efron, 1979).

    Args:
        key: a JAX PRNG key. Replicate b depends on the key and on b alone.
        data: a table (array, list, dict or data frame) with rows along axis 0, or a tuple of them.
        statistic: one of `halfwidth.stats`, or any function with an argument for each table. It
            gets the tables as you gave them, and must have no side effects.
        n_resamples: a count, or "auto" to double it from 1,000 until the Monte Carlo error of each
            end of the default 95% interval is at most `mc_rtol` of its width, or until
            `max_resamples`.
        paired: for a tuple, whether its tables' rows belong together.
        scheme: one of `halfwidth.schemes`; the default is `iid()`. Independent samples may
            have a tuple of them, one each.
        by: a column's name, a list of names, or a label for each row. Each group is resampled
            within itself, but clusters are drawn once for all, and each field of the result is a
            dict by label. Named columns leave the table.
        studentize: keep a standard error for each resample, as `method="studentized"` needs. True
            uses the delta method for functions of means and 100 nested resamples otherwise. A
            function is called like the statistic and returns its standard error.
        calibrate: resample each resample too, 250 times or as often as given: the double
            bootstrap, which `method="calibrated"` needs. It covers better in a small sample.
        parameter: the centre from which `bias` and `mse` are measured.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or an infinity.
        resume: an earlier result of the same call, whose replicates are kept and added to.
        batch_size: how many resamples are worked on at once; by default, what fits the memory.
        workers: the most cores to use, or -1 for all. A function that is not compiled is spread
            over that many processes, which needs the `parallel` extra.
        mesh: the devices to use; by default, in a concrete call, all local ones.
        progress: show a progress bar.
        checkpoint: a file in which the work is saved, and from which the same call resumes.

    >>> import jax, halfwidth as hw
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
    workers = checked_workers(workers)
    _check_resume(resume, resamples)
    options_of = functools.partial(
        options_for,
        resamples=resamples,
        studentize=studentize,
        calibrate=calibrate,
        batch_size=batch_size,
    )
    keeps_own = callable(studentize) and holds_function(as_statistic(studentize))
    call: Call
    with np.errstate(all="ignore"):
        if by is not None:
            split = split_by(data, statistic, paired, scheme, nan_policy, by, keeps_own)
            call = GroupedCall(key, split, options_of, parameter)
        else:
            of_data = functools.partial(
                set_up, statistic=statistic, paired=paired, scheme=scheme, nan_policy=nan_policy
            )
            if studentize is False and calibrate is False:
                task, inputs = set_up_in_place(of_data, data, statistic, scheme)
            else:  # Their paths read the data on the host.
                task, inputs = of_data(data, keeps_own=keeps_own)
            options = options_of(task, inputs)
            task, patterns = with_signs_enumerated(task, resamples)
            if patterns is not None:
                resamples, automatic, resume = patterns, False, None
            call = SingleCall(
                key, task, dataclasses.replace(options, resamples=resamples), parameter
            )

    if is_traced():
        refuse_when_traced(progress=progress, checkpoint=checkpoint, resume=resume)
        refuse_when_traced(**{"n_resamples='auto'": automatic})
        return call.traced(flat_mesh(mesh))

    with (
        precision_for(call.task),
        np.errstate(all="ignore"),
        Workers(mesh, workers, 9_999 if automatic else resamples) as runner,
    ):
        replication = call.replication(runner)
        point = replication.point
        with Job(
            "bootstrap",
            unit="resamples",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: call.identity(point),
            partial=lambda drawn: point.summarise(drawn, Status.INTERRUPTED),
            spans_hosts=runner.spans_hosts,
        ) as job:
            replication = call.resumed(replication, resume, job.state, checkpoint)
            with replication.running(call.task.statistic):
                if automatic:
                    least = 0 if resume is None else resume.n_resamples
                    result = replication.until_precise(mc_rtol, least, job)
                else:
                    result = point.summarise(replication.first(resamples, job))
    warn_about_result(result)
    return result


def _check_resume(resume: object, resamples: int) -> None:
    if resume is not None and not isinstance(resume, Bootstrap):
        raise TypeError(f"resume must be a result of bootstrap, got {type(resume).__name__}")
    if resume is not None and resume.n_resamples > resamples:
        raise ValueError(
            f"n_resamples is the total, so it must be at least the "
            f"{resume.n_resamples:,} of resume, got {resamples:,}"
        )
