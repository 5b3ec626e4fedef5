"""Making the pieces of a concrete run: on the workers, or by calls of a `host_model`."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array
from halfwidth._formulas.tally import Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._running.workers import Workers
from halfwidth._simulation.loop import draw_blocks
from halfwidth._simulation.loop.host_draws import HostDraws
from halfwidth._simulation.loop.state import SimulationSetup
from halfwidth._simulation.stopping.looks import LONGEST_STEP, Looks

_NARROW_BLOCK, _WIDE_BLOCK = 2**11, 2**20
_NARROW_PIECE_WORK, _WIDE_PIECE_WORK = 2**24, 2**31  # Some milliseconds.
_FULL_PIECES_PER_TASK = 8
_MOST_PIECES_PER_TASK = 64
_CELLS_PER_TASK = 2**20
_CELLS_PER_FETCH = 2**17

# The kernel that also tallies takes five times as long to compile as the one that only draws. So
# NumPy tallies the first draws, and all those of a model that costs much more than its tally.
_CELLS_TALLIED_ON_HOST = 2**17
_WORK_THAT_HIDES_A_TALLY = 512
_LEAST_CHOSEN_BLOCK = 256

# A row for each piece: its first draw, the draw after its last, and whether it ends at a look.
Spans = np.ndarray


class Pieces:
    """Pieces are cut and summed in the same way whatever the threads, devices and interruptions.

    Attributes:
        least_task: the draws that cost about as much as handing out a task does.
    """

    def __init__(self, setup: SimulationSetup, workers: Workers, host: HostDraws | None) -> None:
        self._setup, self._workers, self._host = setup, workers, host
        source, wide, features = setup.source, workers.wide, setup.quantity.features
        most = _WIDE_BLOCK if wide else _NARROW_BLOCK
        block = setup.block_size or draw_blocks.block_size_for(
            source, setup.width, wide, most, workers.batch_bytes, pooled=False
        )
        self._sampler = setup.sampler(block, wide)
        self._placed = self._sampler if host else workers.place(self._sampler)
        block = self._sampler.block
        work = max(source.work, setup.width, 32) * block
        blocks = 1 if host else max(1, (_WIDE_PIECE_WORK if wide else _NARROW_PIECE_WORK) // work)
        blocks = 1 << (blocks.bit_length() - 1)
        self._piece = min(block * blocks, LONGEST_STEP)
        fit = _CELLS_PER_FETCH // (block * source.layout.size)
        self._blocks_fetched = max(1, min(blocks * (_FULL_PIECES_PER_TASK + 1) + 1, fit))
        self.least_task = 0 if host else self._piece // 2
        cells = setup.tally_width * (9 + setup.width * setup.crossed)
        self._slots = min(max(_CELLS_PER_TASK // cells, 1), _MOST_PIECES_PER_TASK)
        self._are_whole = host is not None or setup.quantity.keeps_draws

        self._tallied_on_host: float = _CELLS_TALLIED_ON_HOST // setup.width
        if not wide and source.work >= _WORK_THAT_HIDES_A_TALLY * setup.width:
            self._tallied_on_host = np.inf
        is_small_by_choice = (setup.block_size or np.inf) < _LEAST_CHOSEN_BLOCK
        if is_small_by_choice or (features is not None and features.is_users):
            self._tallied_on_host = 0

    def keep_features_on_host(self) -> None:
        self._tallied_on_host = np.inf

    def task(self, start: int, horizon: int, looks: Looks) -> Spans:
        """The next pieces, at most one thread's share of those up to `horizon`."""
        devices = self._workers.devices
        spans: list[tuple[int, int, bool]] = []
        most = 1 if self._are_whole else self._slots * devices
        share = max(ceil_div(horizon - start, self._workers.threads), self.least_task)
        enough = min(start + min(share, _FULL_PIECES_PER_TASK * self._piece * devices), horizon)
        while start < enough and len(spans) < most:
            look = looks.after(start)
            stop = min(look, start - start % self._piece + self._piece)
            if spans and start <= self._tallied_on_host < stop:
                break
            spans.append((start, stop, stop == look))
            start = stop
        return np.array(spans, np.int64)

    def made(
        self, base: np.ndarray, tasks: Iterator[Spans], origin: Array | None
    ) -> Iterator[tuple[Spans, Tally | np.ndarray]]:
        """For each task the tally of each piece, or the draws of its only one."""
        if self._host is not None:
            tasks, ahead = itertools.tee(tasks)
            each = self._host.of(seeds_of(base, spans) for spans in ahead)
            return ((spans, draws) for draws, spans in zip(each, tasks, strict=False))

        def make(spans: Spans) -> tuple[Spans, Tally | np.ndarray]:
            start, stop = int(spans[0, 0]), int(spans[-1, 1])
            if stop > self._tallied_on_host and not self._are_whole:
                return spans, self._tallied_by_kernel(base, spans, origin)
            draws = self.draws(base, start, stop)
            return spans, draws if self._are_whole else self.tallied(draws, spans, origin)

        return self._workers.in_order(make, tasks)

    def draws(self, base: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Those of a JAX model. Each has the same place in its block, wherever a call starts."""
        block, devices = self._sampler.block, self._workers.devices
        fetched, first, rounds = block * self._blocks_fetched, start - start % block, []
        static = block, self._blocks_fetched, self._sampler.wide
        for offset in range(first, stop, fetched * devices):
            starts = offset + fetched * np.arange(devices)
            pieces = draw_blocks.pieces_of(base, starts, np.clip(stop - starts, 0, fetched))
            rounds.append(self._workers.run(draw_blocks.draw, static, pieces, self._placed.source))
        return (rounds[0] if len(rounds) == 1 else np.concatenate(rounds))[
            start - first : stop - first
        ]

    def rows(self, draws: np.ndarray, origin: Array | None) -> np.ndarray:
        return np.asarray(self._sampler.rows(np, draws, origin), np.float64)

    def tallied(self, draws: np.ndarray, spans: Spans, origin: Array | None) -> Tally:
        # NumPy is slow along a short last axis.
        parts = np.split(self.rows(draws, origin), spans[1:, 0] - spans[0, 0])
        tables = (np.asfortranarray(part.reshape(-1, self._sampler.width)) for part in parts)
        tallies = [Tally.of(np, table, self._setup.crossed) for table in tables]
        return jax.tree.map(lambda *fields: np.array(fields), *tallies)

    def _tallied_by_kernel(self, base: np.ndarray, spans: Spans, origin: Array | None) -> Tally:
        # Dealt like cards, so that each device gets its share of a short task.
        number, devices = np.arange(len(spans)), self._workers.devices
        places = number % devices * self._slots + number // devices
        pieces = np.zeros((self._slots * devices, 3), np.uint32)
        pieces[places] = draw_blocks.pieces_of(base, spans[:, 0], spans[:, 1] - spans[:, 0])
        tallies = self._workers.run(draw_blocks.tally_each, None, pieces, self._placed, origin)
        return jax.tree.map(lambda field: field[places].astype(np.float64), tallies)


def seeds_of(base: np.ndarray, spans: Spans) -> np.ndarray:
    return np.asarray(advanced(base, np.arange(spans[0, 0], spans[-1, 1])))
