"""Quantiles and expected shortfall, from a few passes that find the ranks their resamples reach."""

import collections
import dataclasses
import functools
import hashlib

import numpy as np

from halfwidth._inputs import tables
from halfwidth._resampling.kernels.ranks import order_statistics as ranks
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Chunk, Part
from halfwidth._resampling.streams.gathering import Gathered
from halfwidth._resampling.streams.results import Assembly, Reduced
from halfwidth._resampling.streams.sieve import Sieve, Span
from halfwidth._resampling.streams.sources import Reading
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._running.backend import Backend
from halfwidth._statistics.order import OrderStatistic

# Values kept whole: in the first pass, by a lone reader or by one of many, and in later passes.
_FIRST_ROOM, _SHARED_FIRST_ROOM, _LATER_ROOM = 2**20, 2**13, 2**23
_MOST_TAIL_ROWS = 2**26
_ROWS_IN_CACHE = 2**14

Sieves = dict[Part, dict[int, Sieve]]  # For each level that is still sought.


@dataclasses.dataclass
class Sifting:
    """One pass. In the first, `room` is given, and each part gets a sieve when it appears.

    Attributes:
        usable, checksums: each part's count of values that are not missing, and a digest of them
            that does not depend on their order.
        gathered: the rows themselves, for a statistic that ranks alone cannot resample.
    """

    task: StreamTask
    census: Census
    sieves: Sieves
    seed: int
    room: int | None
    usable: collections.Counter[Part] = dataclasses.field(default_factory=collections.Counter)
    checksums: collections.Counter[Part] = dataclasses.field(default_factory=collections.Counter)
    gathered: Gathered = dataclasses.field(default_factory=Gathered)

    @classmethod
    def start(cls, task: StreamTask, sieves: Sieves, room: int | None, seed: int) -> "Sifting":
        own = {p: {i: s.emptied(seed) for i, s in each.items()} for p, each in sieves.items()}
        return cls(task, Census(task.n_resamples), own, seed, room)

    def add(self, chunk: Chunk) -> None:
        self.census.add(chunk)
        statistic = self.task.statistic
        fits = isinstance(statistic, OrderStatistic) and ranks.fits(statistic, chunk.data)
        if not fits or self.task.cluster is not None:
            self.gathered.add(chunk)
            return
        for part, rows in chunk.parts():
            if self.room is not None and part not in self.sieves:
                self.sieves[part] = {0: Sieve(self.room, seed=self.seed)}
            data, _ = self.task.usable(rows.data)
            values = np.asarray(tables.arrays_of(data)[0], np.float64).reshape(-1)
            self.usable[part] += len(values)
            self.checksums[part] += _checksum(values)
            for sieve in self.sieves.get(part, {}).values():
                sieve.add(values)

    def merge(self, other: "Sifting") -> "Sifting":
        sieves = self.sieves | other.sieves
        for part in self.sieves.keys() & other.sieves.keys():
            sieves[part] = {i: s.merge(other.sieves[part][i]) for i, s in self.sieves[part].items()}
        return dataclasses.replace(
            self,
            census=self.census.merge(other.census),
            sieves=sieves,
            usable=self.usable + other.usable,
            checksums=self.checksums + other.checksums,
            gathered=self.gathered.merge(other.gathered),
        )

    def digest(self) -> str:
        """The same for the same values, however they were ordered and cut."""
        parts = [(repr(p), n, self.checksums[p] % 2**64) for p, n in self.usable.items() if n]
        return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()


def first_pass(task: StreamTask, reading: Reading, is_alone: bool) -> Sifting:
    """`is_alone` says that one reducer sees all rows."""
    room = _FIRST_ROOM if is_alone and task.by is None else _SHARED_FIRST_ROOM
    return reading.reduced(functools.partial(Sifting.start, task, {}, room))


def assembled(reading: Reading, first: Sifting, backend: Backend) -> Assembly:
    """Make the further passes that are needed."""
    task, statistic = first.task, first.task.statistic
    usable = {part: n for part, n in first.usable.items() if n >= 2}
    parts = {part: Reduced(n, n, None) for part, n in first.usable.items()}
    if usable:
        assert isinstance(statistic, OrderStatistic)
        _require_room_for_tails(statistic, sum(usable.values()))
        spans = {part: ranks.likely_spans(statistic, n, n) for part, n in usable.items()}
        for part, runs in _runs(reading, first, spans).items():
            n, (columns,) = usable[part], first.census.columns[part.side].data
            shape = tables.map_arrays(functools.partial(_blank, n), columns)
            with np.errstate(all="ignore"):
                own = ranks.Ranks(backend, task.stream_of(part), statistic, shape, n, runs)
            parts[part] = Reduced(n, n, own)
    return Assembly(task, first.census, parts, "iid")


def _runs(
    reading: Reading, first: Sifting, spans: dict[Part, list[Span]]
) -> dict[Part, list[np.ndarray]]:
    found = {part: [np.empty(0)] * len(own) for part, own in spans.items()}
    sieves = {p: dict.fromkeys(range(len(own)), first.sieves[p][0]) for p, own in spans.items()}
    while True:
        sought: Sieves = {}
        for part, own in sieves.items():
            for level, sieve in own.items():
                start, stop = span = spans[part][level]
                run = sieve.narrowed(span, 2 * (stop - start) + _LATER_ROOM // len(spans[part]))
                if isinstance(run, Sieve):
                    sought.setdefault(part, {})[level] = run
                else:
                    found[part][level] = run
        if not sought:
            return found
        later = reading.reduced(functools.partial(Sifting.start, first.task, sought, None))
        if later.digest() != first.digest():
            raise ValueError(
                f"the data changed between two passes over them ({first.usable.total():,} rows, "
                f"then {later.usable.total():,}); a function must return the same chunks from "
                "their start at each call, and random Dask data need persist()"
            )
        sieves = later.sieves


def _require_room_for_tails(statistic: OrderStatistic, n: int) -> None:
    rows = round(n * (1 - statistic.levels[0]))
    if statistic.averages_a_tail and rows > _MOST_TAIL_ROWS:
        raise ValueError(
            f"expected shortfall holds its tail in memory, which may have at most "
            f"{_MOST_TAIL_ROWS:,} rows, got {rows:,}; raise q, or use stats.tail_mean(threshold)"
        )


def _blank(n: int, column: np.ndarray) -> np.ndarray:
    return np.broadcast_to(0.0, (n, *column.shape[1:]))


def _checksum(values: np.ndarray) -> int:
    """The bits are mixed first, so that two changes do not cancel in the sum."""
    total = 0
    for rows in tables.row_slices(values, _ROWS_IN_CACHE):
        bits = values[rows].view(np.uint64)
        mixed = bits >> np.uint64(29)
        mixed ^= bits
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
        total += int(mixed.sum())
    return total
