"""A simulation run from the host: pieces go to the workers, and float64 totals stay here."""

from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.tally import Evidence, Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers
from halfwidth._simulation.loop import draw_blocks
from halfwidth._simulation.loop.state import DRAWS_FOR_ORIGIN, Run, SimulationSetup, with_looks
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

    def __init__(self, setup: SimulationSetup, workers: Workers) -> None:
        self.setup, self._workers, source = setup, workers, setup.source
        wide = workers.wide
        most = _WIDE_BLOCK if wide else _NARROW_BLOCK
        block = setup.block_size or draw_blocks.block_size_for(
            source, setup.width, wide, most, workers.batch_bytes, pooled=False
        )
        self._sampler = setup.sampler(block, wide)
        self._is_serial = isinstance(source, HostSource) or setup.quantity.keeps_draws
        work = max(source.work, setup.width, 32) * block
        blocks = max(1, (_WIDE_PIECE_WORK if wide else _NARROW_PIECE_WORK) // work)
        blocks = 1 if isinstance(source, HostSource) else 1 << (blocks.bit_length() - 1)
        self._piece = min(block * blocks, LONGEST_STEP)
        cells = setup.width * (9 + setup.width * setup.crossed)
        self._slots = min(max(_CELLS_PER_TASK // cells, 1), _MOST_PIECES_PER_TASK)
        self._buffer = np.empty((0, setup.width))
        self._horizon = self._forecast = 0
        self._note = ""
        self.job: Job | None = None

    def first_draws(self, base: np.ndarray, count: int = DRAWS_FOR_ORIGIN) -> np.ndarray:
        if isinstance(self.setup.source, HostSource):
            return self.setup.source.draws(base, count, keep=True)
        return self._draws(base, 0, count, block=count).astype(np.float64)

    def count(self, size: Any, most: int) -> int:
        """A planned size as a whole number of draws, from 2 to `most`."""
        return most if not size < most else max(2, int(np.ceil(size)))

    def fill(self, run: Run, looks: Looks, judge: Judge) -> Run:
        """`advance` the main stage, for a number of draws that is known before any tracing."""
        return self.advance(run, "main", looks, judge)

    def advance(self, run: Run, stage: str, looks: Looks, judge: Judge) -> Run:
        """Draw until `judge` says stop at a look, or to the last look."""
        base = run["streams"][stage]
        if self.setup.quantity.features is not None and run["origin"] is None:
            run = {**run, "origin": self.setup.origin(np, self.first_draws(base))}
        n, origin = int(run[stage]["n"]), run["origin"]
        if n >= looks.last:
            return run
        if n == looks.at_or_after(n):
            evidence = take(self.setup.evidence(np, run, stage), None)
            if judge(evidence).stop[0]:
                return run

        def measure(spans: Spans) -> tuple[Spans, Any]:
            return spans, self._measure(base, spans, origin)

        each = map if isinstance(self.setup.source, HostSource) else self._workers.in_order
        self._horizon = self._forecast = looks.after(n)
        while True:
            n = int(run[stage]["n"])
            self._horizon = max(self._horizon, looks.after(n))
            for spans, measured in each(measure, self._tasks(n, looks)):
                run, stopped = self._absorb(run, stage, spans, measured, looks, judge)
                if stopped:
                    return run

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

    def _measure(self, base: np.ndarray, spans: Spans, origin: Any) -> Any:
        """The tally of each piece, or the draws of the only one."""
        if self._is_serial:
            draws = self._draws(base, *spans[0, :2].tolist())
            if self.setup.quantity.keeps_draws:
                return draws
            rows = self._sampler.rows(np, draws, origin)
            return take(Tally.of(np, rows, self.setup.crossed), None)
        # Dealt like cards, so that each device gets its share of a short task.
        number, devices = np.arange(len(spans)), self._workers.devices
        places = number % devices * self._slots + number // devices
        pieces = np.zeros((self._slots * devices, 3), np.uint32)
        pieces[places] = draw_blocks.pieces_of(base, spans[:, 0], spans[:, 1] - spans[:, 0])
        tallies = self._workers.run(draw_blocks.tally_each, self._sampler, pieces, origin)
        return jax.tree.map(lambda field: field[places].astype(np.float64), tallies)

    def _draws(self, base: np.ndarray, start: int, stop: int, block: int = 0) -> np.ndarray:
        source, devices = self.setup.source, self._workers.devices
        if isinstance(source, HostSource):
            return source.draws(advanced(base, start), stop - start)
        block = block or self._sampler.block
        static, rounds = (source, block, self._sampler.wide), []
        for first in range(start, stop, block * devices):
            pieces = draw_blocks.pieces_of(base, first + block * np.arange(devices), [0] * devices)
            rounds.append(self._workers.run(draw_blocks.draw_one_block, static, pieces))
        return np.concatenate(rounds)[: stop - start]

    def _absorb(
        self, run: Run, stage: str, spans: Spans, measured: Any, looks: Looks, judge: Judge
    ) -> tuple[Run, bool]:
        """Add the pieces up to the first look that stops the run, and say whether one did."""
        quantity, ends = self.setup.quantity, spans[:, 1]
        if quantity.keeps_draws:
            finite = np.isfinite(measured).all()[None]
            kept: Any = self._appended(run[stage]["draws"], measured)
        else:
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
            self._refuse_non_finite(run, stage, *spans[usable, :2].tolist())
        part = {"draws": kept} if quantity.keeps_draws else {"tally": take(kept, last)._asdict()}
        run = {**run, stage: {"n": ends[last], **part}, "history": history}
        self._record(run, stage)
        return run, stopped

    def _evidence(self, kept: Any, looked: np.ndarray, ends: np.ndarray, origin: Any) -> Evidence:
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

    def _refuse_non_finite(self, run: Run, stage: str, start: int, stop: int) -> NoReturn:
        draws = self._draws(run["streams"][stage], start, stop)
        where = "draw" if stage == "main" else "pilot draw"
        for cause, rows in (
            ("model returned", draws),
            ("statistic has a feature of", self._sampler.rows(np, draws, run["origin"])),
        ):
            if not np.isfinite(rows).all():
                row, column = np.argwhere(~np.isfinite(rows))[0]
                name = self.setup.source.layout.names()[column] if rows is draws else ""
                raise ValueError(
                    f"{cause} {'NaN' if np.isnan(rows[row, column]) else 'an infinite value'}"
                    f"{name and f' in {name}'} at {where} {start + row} (counting from 0); "
                    "every draw must be finite"
                )
        raise ValueError(
            f"the sum of {where}s {start} to {stop - 1} overflows; rescale the model or turn on x64"
        )
