"""The bootstrap in one pass over chunks, with progress and checkpoints."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from halfwidth._inputs import checks, tables
from halfwidth._resampling import identity
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.streams.chunks import Rows, joined
from halfwidth._resampling.streams.state import BootstrapStream
from halfwidth._resampling.streams.sums import Sums
from halfwidth._results.archive import PathLike
from halfwidth._running import fingerprints
from halfwidth._running.checkpoint import refusal
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers


def bootstrap_stream(
    key: jax.Array,
    chunks: Iterable[Any],
    statistic: Callable[..., Any],
    *,
    n_resamples: int = 9_999,
    n_rows: int | None = None,
    cluster: Any = None,
    nan_policy: str = "raise",
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Bootstrap a function of means in one pass, in memory that does not grow with the rows.

    Args:
        chunks: tables, or tuples of paired tables, of any lengths.
        n_rows: the total number of rows. Given, the bootstrap is the ordinary one; without it,
            each row counts Poisson(1) times (Hanley and MacGibbon, 2006).
        cluster: the name, or the place in a tuple, of a column of ids. Rows with one id share one
            Poisson weight, wherever in the stream they are.
        checkpoint: a file in which the work is saved. The same call resumes from it: rows that
            are already done are read and compared, but not resampled.

    The other arguments are those of `bootstrap`.

    >>> import halfwidth as hw
    >>> chunks = (np.arange(start, start + 100) for start in range(0, 1000, 100))
    >>> float(hw.bootstrap_stream(jax.random.key(0), chunks, hw.stats.mean()).value)
    499.5
    """
    state = BootstrapStream.start(
        key,
        statistic,
        n_resamples=n_resamples,
        n_rows=n_rows,
        cluster=cluster,
        nan_policy=nan_policy,
    )
    if (
        isinstance(chunks, Mapping | np.ndarray | jax.Array)
        or hasattr(chunks, "columns")
        or not isinstance(chunks, Iterable)
    ):
        raise TypeError(
            "chunks must be an iterable of tables; for one table, use bootstrap or [table]"
        )
    settings = state._settings
    options = {
        "key": fingerprints.of_key(checks.typed_key(key)),
        "n_resamples": settings.n_resamples,
        "n_rows": settings.n_rows,
        "cluster": repr(cluster),
    }
    with Workers(mesh) as workers:
        walk = _Pass(workers, state, hashing=checkpoint is not None)
        with Job(
            "bootstrap_stream",
            unit="rows",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: options,
            partial=lambda _: walk.reduced,
            spans_hosts=workers.spans_hosts,
        ) as job:
            walk.begin(job, checkpoint)
            for chunk in chunks:
                state = state._with_chunk(chunk, walk.reduce)
            state = walk.finish(state)
    return state.result()


class _Pass:
    """Reduces each slab, or, up to a checkpoint's last row, compares it with what was reduced."""

    def __init__(self, workers: Workers, state: BootstrapStream, hashing: bool) -> None:
        self.reduced = state
        self._workers, self._hashing = workers, hashing
        self._digest = ""
        self._statistic: dict[str, Any] = {}

    def begin(self, job: Job, path: PathLike | None) -> None:
        self._job, self._path, self._stored = job, path, job.state

    def reduce(self, state: BootstrapStream) -> BootstrapStream:
        if self._hashing:
            rows = joined(state._buffer)
            self._digest = rows.digest(self._digest)
            self._statistic = self._statistic or _statistic_record(state, rows)
        if self._stored is not None:
            return self._skip(state)
        self.reduced = state = state._flushed(self._workers)
        sums = state._sums and state._sums._asdict()
        stored = {
            "rows": state._next_row,
            "data": self._digest,
            "statistic": self._statistic,
            "sums": sums,
        }
        self._job.record(stored, state._next_row, state._settings.n_rows)
        return state

    def finish(self, state: BootstrapStream) -> BootstrapStream:
        state = self.reduce(state) if state._buffer else state
        if self._stored is not None:
            raise self._refusal("data")
        return state

    def _skip(self, state: BootstrapStream) -> BootstrapStream:
        stored, state = self._stored, dataclasses.replace(state, _buffer=())
        # Outputs depend on the data too, so only a description can be blamed this early.
        described = {
            name: entry for name, entry in self._statistic.items() if isinstance(entry, str)
        }
        if fingerprints.differences(stored["statistic"], described):
            raise self._refusal("statistic")
        if state._next_row < stored["rows"]:
            return state
        if (state._next_row, self._digest) != (stored["rows"], stored["data"]):
            raise self._refusal("data")
        if fingerprints.differences(stored["statistic"], self._statistic):
            raise self._refusal("statistic")
        sums = stored["sums"] and Sums(**stored["sums"])
        self._stored = None
        self.reduced = dataclasses.replace(state, _spans=((0, state._next_row),), _sums=sums)
        return self.reduced

    def _refusal(self, what: str) -> ValueError:
        return refusal(self._path, f"was written for another {what}")


def _statistic_record(state: BootstrapStream, rows: Rows) -> dict[str, Any]:
    statistic = state._settings.statistic
    finite = tables.take_rows(rows.data, tables.finite_rows(rows.data))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        outputs = (
            jax.tree.leaves(statistic.evaluate(np, finite)) if tables.row_count(finite) else []
        )
        flat = np.concatenate([np.ravel(output) for output in outputs] or [np.empty(0)])
        return identity.of_statistic(statistic, rows.data, flat)
