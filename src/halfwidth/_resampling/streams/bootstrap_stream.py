"""The bootstrap of rows that arrive in chunks."""

import functools
from collections.abc import Callable, Hashable

import jax
from jax.sharding import Mesh

from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.streams import order
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import By, Part
from halfwidth._resampling.streams.gathering import RunOptions
from halfwidth._resampling.streams.sources import Chunks, ChunkSource
from halfwidth._resampling.streams.summed_result import result_of
from halfwidth._resampling.streams.summing import Summing
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._results.archive import PathLike
from halfwidth._running import fingerprints
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers

_NAME = "bootstrap_stream"

RowCounts = int | tuple[int, ...] | None


def bootstrap_stream(
    key: Key,
    chunks: Chunks,
    statistic: Callable[..., PyTree],
    *,
    n_resamples: int = 9_999,
    n_rows: int | tuple[int, int] | None = None,
    paired: bool | None = None,
    by: By = None,
    cluster: Hashable = None,
    nan_policy: str = "raise",
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Bootstrap more rows than fit in memory.

    A function of means takes one pass. A quantile or expected shortfall takes a few: a list or a
    function is read again, and any other iterable is spooled to a temporary file.

    Args:
        chunks: tables, or tuples of paired tables, of any lengths; or a function that returns them.
        statistic: a function of means, a quantile or an expected shortfall from `halfwidth.stats`,
            or a difference or lift of one.
        n_rows: the total number of rows, or that of each independent sample. Without it, each row
            of a function of means counts Poisson(1) times (Hanley and MacGibbon, 2006). Given, the
            bootstrap is the ordinary one, as it always is for order statistics; groups' rows are
            then counted in a pass of their own.
        paired: False for a difference or lift of independent samples, given as a tuple of each
            one's chunks, or as chunks that are pairs of tables. True pairs the chunks of a tuple.
        by: the name, or the place in a tuple, of a column of labels, or a list of those. Each field
            of the result is then a dict by label.
        cluster: the name, or the place in a tuple, of a column of ids. Rows with one id share one
            Poisson weight, wherever in the stream they are.
        checkpoint: a file in which the work is saved. The same call resumes from it: rows that
            are already done are read and compared, but not resampled.

    The other arguments are those of `bootstrap`.

    >>> import halfwidth as hw, numpy as np
    >>> def chunks():
    ...     return (np.arange(start, start + 100) for start in range(0, 1000, 100))
    >>> float(hw.bootstrap_stream(jax.random.key(0), chunks, hw.stats.quantile(0.25)).value)
    249.75
    """
    task = StreamTask.checked(
        key,
        statistic,
        n_resamples=n_resamples,
        cluster=cluster,
        nan_policy=nan_policy,
        by=by,
        paired=paired,
    )
    rows: RowCounts
    if isinstance(n_rows, tuple | list) and len(n_rows) == task.sides == 2:
        rows = tuple(task.checked_rows(count) for count in n_rows)
    else:
        rows = None if n_rows is None else task.checked_rows(n_rows)
    settings = {
        "key": fingerprints.of_key(checks.typed_key(key)),
        "n_resamples": task.n_resamples,
        "cluster": repr(cluster),
        "by": repr(by),
        "value of paired": task.sides,
        "statistic": {"is summed": task.is_summed, "contrast": type(task.contrast).__name__},
    }
    options = RunOptions(mesh=mesh, progress=progress, checkpoint=checkpoint)
    with ChunkSource(task, chunks, paired) as source:
        if task.is_summed:
            return _summed(task, source, rows, settings, options)
        return _ranked(key, task, source, rows, settings, options)


def _summed(
    task: StreamTask, source: ChunkSource, rows: RowCounts, settings: PyTree, options: RunOptions
) -> Bootstrap:
    counts: dict[Part, int] = {}
    with Workers(options["mesh"]) as workers:
        summing = Summing(
            task, task.backend(workers, options["mesh"]), counts.get, options["checkpoint"]
        )
        with Job(
            _NAME,
            unit="rows",
            progress=options["progress"],
            checkpoint=options["checkpoint"],
            identity=lambda: settings | {"n_rows": rows},
            partial=lambda _: summing.partial,
            spans_hosts=workers.spans_hosts,
        ) as job:
            if rows is not None:
                counts |= _rows_of_parts(task, source, rows)
            summing.run(source.chunks(is_last=True), job, sum(counts.values()) or None)
    _require_rows(rows, summing.census)
    if counts and counts != summing.census.rows:
        raise ValueError("the chunks changed between two passes over them")
    return result_of(
        task, summing.census, {part: own._summed() for part, own in summing.states.items()}
    )


def _rows_of_parts(
    task: StreamTask, source: ChunkSource, rows: int | tuple[int, ...]
) -> dict[Part, int]:
    each = rows if isinstance(rows, tuple) else (rows,)
    if task.by is None and len(each) == task.sides:
        return {Part(None, side): count for side, count in enumerate(each)}
    census = source.reduced(lambda _: Census(task.n_resamples))
    _require_rows(rows, census)
    return census.rows


def _ranked(
    key: Key,
    task: StreamTask,
    source: ChunkSource,
    rows: RowCounts,
    settings: PyTree,
    options: RunOptions,
) -> Bootstrap:
    with jax.enable_x64(True), Workers(options["mesh"]) as workers:
        with Job(
            _NAME,
            unit="rows read",
            progress=options["progress"],
            checkpoint=None,
            identity=dict,
            partial=lambda _: None,
        ) as reading:
            source.on_rows = functools.partial(reading.record, None)
            first = order.first_pass(task, source, is_alone=True)
            _require_rows(rows, first.census)
            backend = task.backend(workers, options["mesh"])
            assembly = None if first.gathered.chunks else order.assembled(source, first, backend)
        if assembly is not None:
            settings["statistic"]["ranked"] = repr(task.statistic)
            with Job(
                _NAME,
                unit="resamples",
                progress=options["progress"],
                checkpoint=options["checkpoint"],
                identity=lambda: settings | {"data": first.digest()},
                partial=assembly.interrupted,
                spans_hosts=workers.spans_hosts,
            ) as job:
                if isinstance(job.state, dict):  # The first release's files name no statistic here.
                    raise job.refusal("statistic")
                return assembly.result(workers, job)
    return first.gathered.result(key, task, **options)


def _require_rows(rows: RowCounts, census: Census) -> None:
    each = census.total(0), census.total(1)
    if isinstance(rows, tuple) and rows != each:
        raise ValueError(f"n_rows is {rows}, but the samples' chunks held {each} rows")
    if isinstance(rows, int) and rows != sum(each) + census.unlabelled:
        held = sum(each) + census.unlabelled
        raise ValueError(f"n_rows is {rows:,}, but the chunks held {held:,} rows")
