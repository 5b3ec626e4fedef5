"""A simulation run from the host: pieces go to the workers, and float64 totals stay here."""

import itertools
from collections.abc import Iterator
from typing import NoReturn

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._formulas.tally import Evidence, Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers
from halfwidth._simulation.loop import draw_blocks
from halfwidth._simulation.loop.host_draws import HostDraws, witnesses_with
from halfwidth._simulation.loop.state import Run, SimulationSetup, with_looks
from halfwidth._simulation.models import HostSource
from halfwidth._simulation.stopping.looks import LONGEST_STEP, Looks
from halfwidth._simulation.stopping.verdicts import Judge, Verdict, take

_NARROW_BLOCK, _WIDE_BLOCK = 2**11, 2**20
_NARROW_PIECE_WORK, _WIDE_PIECE_WORK = 2**24, 2**31  # Some milliseconds.
_FULL_PIECES_PER_TASK = 8
_MOST_PIECES_PER_TASK = 64
_CELLS_PER_TASK = 2**20
_MOST_LOOKAHEAD = 16

# A row for each piece: its first draw, the draw after its last, and whether it ends at a look.
Spans = np.ndarray


class ConcreteEngine:
    """Pieces are cut and summed in the same way whatever the threads, devices and interruptions."""

    xp: Namespace = np

    def __init__(self, setup: SimulationSetup, workers: Workers, host: HostDraws | None) -> None:
        self.setup, self._workers, self._host, source = setup, workers, host, setup.source
        wide = workers.wide
        most = _WIDE_BLOCK if wide else _NARROW_BLOCK
        block = setup.block_size or draw_blocks.block_size_for(
            source, setup.width, wide, most, workers.batch_bytes, pooled=False
        )
        self._sampler = setup.sampler(block, wide)
        block = self._sampler.block
        self._placed = self._sampler if host else workers.place(self._sampler)
        # Whether draws come back whole, one piece at a time, and not as tallies.
        self._is_serial = host is not None or setup.quantity.keeps_draws
        work = max(source.work, setup.width, 32) * block
        blocks = max(1, (_WIDE_PIECE_WORK if wide else _NARROW_PIECE_WORK) // work)
        blocks = 1 if isinstance(source, HostSource) else 1 << (blocks.bit_length() - 1)
        self._piece = min(block * blocks, LONGEST_STEP)
        cells = setup.tally_width * (9 + setup.width * setup.crossed)
        self._slots = min(max(_CELLS_PER_TASK // cells, 1), _MOST_PIECES_PER_TASK)
        self._buffer = np.empty((0, setup.width))
        self._horizon = self._forecast = 0
        self._note = ""
        self.job: Job | None = None

    def with_origin(self, run: Run) -> Run:
        """The first draws fix the origin, and show whether a user's features can be compiled."""
        features, source, base = self.setup.quantity.features, self.setup.source, run["streams"]
        count = self.setup.draws_for_origin
        if features is None or (
            run["origin"] is not None and (self._host or not features.is_users)
        ):
            return run
        if isinstance(source, HostSource):
            draws = source.draws(base["main"], count, keep=True)
        else:
            most = max(count, features.draws_for_check)
            draws = self._draws(base["main"], 0, most, block=most).astype(np.float64)
            self._is_serial = features.is_users and not features.compiles_truly(draws)
        if run["origin"] is not None:
            return run
        return {**run, "origin": features.origin(np, draws[:count])}

    def count(self, size: Numeric, most: int) -> int:
        """A planned size as a whole number of draws, from 2 to `most`."""
        return most if not size < most else max(2, int(np.ceil(size)))

    def fill(self, run: Run, looks: Looks, judge: Judge) -> Run:
        """`advance` the main stage, for a number of draws that is known before any tracing."""
        return self.advance(run, "main", looks, judge)

    def advance(self, run: Run, stage: str, looks: Looks, judge: Judge) -> Run:
        """Draw until `judge` says stop at a look, or to the last look."""
        n, origin = int(run[stage]["n"]), run["origin"]
        if n >= looks.last:
            return run
        if n == looks.at_or_after(n):
            evidence = take(self.setup.evidence(np, run, stage), None)
            if judge(evidence).stop[0]:
                return run

        self._horizon = self._forecast = looks.after(n)
        while True:
            n = int(run[stage]["n"])
            self._horizon = max(self._horizon, looks.after(n))
            for spans, made in self._made(run["streams"][stage], self._tasks(n, looks), origin):
                run, stopped = self._absorb(run, stage, spans, made, looks, judge)
                if stopped:
                    return run

    def _made(
        self, base: np.ndarray, tasks: Iterator[Spans], origin: Array | None
    ) -> Iterator[tuple[Spans, Tally | np.ndarray]]:
        """For each task the tally of each piece, or the draws of its only one."""
        if self._host is not None:
            tasks, ahead = itertools.tee(tasks)
            each = self._host.of(_seeds(base, spans) for spans in ahead)
            return ((spans, draws) for draws, spans in zip(each, tasks, strict=False))
        if self._is_serial:
            return self._workers.in_order(
                lambda s: (s, self._draws(base, *s[0, :2].tolist())), tasks
            )
        return self._workers.in_order(lambda s: (s, self._tallies(base, s, origin)), tasks)

    def _tasks(self, start: int, looks: Looks) -> Iterator[Spans]:
        """Pieces up to the horizon, which moves as results come in, so that few are wasted."""
        devices = self._workers.devices
        most_pieces = 1 if self._is_serial else self._slots * devices
        while start < self._horizon:
            spans: list[tuple[int, int, bool]] = []
            share = ceil_div(self._horizon - start, self._workers.threads)
            enough = start + min(share, _FULL_PIECES_PER_TASK * self._piece * devices)
            while start < enough and len(spans) < most_pieces:
                look = looks.after(start)
                stop = min(look, start - start % self._piece + self._piece)
                spans.append((start, stop, stop == look))
                start = stop
            yield np.array(spans, np.int64)

    def _tallies(self, base: np.ndarray, spans: Spans, origin: Array | None) -> Tally:
        # Dealt like cards, so that each device gets its share of a short task.
        number, devices = np.arange(len(spans)), self._workers.devices
        places = number % devices * self._slots + number // devices
        pieces = np.zeros((self._slots * devices, 3), np.uint32)
        pieces[places] = draw_blocks.pieces_of(base, spans[:, 0], spans[:, 1] - spans[:, 0])
        tallies = self._workers.run(draw_blocks.tally_each, None, pieces, self._placed, origin)
        return jax.tree.map(lambda field: field[places].astype(np.float64), tallies)

    def _draws(self, base: np.ndarray, start: int, stop: int, block: int = 0) -> np.ndarray:
        block, devices = block or self._sampler.block, self._workers.devices
        static, rounds = (block, self._sampler.wide), []
        for first in range(start, stop, block * devices):
            pieces = draw_blocks.pieces_of(
                base, first + block * np.arange(devices), np.zeros(devices)
            )
            rounds.append(
                self._workers.run(draw_blocks.draw_one_block, static, pieces, self._placed.source)
            )
        return np.concatenate(rounds)[: stop - start]

    def _absorb(
        self,
        run: Run,
        stage: str,
        spans: Spans,
        made: Tally | np.ndarray,
        looks: Looks,
        judge: Judge,
    ) -> tuple[Run, bool]:
        """Add the pieces up to the first look that stops the run, and say whether one did."""
        quantity, ends = self.setup.quantity, spans[:, 1]
        if self._host is not None and isinstance(made, np.ndarray):
            seeds = _seeds(run["streams"][stage], spans)
            run = {**run, "witnesses": witnesses_with(run.get("witnesses"), seeds, made)}
        if quantity.keeps_draws and isinstance(made, np.ndarray):
            finite = np.isfinite(made).all()[None]
            kept: PyTree = self._appended(run[stage]["draws"], made)
        else:
            measured = made if isinstance(made, Tally) else self._tally_of(made, run["origin"])
            finite = np.isfinite(measured.origin + measured.first).all(axis=-1)
            kept = Tally(**run[stage]["tally"]).running(measured)
        usable = len(spans) if finite.all() else int(np.argmin(finite))
        looked = np.flatnonzero(spans[:usable, 2])
        last, stopped, history = len(spans) - 1, False, run["history"]
        if len(looked):
            evidence = self._evidence(kept, looked, ends, run["origin"])
            verdict = judge(evidence)
            stops = verdict.stop | (ends[looked] >= looks.last)
            if stopped := bool(stops.any()):
                looked = looked[: np.argmax(stops) + 1]
                last = looked[-1]
            evidence, verdict = take((evidence, verdict), slice(len(looked)))
            if stage == "main":
                history = with_looks(np, history, ends[looked], evidence, verdict)
            self._foresee(take(verdict, -1), int(ends[last]), looks, stopped)
        if last >= usable:
            start, stop = spans[usable, :2].tolist()
            is_at_hand = isinstance(made, np.ndarray)
            draws = (
                np.asarray(made) if is_at_hand else self._draws(run["streams"][stage], start, stop)
            )
            features = self._sampler.rows(np, draws, run["origin"])
            _refuse_non_finite(self.setup, stage, start, draws, features)
        part = {"draws": kept} if quantity.keeps_draws else {"tally": take(kept, last)._asdict()}
        run = {**run, stage: {"n": ends[last], **part}, "history": history}
        self._record(run, stage)
        return run, stopped

    def _tally_of(self, draws: np.ndarray, origin: Array | None) -> Tally:
        rows = self._sampler.rows(np, draws.astype(np.float64), origin)
        return take(Tally.of(np, rows, self.setup.crossed), None)

    def _evidence(
        self, kept: PyTree, looked: np.ndarray, ends: np.ndarray, origin: Array | None
    ) -> Evidence:
        quantity, crossed = self.setup.quantity, self.setup.level.crossed
        if quantity.keeps_draws:
            return take(quantity.evidence(np, kept, ends[0], origin, crossed), None)
        return quantity.evidence(np, take(kept, looked), ends[looked], origin, crossed)

    def _foresee(self, verdict: Verdict, n: int, looks: Looks, stopped: bool) -> None:
        self._forecast = n if stopped else max(n, self.count(verdict.forecast, looks.last))
        self._horizon = min(max(self._forecast, looks.after(n)), _MOST_LOOKAHEAD * n)
        worst = np.argmax(np.nan_to_num(verdict.half_width / np.maximum(verdict.target, 1e-30)))
        self._note = f"half-width {verdict.half_width[worst]:.3g}"

    def _record(self, run: Run, stage: str) -> None:
        if self.job is not None:
            done = sum(int(run[name]["n"]) for name in ("pilot", "main") if name in run)
            remaining = self._forecast - int(run[stage]["n"])
            self.job.record(run, done, done + max(remaining, 0), lambda: self._note)

    def _appended(self, draws: np.ndarray, more: np.ndarray) -> np.ndarray:
        """Earlier states are views of the same buffer, whose filled part never changes."""
        total = len(draws) + len(more)
        if draws.base is not self._buffer or total > len(self._buffer):
            self._buffer = np.empty((total + total // 2, self.setup.width), more.dtype)
            self._buffer[: len(draws)] = draws
        self._buffer[len(draws) : total] = more
        return self._buffer[:total]


def _seeds(base: np.ndarray, spans: Spans) -> np.ndarray:
    return np.asarray(advanced(base, np.arange(spans[0, 0], spans[0, 1])))


def _refuse_non_finite(
    setup: SimulationSetup, stage: str, start: int, draws: np.ndarray, features: Array
) -> NoReturn:
    where = "draw" if stage == "main" else "pilot draw"
    for cause, rows in (("model returned", draws), ("statistic has a feature of", features)):
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            name = setup.source.layout.names()[column] if rows is draws else ""
            raise ValueError(
                f"{cause} {'NaN' if np.isnan(rows[row, column]) else 'an infinite value'}"
                f"{name and f' in {name}'} at {where} {start + row} (counting from 0); "
                "every draw must be finite"
            )
    raise ValueError(
        f"the sum of {where}s {start} to {start + len(draws) - 1} overflows; rescale the model or "
        "turn on x64"
    )
