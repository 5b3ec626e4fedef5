"""The state of a one-pass bootstrap."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.tracing import is_traced
from halfwidth._inputs import checks, tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.means.path import from_sums
from halfwidth._resampling.means.uniform_sums import slab_rows
from halfwidth._resampling.path import LeftOut, power_sums
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.streams.chunks import Rows, appended, joined
from halfwidth._resampling.streams.sums import Sums, sums_of_slab
from halfwidth._resampling.summarising import MOST_RESAMPLES, PointEstimate, require_room
from halfwidth._results.status import warn_about
from halfwidth._running.workers import Workers
from halfwidth._statistics.difference import for_paired_rows
from halfwidth._statistics.means import Features, MeanFunction
from halfwidth._statistics.recognition import as_statistic

_MOST_KNOWN_ROWS = 10**12

Spans = tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class _Settings:
    stream: Stream
    statistic: MeanFunction
    n_resamples: int
    n_rows: int | None
    cluster: Any
    nan_policy: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BootstrapStream:
    """A bootstrap of a function of means over the rows seen so far. Immutable and picklable.

    Row i's weights depend on the key and on i alone, or on its cluster's id. So parts of the
    data can be reduced apart and merged, and the result does not depend on the chunks.

    >>> import halfwidth as hw
    >>> key, mean = jax.random.key(0), hw.stats.mean()
    >>> head = hw.BootstrapStream.start(key, mean, n_rows=5).update([1, 2, 3])
    >>> tail = hw.BootstrapStream.start(key, mean, n_rows=5, first_row=3).update([4, 10])
    >>> float(head.merge(tail).result().value)
    4.0
    """

    _settings: _Settings
    _next_row: int
    _example: Rows | None = None  # No rows, but the stream's columns.
    _buffer: tuple[Rows, ...] = ()
    _spans: Spans = ()  # The rows that are in `_sums`.
    _sums: Sums | None = None

    @classmethod
    def start(
        cls,
        key: jax.Array,
        statistic: Callable[..., Any],
        *,
        n_resamples: int = 9_999,
        n_rows: int | None = None,
        first_row: int = 0,
        cluster: Any = None,
        nan_policy: str = "raise",
    ) -> "BootstrapStream":
        """A state with no rows. `first_row` is the number, in all the data, of the first to come.

        The other arguments are those of `bootstrap_stream`.
        """
        if is_traced():
            raise TypeError("a stream reads its chunks on the host; under jit, use bootstrap")
        stream = Stream.of(checks.typed_key(key))
        chosen = for_paired_rows(as_statistic(statistic))
        if not isinstance(chosen, MeanFunction):
            raise ValueError(
                "statistic must be a function of means from halfwidth.stats, such as mean() or "
                "of_means(...); for others, pass a memory-mapped array to bootstrap, with "
                "scheme=schemes.little_bootstraps() if need be"
            )
        n_resamples = checks.count("n_resamples", n_resamples, most=MOST_RESAMPLES)
        checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
        if n_rows is not None:
            n_rows = checks.count("n_rows", n_rows, least=2, most=_MOST_KNOWN_ROWS)
            if nan_policy == "omit":
                raise ValueError(
                    "n_rows cannot be known when nan_policy='omit' drops rows; leave it out"
                )
        settings = _Settings(stream, chosen, n_resamples, n_rows, cluster, nan_policy)
        return cls(settings, checks.count("first_row", first_row, least=0))

    @property
    def next_row(self) -> int:
        """The number, in all the data, of the row that `update` expects next."""
        return self._next_row

    def update(self, chunk: Any) -> "BootstrapStream":
        """The state with the next rows added: a table, or a tuple of paired tables."""
        with Workers() as workers:
            return self._with_chunk(chunk, lambda full: full._flushed(workers))

    def flush(self) -> "BootstrapStream":
        """The same state with its buffered rows reduced, so that it is small to send."""
        with Workers() as workers:
            return self._flushed(workers)

    def merge(self, other: "BootstrapStream") -> "BootstrapStream":
        """The state of both sets of rows. Further rows follow the later of the two."""
        if not isinstance(other, BootstrapStream):
            raise TypeError(f"other must be a BootstrapStream, got {type(other).__name__}")
        for name, mine, theirs in zip(
            _SETTING_NAMES, self._comparable(), other._comparable(), strict=True
        ):
            if mine != theirs:
                raise ValueError(f"cannot merge streams that were started with another {name}")
        first, second = self.flush(), other.flush()
        if second._example is not None:
            first = first._expecting(second._example)
        # Clusters' weights do not depend on row numbers, so their parts may all start at 0.
        shift = first._next_row if self._settings.cluster is not None else 0
        spans = _united(first._spans, tuple((a + shift, b + shift) for a, b in second._spans))
        next_row = max(first._next_row, second._next_row + shift)
        return dataclasses.replace(first._plus(second._sums), _spans=spans, _next_row=next_row)

    def result(self) -> Bootstrap:
        """The bootstrap of all rows so far."""
        state, settings = self.flush(), self._settings
        seen = sum(stop - start for start, stop in state._spans)
        if settings.n_rows not in (None, seen):
            raise ValueError(f"n_rows is {settings.n_rows:,}, but the chunks held {seen:,} rows")
        n = 0 if state._sums is None else round(state._sums.groups[:, -1].sum())
        if state._sums is None or state._example is None or n < 2:
            raise ValueError(f"chunks must hold at least 2 rows, got {n}")
        features, (origin, replicates, groups) = state._features(), state._sums
        groups, totals = groups[groups[:, -1] > 0], groups.sum(axis=0)
        with np.errstate(all="ignore"):
            value = from_sums(np, features, origin, totals, None)
            left_out = LeftOut(
                from_sums(np, features, origin, totals - groups, None) - value, len(groups)
            )
            point = PointEstimate(
                xp=np,
                layout=features.form.layout,
                value=value,
                parameter=features.values(np, origin, totals[:-1] / n, math.inf),
                influence_sums=power_sums(np, left_out.influence(np)),
                eps=float(np.finfo(np.float64).eps),
                n=n,
                n_omitted=seen - n,
                units=n if settings.cluster is None else len(groups),
                scheme="poisson cluster"
                if settings.cluster is not None
                else "poisson"
                if settings.n_rows is None
                else "iid",
                names=settings.statistic.names(state._example.data),
            )
            result = point.summarise(from_sums(np, features, origin, replicates, None))
        warn_about(result.status)
        return result

    def __repr__(self) -> str:
        rows = sum(stop - start for start, stop in self._spans) + sum(r.size for r in self._buffer)
        return f"BootstrapStream({rows:,} rows, n_resamples={self._settings.n_resamples:,})"

    def _with_chunk(
        self, chunk: Any, when_full: Callable[["BootstrapStream"], "BootstrapStream"]
    ) -> "BootstrapStream":
        """The state after a chunk. `when_full` empties a full buffer."""
        rows, settings = Rows.of_chunk(chunk, self._settings.cluster), self._settings
        if rows.size == 0:
            return self
        state = self._expecting(rows)
        if settings.n_rows is not None and state._next_row + rows.size > settings.n_rows:
            raise ValueError(f"n_rows is {settings.n_rows:,}, but the chunks hold more rows")
        if settings.nan_policy == "raise":
            tables.without_missing(rows.data, "raise", "a chunk", state._next_row)
        slab, taken = slab_rows(state._features().size + 1), 0
        while taken < rows.size:
            part = rows.part(taken, taken + slab - state._next_row % slab)
            taken += part.size
            buffer = appended(state._buffer, part)
            state = dataclasses.replace(
                state, _buffer=buffer, _next_row=state._next_row + part.size
            )
            if state._next_row % slab == 0:
                state = when_full(state)
        return state

    def _flushed(self, workers: Workers) -> "BootstrapStream":
        if not self._buffer:
            return self
        rows, settings = joined(self._buffer), self._settings
        start = self._next_row - rows.size
        origin = None if self._sums is None else self._sums.origin
        with jax.enable_x64(True), np.errstate(all="ignore"):
            sums = sums_of_slab(
                workers,
                settings.stream,
                self._features(),
                origin,
                rows,
                start,
                settings.n_resamples,
                settings.n_rows,
            )
        spans = _united(self._spans, ((start, self._next_row),))
        return dataclasses.replace(self._plus(sums), _buffer=(), _spans=spans)

    def _plus(self, sums: Sums | None) -> "BootstrapStream":
        if sums is None:
            return self
        total = sums if self._sums is None else self._sums.plus(sums, self._features())
        return dataclasses.replace(self, _sums=total)

    def _expecting(self, rows: Rows) -> "BootstrapStream":
        if self._example is None:
            state = dataclasses.replace(self, _example=rows.part(0, 0))
            require_room(self._settings.n_resamples, state._features().size + 1)
            return state
        if rows.shape() != self._example.shape():
            raise ValueError(
                f"every chunk must have the columns of the first; "
                f"those at row {self._next_row:,} differ"
            )
        return self

    def _features(self) -> Features:
        return self._settings.statistic.bind(self._example.data)  # type: ignore[union-attr]

    def _comparable(self) -> tuple[Any, ...]:
        settings = self._settings
        # A function that was pickled comes back as another object, so it goes by its name.
        return (
            tuple(map(int, settings.stream)),
            repr(settings.statistic),
            settings.n_resamples,
            settings.n_rows,
            settings.cluster,
        )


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
