"""A simulation run from the host: pieces go to the workers, and float64 totals stay here."""

import functools
from collections.abc import Callable, Iterator
from typing import NoReturn, Protocol

import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace, Numeric, PyTree
from halfwidth._formulas.tally import Evidence, Tally
from halfwidth._simulation.loop.host_draws import witnesses_with
from halfwidth._simulation.loop.pieces import Pieces, Spans, seeds_of
from halfwidth._simulation.loop.state import Run, SimulationSetup, with_looks
from halfwidth._simulation.models import HostSource
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.looks import Looks, fixed_size_looks
from halfwidth._simulation.stopping.verdicts import Judge, Verdict, fixed_size_verdict, take

_MOST_LOOKAHEAD = 16
_DRAWS_FOR_CHECK = 64


class Recorder(Protocol):
    """A `Job`, or what passes the state of one part of a larger run on to it."""

    def record(self, state: Run, done: int, total: int | None, note: Callable[[], str]) -> None: ...


class ConcreteEngine:
    xp: Namespace = np

    def __init__(self, setup: SimulationSetup, pieces: Pieces) -> None:
        self.setup, self._pieces = setup, pieces
        self._buffer = np.empty((0, setup.width))
        self._horizon = self._forecast = 0
        self._note = ""
        self.job: Recorder | None = None

    def with_origin(self, run: Run) -> Run:
        """The first draws fix the origin, and show whether a user's features can be compiled."""
        features, source = self.setup.quantity.features, self.setup.source
        base, count = run["streams"]["main"], self.setup.draws_for_origin
        if features is None:
            return run
        if features.is_users and not isinstance(source, HostSource):
            draws = self._pieces.draws(base, 0, _DRAWS_FOR_CHECK)
            if not features.compiles_truly(draws.astype(np.float64)):
                self._pieces.keep_features_on_host()
        if run["origin"] is not None:
            return run
        if isinstance(source, HostSource):
            draws = source.draws(base, count, keep=True)
        else:
            draws = self._pieces.draws(base, 0, count).astype(np.float64)
        return {**run, "origin": features.origin(np, draws)}

    def count(self, size: Numeric, most: int) -> int:
        """A planned size as a whole number of draws, from 2 to `most`."""
        return most if not size < most else max(2, int(np.ceil(size)))

    def fill(self, run: Run, looks: Looks, judge: Judge) -> Run:
        """`advance` the main stage, for a number of draws that is known before any tracing."""
        return self.advance(run, "main", looks, judge)

    def draw_to(self, run: Run, n: Integers) -> Run:
        """Extend the main stage to n draws, for a rule that judges several runs together."""
        goal = Goal(0, 0, -np.inf, np.inf)
        judge = functools.partial(fixed_size_verdict, np, self.setup.level, goal, n)
        return self.advance(run, "main", fixed_size_looks(int(n)), judge)

    def draws(self, run: Run, start: int, stop: int) -> tuple[Run, np.ndarray]:
        """Some draws of the main stage, for a rule that compares them with other models'."""
        base, spans = run["streams"]["main"], np.array([[start, stop, True]])
        if self.setup.is_costly:
            ((_, made),) = self._pieces.made(base, iter([spans]), None)
            draws = np.asarray(made)
            witnesses = witnesses_with(run.get("witnesses"), seeds_of(base, spans), draws)
            run = {**run, "witnesses": witnesses}
        else:
            draws = self._pieces.draws(base, start, stop)
            run = {"first_draws": draws[:_DRAWS_FOR_CHECK].copy(), **run}
        if not np.isfinite(draws).all():
            _refuse_non_finite(self.setup, "main", start, draws, draws)
        return run, draws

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
            tasks = self._tasks(n, looks)
            for spans, made in self._pieces.made(run["streams"][stage], tasks, origin):
                run, stopped = self._absorb(run, stage, spans, made, looks, judge)
                if stopped:
                    return run

    def _tasks(self, start: int, looks: Looks) -> Iterator[Spans]:
        """Pieces up to the horizon, which moves as results come in, so that few are wasted."""
        while start < self._horizon:
            spans = self._pieces.task(start, self._horizon, looks)
            start = int(spans[-1, 1])
            yield spans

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
        if self.setup.is_costly and isinstance(made, np.ndarray):
            seeds = seeds_of(run["streams"][stage], spans)
            run = {**run, "witnesses": witnesses_with(run.get("witnesses"), seeds, made)}
        if quantity.keeps_draws and isinstance(made, np.ndarray):
            finite = np.isfinite(made).all()[None]
            kept: PyTree = self._appended(run[stage]["draws"], made)
        else:
            measured = (
                made
                if isinstance(made, Tally)
                else self._pieces.tallied(made, spans, run["origin"])
            )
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
            if not isinstance(made, np.ndarray):
                made = self._pieces.draws(run["streams"][stage], start, stop)
            features = self._pieces.rows(made, run["origin"])
            _refuse_non_finite(self.setup, stage, start, made, features)
        part = {"draws": kept} if quantity.keeps_draws else {"tally": take(kept, last)._asdict()}
        run = {**run, stage: {"n": ends[last], **part}, "history": history}
        self._record(run, stage)
        return run, stopped

    def _evidence(
        self, kept: PyTree, looked: np.ndarray, ends: np.ndarray, origin: Array | None
    ) -> Evidence:
        quantity, crossed = self.setup.quantity, self.setup.level.crossed
        if quantity.keeps_draws:
            return take(quantity.evidence(np, kept, ends[0], origin, crossed), None)
        return quantity.evidence(np, take(kept, looked), ends[looked], origin, crossed)

    def _foresee(self, verdict: Verdict, n: int, looks: Looks, stopped: bool) -> None:
        last = int(looks.last)
        self._forecast = n if stopped else max(n, self.count(verdict.forecast, last))
        ahead = min(self._forecast, max(_MOST_LOOKAHEAD * n, self._pieces.least_task))
        self._horizon = max(looks.at_or_after(ahead), looks.after(n))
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


def _refuse_non_finite(
    setup: SimulationSetup, stage: str, start: int, draws: np.ndarray, features: Array
) -> NoReturn:
    where = "draw" if stage == "main" else "pilot draw"
    for cause, rows in (("model returned", draws), ("statistic has a feature of", features)):
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            name = setup.source.layout.names()[column] if rows is draws else ""
            hint = ", and a likelihood ratio not negative (nor its logarithm)" * (name == "ratio")
            raise ValueError(
                f"{cause} {'NaN' if np.isnan(rows[row, column]) else 'an infinite value'}"
                f"{name and f' in {name}'} at {where} {start + row} (counting from 0); "
                f"every draw must be finite{hint}"
            )
    raise ValueError(
        f"the sum of {where}s {start} to {start + len(draws) - 1} overflows; rescale the model or "
        "turn on x64"
    )
