"""Quantiles and expected shortfall of one column: only the ranks that matter are drawn."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.types import Array
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.influence import InfluenceSums, LeftOut
from halfwidth._resampling.kernels.means.sizes import gather_lanes
from halfwidth._resampling.kernels.ranks.positions import likely_ranks, rank_positions, tail_sums
from halfwidth._resampling.kernels.ranks.selection import sorted_runs
from halfwidth._results.components import Layout
from halfwidth._running.backend import Backend
from halfwidth._statistics.means import row_layout
from halfwidth._statistics.order import OrderStatistic, average

_RANKS, _TAIL = 0, 1
_LANES = 2048
_TAIL_DRAW_COST = 16  # Twice NumPy's time, since this kernel compiles in half the usual.


def fits(statistic: OrderStatistic, data: tuple[Table, ...]) -> bool:
    """Several columns, or several tails, have a joint law that ranks alone do not give."""
    arrays = tables.arrays_of(data)
    one_window = len(statistic.levels) == 1 or not statistic.averages_a_tail
    return len(arrays) == 1 and arrays[0].size == len(arrays[0]) and one_window


def likely_spans(statistic: OrderStatistic, draws: int, n: int) -> list[tuple[int, int]]:
    """For each level, the ranks of the data that its replicates can reach."""
    windows = [statistic.rank_weights(level, draws) for level in statistic.levels]
    return [
        (likely_ranks(first, draws, n)[0], likely_ranks(first + len(shares) - 1, draws, n)[1])
        for first, shares in windows
    ]


class Ranks(Replicator):
    """Given `runs`, the sorted float64 values over `likely_spans`, `table` lends only its shape."""

    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        statistic: OrderStatistic,
        table: Table,
        draws: int,
        runs: Sequence[Array] | None = None,
    ) -> None:
        xp, row = backend.xp, row_layout(table)
        self.backend, self._statistic, self._draws = backend, statistic, draws
        layout = Layout(row.structure, (statistic.shape + row.shapes[0],))
        self._column = tables.arrays_of(table)[0].reshape(-1)
        self._n = n = len(self._column)
        self._rank_stream = stream.child(_RANKS)
        self._windows = [statistic.rank_weights(level, draws) for level in statistic.levels]
        spans = likely_spans(statistic, draws, n)
        if runs is None and isinstance(self._column, np.ndarray) and xp is np:
            runs = sorted_runs(self._column, spans)
        elif runs is None and xp is np:  # The column is on an accelerator, and only runs come back.
            runs = [np.asarray(run, np.float64) for run in _runs_of(self._column, tuple(spans))]
        elif runs is None:
            runs = _runs_of(tables.as_floats(self._column, xp), tuple(spans))
        self._runs = [(start, run) for (start, _), run in zip(spans, runs, strict=True)]
        on_data = [statistic.rank_weights(level, n) for level in statistic.levels]
        value = xp.stack(
            [
                average(self._ranked(i, first, len(shares)), shares)
                for i, (first, shares) in enumerate(on_data)
            ]
        )
        self.point = Point.of(layout, value)
        self._tail: tuple[Stream, Array] | tuple[()] = ()
        if len(self._windows[0][1]) <= 2:
            self.batching = backend.prepare(0).batching(_LANES)
            return
        rows = len(runs[0])
        own = backend.prepare(_TAIL_DRAW_COST * len(self._windows[0][1]), (rows, 1))
        self._prepared, self.batching = own, own.batching(gather_lanes(own, rows, 1))
        tail = pad_rows(runs[0][::-1] - self._origin(), bucket(rows + 1) if xp is np else rows + 1)
        self._tail = own.place((stream.child(_TAIL), tail))

    def draw(self, numbers: Array) -> Columns:
        of_batch = self._draw_tail_mean if self._tail else self._draw_ranks
        return {"values": self.batching.map(of_batch, numbers)}

    def _draw_ranks(self, numbers: Array) -> Array:
        ranks = sorted({first + i for first, shares in self._windows for i in range(len(shares))})
        places, _ = rank_positions(self._rank_stream, numbers, ranks, self._draws, self._n)
        values = []
        for (first, shares), (start, run) in zip(self._windows, self._runs, strict=True):
            own = places[:, ranks.index(first) :][:, : len(shares)]
            values.append(average(run.take(own.T - start, mode="clip"), shares))
        return self.backend.xp.stack(values, axis=1)

    def _draw_tail_mean(self, numbers: Array) -> Array:
        """Given the lowest draw in the tail, the others are uniform above it."""
        (first, shares), (start, run) = self._windows[0], self._runs[0]
        place, fraction = rank_positions(self._rank_stream, numbers, [first], self._draws, self._n)
        place = self.backend.xp.maximum(place[:, 0], start)
        lanes = (numbers, self._n - 1 - place, 1 - fraction[:, 0])
        above = self._prepared.run(
            tail_sums, self._prepared.wide, lanes, *self._tail, len(shares) - 1
        )
        lowest = run[place - start] - self._origin()
        return (self._origin() + (float(shares[0]) * lowest + float(shares[1]) * above))[:, None]

    def _origin(self) -> Array:
        """Tails are measured from the value, so that ties are exact, unless it is infinite."""
        xp = self.backend.xp
        return xp.where(xp.isfinite(self.point.value[0]), self.point.value[0], 0)

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        xp = self.backend.xp
        rank = xp.argsort(xp.argsort(self._column))
        columns = []
        for level in range(len(self._runs)):
            first, shifts = self._shifts_by_rank(level)
            columns.append(shifts.take(rank - first, mode="clip"))
        return [LeftOut(xp.stack(columns, axis=1), self._n)]

    def quick_leave_out(self) -> list[LeftOut]:
        """A row for each rank whose shift differs from the last one's, which needs no sort."""
        levels = [self._shifts_by_rank(level) for level in range(len(self._runs))]
        ranks = np.unique(np.concatenate([first + np.arange(len(s)) for first, s in levels]))
        repeats = np.diff(ranks, append=self._n)
        repeats[0] += ranks[0]
        columns = [shifts.take(ranks - first, mode="clip") for first, shifts in levels]
        return [LeftOut(self.backend.xp.stack(columns, axis=1), self._n, repeats=repeats)]

    def influence(self) -> InfluenceSums:
        xp, n, sums = self.backend.xp, self._n, []
        for level in range(len(self._runs)):
            first, shifts = self._shifts_by_rank(level)
            repeats = np.ones(len(shifts), shifts.dtype)
            repeats[0], repeats[-1] = first + 1, n - first - len(shifts) + 1
            shifts = shifts - shifts[0]
            influence = ((repeats * shifts).sum() / n - shifts) * ((n - 1) / n)
            sums.append(InfluenceSums.of(xp, influence, repeats))
        return InfluenceSums(*map(xp.stack, zip(*sums, strict=True)))

    def _shifts_by_rank(self, level: int) -> tuple[int, Array]:
        """The shift on leaving out each rank from `first` on; ranks past either end act alike.

        Leaving out a rank moves every later one down a place, across the gap before it.
        """
        xp = self.backend.xp
        first, shares = self._statistic.rank_weights(self._statistic.levels[level], self._n - 1)
        ordered = self._ranked(level, first, len(shares) + 1)
        gaps = xp.where(shares == 0, 0, xp.diff(ordered))  # A gap may be infinite.
        crossed = xp.pad(xp.cumsum(shares.astype(ordered.dtype) * gaps), (1, 0))
        return first, (average(ordered[1:], shares) - self.point.value[level]) - crossed

    def _ranked(self, level: int, first: int, count: int) -> Array:
        start, run = self._runs[level]
        return run[first - start : first - start + count]


@functools.partial(jax.jit, static_argnums=1)
def _runs_of(column: Array, spans: tuple[tuple[int, int], ...]) -> list[Array]:
    ordered = jnp.sort(column, stable=False)
    return [ordered[start:stop] for start, stop in spans]
