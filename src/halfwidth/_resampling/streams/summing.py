"""Functions of means in one pass over chunks, with progress and checkpoints."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._inputs import samples, tables
from halfwidth._resampling import fingerprint
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Chunk, Part
from halfwidth._resampling.streams.rows import Rows, joined
from halfwidth._resampling.streams.state import BootstrapStream
from halfwidth._resampling.streams.sums import Sums
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._results.archive import PathLike
from halfwidth._running import fingerprints
from halfwidth._running.backend import Backend
from halfwidth._running.checkpoint import refusal
from halfwidth._running.job import Job

Record = dict[str, PyTree]  # What a checkpoint holds of one part.


class Summing:
    """Reduces each slab or, up to a checkpoint's last row, compares it with what was reduced.

    A checkpoint holds the record of the only part, or under "parts" that of each by its `repr`.
    A record of format 1 has no "integers", and its clusters' time stamps count in microseconds.
    """

    def __init__(
        self,
        task: StreamTask,
        backend: Backend,
        rows_in: Callable[[Part], int | None],
        checkpoint: PathLike | None,
    ) -> None:
        self._task, self._backend, self._rows_in, self._path = task, backend, rows_in, checkpoint
        self._is_whole = task.by is None and task.contrast is None
        self._records: dict[str, Record] = {}
        self._unchecked: dict[str, Record] = {}
        self._done, self._is_format_1 = 0, False
        self.census = Census(task.n_resamples)
        self.states: dict[Part, BootstrapStream] = {}
        self.partial: BootstrapStream | None = None

    def run(self, chunks: Iterable[Chunk], job: Job, total: int | None) -> None:
        if job.state is not None:
            self._unchecked = dict(job.state.get("parts", {repr(Part(None, 0)): job.state}))
            self._is_format_1 = not {"parts", "integers"} & job.state.keys()
        reduce = functools.partial(self._reduce, job, total)
        for chunk in chunks:
            self.census.add(chunk)
            for part, rows in (self._as_in_format_1(chunk) if self._is_format_1 else chunk).parts():
                if part not in self.states:
                    self.states[part] = BootstrapStream(self._task, part, self._rows_in(part))
                self.states[part] = self.states[part]._with_rows(rows, reduce)
        # Stored parts come first, so that the others are saved as they are done.
        for part in sorted(self.states, key=lambda part: repr(part) not in self._unchecked):
            if self.states[part]._buffer:
                self.states[part] = reduce(self.states[part])
        if self._unchecked:
            raise self._refusal("data")

    def _reduce(self, job: Job, total: int | None, state: BootstrapStream) -> BootstrapStream:
        name, rows = repr(state._part), joined(state._buffer)
        record: Record = {"data": "", "statistic": {}} | self._records.get(name, {})
        if self._path is not None:
            record["data"] = rows.digest(record["data"])
            if not self._is_format_1:
                record["integers"] = rows.digest_of_long_integers(record.get("integers", ""))
            record["statistic"] = record["statistic"] or _statistic_record(state, rows)
        if name in self._unchecked:
            state = self._skipped(state, record, self._unchecked[name])
        else:
            state = state._flushed(self._backend, total or self.census.rows.total())
        sums = state._sums and state._sums._asdict()
        self._records[name] = record = record | {"rows": state._next_row, "sums": sums}
        self._done += rows.size
        if not self._unchecked:  # Until then, the file must stay as it is.
            self.partial = state if self._is_whole else None
            parts = {"parts": dict(self._records) if self._path is not None else {}}
            job.record(record if self._is_whole else parts, self._done, total)
        return state

    def _skipped(self, state: BootstrapStream, record: Record, stored: Record) -> BootstrapStream:
        state = dataclasses.replace(state, _buffer=())
        # Outputs depend on the data too, so only a description can be blamed this early.
        described = {k: entry for k, entry in record["statistic"].items() if isinstance(entry, str)}
        if fingerprints.differences(stored["statistic"], described):
            raise self._refusal("statistic")
        if state._next_row < stored["rows"]:
            return state
        same = all(record.get(name) == stored.get(name) for name in ("data", "integers"))
        if state._next_row > stored["rows"] or not same:
            raise self._refusal("data")
        if fingerprints.differences(stored["statistic"], record["statistic"]):
            raise self._refusal("statistic")
        del self._unchecked[repr(state._part)]
        sums = stored["sums"] and Sums(**stored["sums"])
        return dataclasses.replace(state, _spans=((0, state._next_row),), _sums=sums)

    def _as_in_format_1(self, chunk: Chunk) -> Chunk:
        if chunk.clusters is None or chunk.clusters.dtype.kind != "M":
            return chunk
        coarse = chunk.clusters.astype("datetime64[us]")
        if len(np.unique(coarse)) < len(np.unique(chunk.clusters)):
            raise self._refusal("set of clusters, in which stamps within a microsecond were one")
        return chunk._replace(clusters=coarse)

    def _refusal(self, what: str) -> ValueError:
        assert self._path is not None
        return refusal(self._path, f"was written for another {what}")


def _statistic_record(state: BootstrapStream, rows: Rows) -> dict[str, object]:
    usable, outputs = state._task.usable(rows.data)[0], []
    with jax.enable_x64(True), np.errstate(all="ignore"):
        if tables.row_count(usable):
            features, numbers = state._bound.with_numbers(state._statistic, usable)
            outputs = jax.tree.leaves(features.statistic.evaluate(np, numbers))
        flat = np.concatenate([np.ravel(output) for output in outputs] or [np.empty(0)])
        floats = samples.with_floats(samples.as_arrays(rows.data))
        return fingerprint.of_statistic(state._statistic, floats, flat)
