"""The streamed bootstrap, with each partition reduced where it lies."""

import collections
import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax

from halfwidth._adapters.dask_partitions import DaskPartitions, distributed
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs.tables import Table
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.streams import order
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import By, Part
from halfwidth._resampling.streams.state import BootstrapStream
from halfwidth._resampling.streams.summed_result import result_of
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._running.workers import Workers

_LOOPBACK = "127.0.0.1"


def bootstrap(
    key: Key,
    data: Table,
    statistic: Callable[..., PyTree],
    *,
    n_resamples: int = 9999,
    paired: bool | None = None,
    by: By = None,
    cluster: Hashable = None,
    nan_policy: str = "raise",
    client: "distributed.Client | None" = None,
) -> Bootstrap:
    """Bootstrap a Dask frame, series or array.

    Each worker reduces its partitions, to a few sums for each resample or to the values near a
    quantile, and only those travel. The result equals that of `halfwidth.bootstrap_stream` on the
    same rows in the same order, up to rounding, whatever the partitions and the workers. If a
    worker dies, Dask repeats its tasks and they give the same numbers again.

    By default this is the exact bootstrap: the stream with `n_rows` given. For a function of
    means with `cluster` or `nan_policy="omit"` it is the Poisson bootstrap: the stream without.

    Partitions are computed more than once, and must come out the same each time. `persist()` data
    that are costly or random to make. Every worker needs the same release of halfwidth.

    Args:
        key: a JAX PRNG key.
        data: a Dask frame, series or array, with rows along axis 0, or a tuple of them. Select the
            columns first.
        statistic: a function of means, such as `stats.mean()`, `stats.ols()` or
            `stats.of_means(...)`, a quantile or an expected shortfall, or a difference or lift of
            one. Plain functions are refused.
        n_resamples: the number of resamples.
        paired: for a tuple, whether its rows belong together. If so, they need the same partitions.
        by: the frame's column of labels, or a list of them. Each field of the result is then a
            dict by label.
        cluster: the frame's column of cluster ids, numbers or text. A cluster may span partitions.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or infinity.
        client: a `distributed.Client`. The default is the current client; with none, a cluster
            is started in this process for the call, on 127.0.0.1 and without a dashboard.

    Returns:
        A `Bootstrap`.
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
    partitions = DaskPartitions(task, data, paired)
    with _client(client) as partitions.client:
        return _summed(task, partitions) if task.is_summed else _ranked(key, task, partitions)


class _Summed(NamedTuple):
    census: Census
    states: dict[Part, BootstrapStream]

    def merge(self, other: "_Summed") -> "_Summed":
        states = self.states | other.states
        for part in self.states.keys() & other.states.keys():
            states[part] = self.states[part]._joined(other.states[part])
        return _Summed(self.census.merge(other.census), states)


def _summed(task: StreamTask, partitions: DaskPartitions) -> Bootstrap:
    counts = partitions.row_counts()
    totals: collections.Counter[Part] = collections.Counter()
    for own in counts:
        totals.update(own)
    is_exact = task.cluster is None and task.nan_policy == "raise"
    # The first spelling of a label, such as 1 or 1.0, fixes its draws in every partition.
    states = {p: BootstrapStream(task, p, n if is_exact else None) for p, n in totals.items()}
    before: collections.Counter[Part] = collections.Counter()
    functions, first_rows = [], [0, 0]
    for side, own in zip(partitions.sides, counts, strict=True):
        starts = {part: dataclasses.replace(states[part], _next_row=before[part]) for part in own}
        functions.append(
            functools.partial(_reduce, task, starts, own, side, first_rows[side], totals.total())
        )
        before.update(own)
        first_rows[side] += sum(own.values())
    census, merged = partitions.merged(functions)
    return result_of(task, census, {part: own._summed() for part, own in merged.items()})


def _reduce(
    task: StreamTask,
    starts: dict[Part, BootstrapStream],
    counted: dict[Part, int],
    side: int,
    first_row: int,
    job_rows: int,
    partition: Table,
) -> _Summed:
    chunk, census = task.chunk_of(partition, side, "data", first_row), Census(task.n_resamples)
    if chunk.size:
        census.add(chunk)
    if dict(census.rows) != dict(counted):
        raise ValueError(
            f"a partition had {sum(counted.values()):,} rows when counted and has "
            f"{census.rows.total():,} now, or other labels; persist() the data first"
        )
    with Workers() as workers:
        flushed = functools.partial(
            BootstrapStream._flushed, backend=task.backend(workers), job_rows=job_rows
        )
        parts = chunk.parts() if chunk.size else ()
        return _Summed(census, {p: flushed(starts[p]._with_rows(r, flushed)) for p, r in parts})


def _ranked(key: Key, task: StreamTask, partitions: DaskPartitions) -> Bootstrap:
    first = order.first_pass(task, partitions, is_alone=False)
    if first.gathered.chunks:
        return first.gathered.result(key, task)
    with jax.enable_x64(True), Workers() as workers:
        return order.assembled(partitions, first, task.backend(workers)).result(workers)


@contextlib.contextmanager
def _client(client: distributed.Client | None) -> Iterator[distributed.Client]:
    if client is None:
        with contextlib.suppress(ValueError):
            client = distributed.get_client()
    elif not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a distributed.Client, got {type(client).__name__}")
    if client is not None:
        yield client
        return
    # JAX frees the interpreter's lock, so threads suffice, and a script needs no main guard.
    with (
        distributed.LocalCluster(
            n_workers=1,
            processes=False,
            protocol="tcp://",
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        ) as local,
        distributed.Client(local, set_as_default=False) as own,
    ):
        yield own
