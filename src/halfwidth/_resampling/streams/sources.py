"""A user's chunks, read as often as a statistic needs."""

import contextlib
import itertools
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import IO, Protocol, Self, TypeAlias, TypeGuard, TypeVar

import jax
import numpy as np

from halfwidth._resampling.streams.chunks import Chunk
from halfwidth._resampling.streams.rows import Columns
from halfwidth._resampling.streams.task import StreamTask

Chunks: TypeAlias = Iterable[object] | Callable[[], Iterable[object]]

_MOST_BYTES_HELD = 2**24


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self:
        """With what was reduced from later rows. Neither is changed."""


class Reducer(Mergeable, Protocol):
    def add(self, chunk: Chunk) -> None: ...


AnyReducer = TypeVar("AnyReducer", bound=Reducer)


class Reading(Protocol):
    def reduced(self, start: Callable[[int], AnyReducer]) -> AnyReducer:
        """One pass. `start(number)` makes a reducer for each numbered share of the rows."""


class ChunkSource(contextlib.ExitStack):
    """A list or a function is read again. Anything else may not bear that, and is spooled.

    Attributes:
        on_rows: told the number of rows read so far, over all passes, and the rows in all passes
            begun, or None during the first.
    """

    def __init__(self, task: StreamTask, chunks: Chunks, paired: bool | None) -> None:
        super().__init__()
        self._task, self._samples = task, _samples(task, chunks, paired)
        self._spool: IO[bytes] | None = None
        self._rows_read = 0
        self._rows: int | None = None
        self.on_rows: Callable[[int, int | None], None] = lambda *_: None

    def reduced(self, start: Callable[[int], AnyReducer]) -> AnyReducer:
        reducer, before = start(0), self._rows_read
        for chunk in self.chunks(is_last=False):
            reducer.add(chunk)
            self._rows_read += chunk.size
            self.on_rows(self._rows_read, None if self._rows is None else before + self._rows)
        self._rows = self._rows_read - before
        return reducer

    def chunks(self, is_last: bool) -> Iterator[Chunk]:
        """One pass, in pieces of bounded size."""
        if self._spool is not None:
            return _unspooled(self._spool)
        if is_last or all(isinstance(s, Sequence) or _is_function(s) for s in self._samples):
            return self._pieces()
        self._spool = tempfile.SpooledTemporaryFile(_MOST_BYTES_HELD, prefix="halfwidth-")  # noqa: SIM115
        self.callback(_discard, self._spool)
        return _spooled(self._pieces(), self._spool)

    def _pieces(self) -> Iterator[Chunk]:
        task, rows = self._task, [0, 0]
        columns: dict[int, Columns] = {}
        for side, given in self._given():
            name = "a chunk" if task.sides == 1 else f"a chunk of sample {side}"
            chunk = task.chunk_of(given, side, name, rows[side])
            if chunk.size:
                if side not in columns:
                    own = Columns.of(chunk.data)
                    columns[side] = columns[0] if task.reorders(columns.get(0), own) else own
                chunk = chunk._replace(data=columns[side].matched(chunk.data, rows[side]))
                yield from chunk.pieces()
                rows[side] += chunk.size

    def _given(self) -> Iterator[tuple[int, object]]:
        """Each chunk as the user made it, after the number of its sample."""
        samples = [_iterable(s() if _is_function(s) else s) for s in self._samples]
        if len(samples) == self._task.sides:
            return ((side, chunk) for side, chunks in enumerate(samples) for chunk in chunks)
        if self._task.sides == 1:
            return ((0, _paired(parts)) for parts in itertools.zip_longest(*samples))
        return itertools.chain.from_iterable(map(_both_sides, samples[0]))


def _samples(task: StreamTask, chunks: Chunks, paired: bool | None) -> tuple[Chunks, ...]:
    """With `paired` given, a tuple holds the chunks of each sample."""
    samples: tuple[Chunks, ...] = (chunks,)
    if isinstance(chunks, tuple) and paired is not None:
        if any(isinstance(sample, tuple) for sample in chunks):
            raise TypeError(
                "with paired given, a tuple holds each sample's chunks; put chunks in a list"
            )
        if task.sides == 2 and len(chunks) != 2:
            raise ValueError(f"paired=False takes the chunks of two samples, got {len(chunks)}")
        samples = chunks
    elif isinstance(chunks, tuple) and any(isinstance(c, Iterator) or callable(c) for c in chunks):
        raise ValueError(
            "paired must be given for a tuple of samples: True if their rows belong together, "
            "False if they are independent"
        )
    for sample in samples:
        if not _is_function(sample):
            _iterable(sample)
    return samples


def _is_function(chunks: Chunks) -> TypeGuard[Callable[[], Chunks]]:
    return callable(chunks) and not isinstance(chunks, Iterable)


def _iterable(chunks: object) -> Iterable[object]:
    is_table = isinstance(chunks, Mapping | np.ndarray | jax.Array) or hasattr(chunks, "columns")
    if is_table or isinstance(chunks, str) or not isinstance(chunks, Iterable):
        raise TypeError(
            "chunks must be an iterable of tables, or a function that returns one; for one table, "
            "use bootstrap or [table]"
        )
    return chunks


def _paired(parts: tuple[object, ...]) -> tuple[object, ...]:
    if any(part is None for part in parts):
        raise ValueError("paired=True needs as many chunks of one sample as of the other")
    return parts


def _both_sides(chunk: object) -> Iterator[tuple[int, object]]:
    if not (isinstance(chunk, tuple) and len(chunk) == 2):
        raise ValueError(
            "paired=False takes (chunks of one sample, chunks of the other), or chunks that are "
            "each a tuple of two tables; for one table with a column of arms, use by="
        )
    return enumerate(chunk)


def _spooled(chunks: Iterator[Chunk], spool: IO[bytes]) -> Iterator[Chunk]:
    for chunk in chunks:
        try:
            pickle.dump(chunk, spool, protocol=5)
            spool.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot keep the chunks in {tempfile.gettempdir()} for another pass "
                f"({error.strerror}); set TMPDIR to a folder with more room, or pass a function "
                "that returns the chunks, which is called again instead",
            ) from error
        yield chunk


def _unspooled(spool: IO[bytes]) -> Iterator[Chunk]:
    size = spool.seek(0, 2)
    spool.seek(0)
    while spool.tell() < size:
        yield pickle.load(spool)  # A nameless file that only this process has written.


def _discard(spool: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # On a full disk, closing fails to write the rest again.
        spool.close()
