"""The trials of a coverage study: compiled in batches if that gives what plain calls do."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.settings import callers_settings, own_settings
from halfwidth._arrays.tracing import is_traced, widest_float
from halfwidth._arrays.types import Array, Key, Namespace
from halfwidth._inputs.programs import OutsideRandomness, Program, Untraceable, trace_repeatable
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import StatusWarning, warn_caller
from halfwidth._running.workers import Workers

_MOST_LANES = 32  # A batch runs for as long as its longest trial.
_BATCH_CELLS = 2**22
_TRIALS_COMPARED = 3
_LONG_SECONDS = 60

Procedure = Callable[[Key], Estimate]


class Trials(NamedTuple):
    """Flat outcomes, with a row for each trial."""

    low: Array
    high: Array
    n: Array
    doubtful: Array


class Reported(NamedTuple):
    """What every estimate of a procedure has in common."""

    layout: Layout
    confidence: float
    method: str
    names: tuple[str, ...] | None

    @classmethod
    def by(cls, estimate: object) -> "Reported":
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"procedure must return an Estimate, got {type(estimate).__name__}; for a "
                "bootstrap, return its .interval()"
            )
        return cls(Layout.of(estimate.value), estimate.confidence, estimate.method, estimate.names)


def trials_of(
    key: Key, procedure: Procedure, count: int, batch_size: int | None
) -> tuple[Reported, Iterator[Trials]]:
    plain = _PlainTrials(key, procedure)
    try:
        program, reported = _traced(key, procedure)
    except Untraceable as error:
        if is_traced():
            raise
        return plain.reported(), plain.one_by_one(count, error)
    lanes = min(batch_size or min(max(_BATCH_CELLS // program.footprint, 1), _MOST_LANES), count)
    if is_traced():
        return reported, _inside_trace(key, program, count, lanes)
    if program.has_callbacks:  # Python gains nothing from batches, and may not be safe in threads.
        return plain.reported(), plain.one_by_one(count)
    return reported, _on_workers(plain, program, count, lanes)


def _traced(key: Key, procedure: Procedure) -> tuple[Program, Reported]:
    """A program of the key's words and the trial's number."""
    returned: list[object] = []
    kind, words = jax.random.key_impl(key), jax.eval_shape(jax.random.key_data, key)

    def trial(words: jax.Array, number: Array) -> Trials | None:
        estimate = procedure(jax.random.fold_in(jax.random.wrap_key_data(words, impl=kind), number))
        if not isinstance(estimate, Estimate):
            returned.append(estimate)
            return None
        returned.append(Reported.by(estimate))
        with own_settings():
            return _outcome(jnp, estimate, Layout.of(estimate.value))

    program = trace_repeatable(trial, words, jax.ShapeDtypeStruct((), np.uint32), what="procedure")
    return program, returned[0] if isinstance(returned[0], Reported) else Reported.by(returned[0])


class _PlainTrials:
    def __init__(self, key: Key, procedure: Procedure) -> None:
        self.key, self._procedure = key, procedure
        self._early: dict[int, Estimate] = {}

    def reported(self) -> Reported:
        return Reported.by(self._estimate(0))

    def one_by_one(self, count: int, cause: Exception | None = None) -> Iterator[Trials]:
        layout, started = self.reported().layout, time.perf_counter()
        for number in range(count):
            outcome = _outcome(np, self._estimate(number), layout)
            yield Trials(*(field[None] for field in outcome))
            if number == 20 and cause is not None:
                _warn_if_long((time.perf_counter() - started) / number * count, cause)

    def confirm(self, compiled: Trials) -> bool:
        """Rounding may stop a compiled run at another look, so most of a few trials must agree."""
        votes = 0
        for number in range(min(_TRIALS_COMPARED, len(compiled.n))):
            try:
                estimate = self._estimate(number)
            except ValueError:  # A concrete call refuses a NaN that a compiled one reports.
                if compiled.doubtful[number] or np.isnan(compiled.low[number]).any():
                    continue
                raise
            plain = _outcome(np, estimate, Layout.of(estimate.value))
            agree = _are_alike(plain, Trials(*(field[number] for field in compiled)))
            if agree and number == 0:
                return True
            votes += 1 if agree else -1
        return votes >= 0

    def _estimate(self, number: int) -> Estimate:
        if number in self._early:
            return self._early[number]
        key = jax.random.fold_in(self.key, number)
        try:
            with warnings.catch_warnings(), callers_settings():
                warnings.simplefilter("ignore", StatusWarning)  # They are counted in `doubtful`.
                estimate = self._procedure(key)
        except Exception as error:
            error.add_note(
                f"In trial {number} (counting from 0), the procedure was given "
                f"jax.random.fold_in(key, {number})."
            )
            raise
        if number < _TRIALS_COMPARED:
            self._early[number] = estimate
        return estimate


def _warn_if_long(seconds: float, cause: Exception) -> None:
    if seconds > _LONG_SECONDS:
        remedy = "Draw" if isinstance(cause, OutsideRandomness) else "Use jax.numpy, and draw"
        warn_caller(
            f"{cause}, so its trials run one at a time, for about {seconds / 60:.0f} min. "
            f"{remedy} from the key with jax.random, to have them compiled in batches.",
            UserWarning,
        )


def _are_alike(plain: Trials, compiled: Trials) -> bool:
    if plain.low.shape != compiled.low.shape:
        return False
    with np.errstate(invalid="ignore"):
        width = np.nan_to_num(plain.high - plain.low, posinf=0)
    ends = (plain.low, compiled.low), (plain.high, compiled.high)
    return all(np.isclose(a, b, 1e-5, 2e-3 * abs(width), equal_nan=True).all() for a, b in ends)


def _outcome(xp: Namespace, estimate: Estimate, layout: Layout) -> Trials:
    low, high, status = (
        layout.flatten(xp, field) for field in (estimate.low, estimate.high, estimate.status)
    )
    n = sum(xp.asarray(part, widest_float(xp)).sum() for part in jax.tree.leaves(estimate.n))
    return Trials(low, high, xp.asarray(n), (status != 0).any())


def _run_trials(_: None, numbers: Array, program: Program, words: Array) -> Trials:
    return jax.vmap(functools.partial(program, words))(numbers)


def _inside_trace(key: Key, program: Program, count: int, lanes: int) -> Iterator[Trials]:
    numbers = jnp.arange(ceil_div(count, lanes) * lanes, dtype=np.uint32).reshape(-1, lanes)
    words = jax.random.key_data(key)
    trials = jax.lax.map(lambda row: _run_trials(None, row, program, words), numbers)
    yield jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:count], trials)


def _on_workers(plain: _PlainTrials, program: Program, count: int, lanes: int) -> Iterator[Trials]:
    words = np.asarray(jax.random.key_data(plain.key))
    with Workers() as workers:
        step, placed = lanes * workers.devices, workers.place(program)

        def batch(start: int) -> Trials:
            numbers = np.arange(start, start + step, dtype=np.uint32)
            trials = workers.run(_run_trials, None, numbers, placed, words)
            return jax.tree.map(lambda field: field[: count - start], trials)

        first = batch(0)  # Alone, so that two threads do not both compile.
        if not plain.confirm(first):
            yield from plain.one_by_one(count)
            return
        yield first
        yield from workers.in_order(batch, range(step, count, step))
