"""The streamed bootstrap, with each partition reduced where it lies."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import halfwidth as hw
from halfwidth._inputs import checks

try:
    import dask
    import distributed
except ImportError as error:
    raise ImportError("halfwidth.dask needs Dask: install halfwidth's `dask` extra") from error

_STATES_PER_MERGE = 8
_LOOPBACK = "127.0.0.1"


def bootstrap(
    key: Any,
    data: Any,
    statistic: Any,
    *,
    n_resamples: int = 9999,
    cluster: Any = None,
    nan_policy: str = "raise",
    client: Any = None,
) -> "hw.Bootstrap":
    """Bootstrap a function of means over a Dask frame, series or array.

    Each worker reduces its partitions to a few sums for each resample, and only those travel.
    The result equals that of `halfwidth.bootstrap_stream` on the same rows in the same order, up
    to rounding, whatever the partitions and the workers. If a worker dies, Dask repeats its
    tasks and they draw the same numbers again.

    By default this is the exact bootstrap: the stream with `n_rows` given. With `cluster` or
    `nan_policy="omit"` it is the Poisson bootstrap: the stream without `n_rows`.

    Rows are counted first, so partitions of unknown length are computed twice and must come out
    the same both times. `persist()` data that are costly or random to make. Every worker needs
    the same release of halfwidth.

    Args:
        key: a JAX PRNG key.
        data: a Dask frame, series or array, with rows along axis 0. Select the columns first.
        statistic: a function of means, such as `stats.mean()`, `stats.ratio()`, `stats.ols()`
            or `stats.of_means(...)`. Quantiles and plain functions are refused.
        n_resamples: the number of resamples.
        cluster: the frame's column of cluster ids, numbers or text. A cluster may span partitions.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or infinity.
        client: a `distributed.Client`. The default is the current client; with none, a cluster
            is started in this process for the call, on 127.0.0.1 and without a dashboard.

    Returns:
        A `Bootstrap`.
    """
    options = {"n_resamples": n_resamples, "cluster": cluster, "nan_policy": nan_policy}
    hw.BootstrapStream.start(key, statistic, **options)  # Checks the arguments before any work.
    partitions, lengths = _partitions(data, cluster)
    with _client(client) as runner:
        if np.isnan(lengths).any():
            counts = [dask.delayed(len)(partition) for partition in partitions]
            lengths = runner.gather(runner.compute(counts))
        n = checks.count("the number of rows in data", sum(lengths), least=2)
        exact = cluster is None and nan_policy == "raise"
        start = functools.partial(
            hw.BootstrapStream.start, key, statistic, n_rows=n if exact else None, **options
        )
        first_rows = itertools.accumulate(lengths, initial=0)
        states = [
            dask.delayed(_reduce)(start, partition, int(first_row), int(length))
            for partition, first_row, length in zip(partitions, first_rows, lengths, strict=False)
            if length
        ]
        while len(states) > 1:
            starts = range(0, len(states), _STATES_PER_MERGE)
            states = [dask.delayed(_merge)(*states[i : i + _STATES_PER_MERGE]) for i in starts]
        return runner.compute(states[0]).result().result()


def _partitions(data: Any, cluster: Any) -> tuple[list[Any], list[Any]]:
    """The delayed partitions, and the length of each: NaN where it is not known yet."""
    if not (dask.is_dask_collection(data) and getattr(data, "ndim", 0) >= 1):
        raise TypeError(
            f"data must be a Dask frame, series or array, got {type(data).__name__}; for data in "
            "memory use halfwidth.bootstrap"
        )
    if cluster is not None and cluster not in list(getattr(data, "columns", ())):
        raise ValueError(f"cluster must name a column of a Dask frame, got {cluster!r}")
    if not hasattr(data, "chunks"):
        partitions = data.to_delayed()
        return partitions, [np.nan] * len(partitions)
    if any(len(chunks) > 1 for chunks in data.chunks[1:]):
        data = data.rechunk(dict.fromkeys(range(1, data.ndim), -1))
    return list(data.to_delayed().ravel()), list(data.chunks[0])


@contextlib.contextmanager
def _client(client: Any) -> Iterator[Any]:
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
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def _reduce(start: Callable[..., Any], partition: Any, first_row: int, length: int) -> Any:
    if len(partition) != length:
        raise ValueError(
            f"a partition had {length:,} rows when counted and has {len(partition):,} now; "
            "persist() the data first"
        )
    return start(first_row=first_row).update(partition).flush()


def _merge(*states: Any) -> Any:
    return functools.reduce(hw.BootstrapStream.merge, states)
