"""The state of a one-pass bootstrap."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Hashable

import jax
import numpy as np

from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks, tables
from halfwidth._random.generator import Stream
from halfwidth._resampling import legacy
from halfwidth._resampling.kernels.means.sizes import slab_rows
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._resampling.loop import require_room
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.streams.binding import Binding
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Part
from halfwidth._resampling.streams.rows import Columns, Rows, appended, joined
from halfwidth._resampling.streams.summed_result import SummedPart, result_of
from halfwidth._resampling.streams.sums import Sums, sums_of_slab
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._results import archive
from halfwidth._results.exporting import exported
from halfwidth._running.backend import Backend
from halfwidth._running.workers import Workers
from halfwidth._statistics import stored
from halfwidth._statistics.means import MeanFunction

_MOST_GROUP_SLAB_ROWS = 8 * TILE  # Each group has a buffer, about as large as its sums.
_WHOLE = Part(None, 0)

Spans = tuple[tuple[int, int], ...]


@exported
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BootstrapStream:
    """A bootstrap of a function of means over the rows seen so far. Immutable and picklable.

    Row i's weights depend on the key and on i alone, or on its cluster's id. So parts of the
    data can be reduced apart and merged, and the result does not depend on the chunks.

    >>> import jax, halfwidth as hw
    >>> key, mean = jax.random.key(0), hw.stats.mean()
    >>> head = hw.BootstrapStream.start(key, mean, n_rows=5).update([1, 2, 3])
    >>> tail = hw.BootstrapStream.start(key, mean, n_rows=5, first_row=3).update([4, 10])
    >>> float(head.merge(tail).result().value)
    4.0
    """

    _task: StreamTask
    _part: Part
    _n_rows: int | None
    _next_row: int = 0
    _columns: Columns | None = None
    _binding: Binding | None = None
    _buffer: tuple[Rows, ...] = ()
    _spans: Spans = ()  # The rows that are in `_sums`.
    _sums: Sums | None = None

    _kind = "bootstrap stream"

    @classmethod
    def start(
        cls,
        key: Key,
        statistic: Callable[..., PyTree],
        *,
        n_resamples: int = 9_999,
        n_rows: int | None = None,
        first_row: int = 0,
        cluster: Hashable = None,
        nan_policy: str = "raise",
    ) -> "BootstrapStream":
        """A state with no rows. `first_row` is the number, in all the data, of the first to come.

        The other arguments are those of `bootstrap_stream`.
        """
        task = StreamTask.checked(
            key, statistic, n_resamples=n_resamples, cluster=cluster, nan_policy=nan_policy
        )
        if not task.is_summed:
            raise ValueError(
                "statistic must be a function of means; a quantile or expected shortfall takes "
                "several passes, which bootstrap_stream and halfwidth.dask.bootstrap make"
            )
        first_row = checks.count("first_row", first_row, least=0)
        return cls(task, _WHOLE, None if n_rows is None else task.checked_rows(n_rows), first_row)

    @property
    def next_row(self) -> int:
        """The number, in all the data, of the row that `update` expects next."""
        return self._next_row

    def update(self, chunk: object) -> "BootstrapStream":
        """The state with the next rows added: a table, or a tuple of paired tables."""
        state, checked = self, self._task.chunk_of(chunk, 0, "a chunk", self._next_row)
        with Workers() as workers:
            for _, rows in checked.parts() if checked.size else ():
                state = state._with_rows(
                    rows, lambda full: full._flushed(self._task.backend(workers))
                )
        return state

    def flush(self) -> "BootstrapStream":
        """The same state with its buffered rows reduced, so that it is small to send."""
        with Workers() as workers:
            return self._flushed(self._task.backend(workers))

    def merge(self, other: "BootstrapStream") -> "BootstrapStream":
        """The state of both sets of rows. Further rows follow the later of the two."""
        if not isinstance(other, BootstrapStream):
            raise TypeError(f"other must be a BootstrapStream, got {type(other).__name__}")
        for name, mine, theirs in zip(
            _SETTING_NAMES, self._comparable(), other._comparable(), strict=True
        ):
            if mine != theirs:
                raise ValueError(f"cannot merge streams that were started with another {name}")
        for bound, statistic in itertools.product(
            (self._binding, other._binding), (self._statistic, other._statistic)
        ):
            if bound is not None and not bound.is_of(statistic):
                raise ValueError(
                    "cannot merge streams that were started with another statistic, or with one "
                    "that reads a value that has changed"
                )
        return self.flush()._joined(other.flush())

    def result(self) -> Bootstrap:
        """The bootstrap of all rows so far."""
        state = self.flush()
        seen = sum(stop - start for start, stop in state._spans)
        if self._n_rows not in (None, seen):
            raise ValueError(f"n_rows is {self._n_rows:,}, but the chunks held {seen:,} rows")
        census = Census(self._task.n_resamples, collections.Counter({_WHOLE: seen}))
        census.columns = {} if state._columns is None else {0: state._columns}
        return result_of(self._task, census, {_WHOLE: state._summed()})

    def save(self, path: archive.PathLike) -> None:
        """Write this to `path`, atomically and without pickle. `halfwidth.load` opens it."""
        if self._task.statistic.holds_function:
            raise TypeError(
                "a stream of stats.of_means holds your own functions, which save never stores, "
                "since loading them would run code; use pickle instead"
            )
        fields = self.flush()._stored_fields() | {
            "statistic": stored.described(self._task.statistic)
        }
        archive.write(path, self._kind, fields)

    def __getstate__(self) -> dict[str, PyTree]:
        """Plain data, so that a pickle names no class of ours but this one."""
        return self._stored_fields()

    def __setstate__(self, fields: dict[str, PyTree]) -> None:
        fields = fields if "stream" in fields else legacy.stream_fields(fields)
        vars(self).update(vars(self._from_fields(**fields)))

    def _stored_fields(self) -> dict[str, PyTree]:
        task, binding = self._task, self._binding
        return {
            "stream": tuple(task.stream),
            "statistic": stored.described(task.given),
            "n_resamples": task.n_resamples,
            "cluster": task.cluster,
            "nan_policy": task.nan_policy,
            "by": task.by,
            "paired": None if task.contrast is None else False,
            "part": tuple(self._part),
            "n_rows": self._n_rows,
            "next_row": self._next_row,
            "columns": self._columns and tuple(self._columns),
            "probe": binding and binding.probe,
            "record": binding and binding.record,
            "buffer": [tuple(rows) for rows in self._buffer],
            "spans": self._spans,
            "sums": self._sums and tuple(self._sums),
        }

    @classmethod
    def _from_fields(cls, **fields: PyTree) -> "BootstrapStream":
        options: PyTree = {
            k: fields.get(k) for k in ("n_resamples", "cluster", "nan_policy", "by", "paired")
        }
        task = StreamTask.checked(
            Stream(*fields["stream"]), stored.rebuilt(fields["statistic"]), **options
        )
        columns, binding = fields["columns"] and Columns(*fields["columns"]), None
        if columns is not None:
            assert isinstance(task.statistic, MeanFunction)
            binding = Binding.restored(
                task.statistic, columns.data, fields["probe"], fields["record"]
            )
        return cls(
            task,
            Part(*fields.get("part", _WHOLE)),
            fields["n_rows"],
            fields["next_row"],
            columns,
            binding,
            tuple(Rows(*rows) for rows in fields["buffer"]),
            fields["spans"],
            fields["sums"] and Sums(*fields["sums"]),
        )

    def __repr__(self) -> str:
        rows = sum(stop - start for start, stop in self._spans) + sum(r.size for r in self._buffer)
        return f"BootstrapStream({rows:,} rows, n_resamples={self._task.n_resamples:,})"

    def _with_rows(
        self, rows: Rows, when_full: Callable[["BootstrapStream"], "BootstrapStream"]
    ) -> "BootstrapStream":
        """The state after more rows. `when_full` empties a full buffer."""
        state = self if self._columns else self._bound_to(rows)
        assert state._columns is not None
        state._columns.require_like_ids(rows.has_text_ids)
        rows = rows._replace(data=state._columns.matched(rows.data, state._next_row))
        if self._n_rows is not None and state._next_row + rows.size > self._n_rows:
            raise ValueError(f"n_rows is {self._n_rows:,}, but the chunks hold more rows")
        slab, taken = slab_rows(state._bound.features.size + 1), 0
        slab = slab if self._task.by is None else min(slab, _MOST_GROUP_SLAB_ROWS)
        while taken < rows.size:
            part = rows.copied(taken, taken + slab - state._next_row % slab)
            taken += part.size
            buffer = appended(state._buffer, part)
            state = dataclasses.replace(
                state, _buffer=buffer, _next_row=state._next_row + part.size
            )
            if state._next_row % slab == 0:
                state = when_full(state)
        return state

    def _flushed(self, backend: Backend, job_rows: int = 0) -> "BootstrapStream":
        if not self._buffer:
            return self
        if not self._bound.is_of(self._statistic):
            raise ValueError(
                "statistic has changed since the first chunk: a value that it reads has"
            )
        rows, sums = joined(self._buffer), None
        start, (data, kept) = self._next_row - rows.size, self._task.usable(rows.data)
        kept = np.ones(rows.size, bool) if kept is None else kept
        if kept.any():
            with jax.enable_x64(True), np.errstate(all="ignore"):
                features, numbers = self._bound.with_numbers(self._statistic, data)
                sums = sums_of_slab(
                    backend,
                    self._task.stream_of(self._part),
                    features,
                    None if self._sums is None else self._sums.origin,
                    Rows(numbers, None if rows.ids is None else rows.ids[kept]),
                    kept,
                    start,
                    self._task.n_resamples,
                    self._n_rows,
                    job_rows,
                )
        spans = _united(self._spans, ((start, self._next_row),))
        return dataclasses.replace(self._plus(sums), _buffer=(), _spans=spans)

    def _joined(self, second: "BootstrapStream") -> "BootstrapStream":
        """`merge`, for flushed states that are known to be of one call."""
        first = self
        if first._columns is None:
            first = dataclasses.replace(first, _columns=second._columns, _binding=second._binding)
        elif second._columns is not None:
            if first._columns.outline() != second._columns.outline():
                raise ValueError("cannot merge streams whose columns, or their order, differ")
            first._columns.require_like_ids(second._columns.has_text_ids)
            first._bound.require_like(second._bound.features)
        # Clusters' weights do not depend on row numbers, so their parts may all start at 0.
        shift = first._next_row if self._task.cluster is not None else 0
        spans = _united(first._spans, tuple((a + shift, b + shift) for a, b in second._spans))
        next_row = max(first._next_row, second._next_row + shift)
        return dataclasses.replace(first._plus(second._sums), _spans=spans, _next_row=next_row)

    def _summed(self) -> SummedPart | None:
        return self._sums and SummedPart(self._sums, self._bound.features, self._n_rows is not None)

    def _plus(self, sums: Sums | None) -> "BootstrapStream":
        if sums is None:
            return self
        total = sums if self._sums is None else self._sums.plus(sums, self._bound.features)
        return dataclasses.replace(self, _sums=total)

    def _bound_to(self, rows: Rows) -> "BootstrapStream":
        data, columns = rows.data, Columns.of(rows.data, rows.has_text_ids)
        usable, _ = self._task.usable(data)
        binding = Binding.of(self._statistic, usable if tables.row_count(usable) else data)
        require_room(self._task.n_resamples, binding.features.size + 1)
        return dataclasses.replace(self, _columns=columns, _binding=binding)

    @property
    def _bound(self) -> Binding:
        assert self._binding is not None
        return self._binding

    @property
    def _statistic(self) -> MeanFunction:
        assert isinstance(self._task.statistic, MeanFunction)
        return self._task.statistic

    def _comparable(self) -> tuple[object, ...]:
        task = self._task
        key = tuple(map(int, task.stream))
        return key, repr(task.statistic), task.n_resamples, self._n_rows, task.cluster


_SETTING_NAMES = ("key", "statistic", "n_resamples", "n_rows", "cluster")


def _united(first: Spans, second: Spans) -> Spans:
    spans: list[tuple[int, int]] = []
    for start, stop in sorted(first + second):
        if spans and start < spans[-1][1]:
            raise ValueError(
                f"both streams hold row {start:,}; start each with the first_row of its part"
            )
        if spans and start == spans[-1][1]:
            start = spans.pop()[0]
        spans.append((start, stop))
    return tuple(spans)
