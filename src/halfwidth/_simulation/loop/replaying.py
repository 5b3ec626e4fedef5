"""Making some draws of a stored run again, where no digest can show that the model is the same."""

import functools
from collections.abc import Iterator

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.state import HISTORY_COMPONENTS, Run
from halfwidth._simulation.models import HostSource
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.looks import Looks
from halfwidth._simulation.stopping.verdicts import fixed_size_verdict

# Of the stored draws. A change that moves an estimate by its standard error alters many of them.
_USUAL_SHARE, _SHARE_IN_DOUBT = 1 / 16, 1.0


def is_same_model(engine: ConcreteEngine, stored: Run, fresh: Run) -> bool:
    source = engine.setup.source
    if not isinstance(source, HostSource):
        is_known = all(stored[name][0] == fresh[name][0] for name in ("model", "statistic"))
        if is_known and not source.program.has_callbacks:
            return True
        return _replays(engine, stored, fresh, _USUAL_SHARE, at_least_once=True)
    if (verdict := witnesses_verdict(source, stored)) is not None:
        return verdict
    share = _USUAL_SHARE if reads_the_same(source, stored) else _SHARE_IN_DOUBT
    in_doubt = share == _SHARE_IN_DOUBT or "witnesses" not in stored
    return _replays(engine, stored, fresh, share, in_doubt) or _is_erratic(source, stored)


def starts_alike(engine: ConcreteEngine, stored: Run) -> bool:
    """For a JAX model whose draws were compared with others', and so left no history."""
    if "first_draws" not in stored:
        return True
    first = stored["first_draws"]
    again = engine.draws(stored, 0, len(first))[1]
    return np.allclose(again, first, 1e-5, 1e-5 * np.abs(first).max())


def reads_the_same(source: HostSource, stored: Run) -> bool:
    return np.array_equal(stored.get("parameters", source.parameters), source.parameters)


def witnesses_verdict(source: HostSource, stored: Run) -> bool | None:
    """None if they all recur, which leaves the question open."""
    if "witnesses" not in stored:
        return None
    seeds, draws = (np.asarray(stored["witnesses"][name]) for name in ("seeds", "draws"))
    again = source.caller(seeds)[:, : draws.shape[1]]
    scale = np.max(abs(draws), axis=0, where=np.isfinite(draws), initial=0)
    if np.isclose(again, draws, 1e-6, 1e-9 * scale, equal_nan=True).all():
        return None
    return _is_erratic(source, stored)


def _is_erratic(source: HostSource, stored: Run) -> bool:
    """A model that ignores its generator repeats no draw, and is known only by what it reads."""
    if not reads_the_same(source, stored):
        return False
    first = np.arange(16, dtype=np.uint32).reshape(8, 2) + 1
    seeds = np.asarray(stored["witnesses"]["seeds"]) if "witnesses" in stored else first
    return not np.allclose(source.caller(seeds), source.caller(seeds), equal_nan=True)


def _replays(
    engine: ConcreteEngine, stored: Run, fresh: Run, share: float, at_least_once: bool
) -> bool:
    """Whether a new run passes through the stored one's early estimates."""
    setup, stage = engine.setup, "main" if stored["main"]["n"] else "pilot"
    if stage not in stored or not stored[stage]["n"]:
        return True
    run, goal = {**fresh, "origin": stored["origin"]}, Goal(0, 0, -np.inf, np.inf)
    for n, value, width in _estimates(engine, stored, stage):
        if n > share * stored[stage]["n"] and not at_least_once:
            break
        judge = functools.partial(fixed_size_verdict, np, setup.level, goal, n)
        run = engine.advance(run, stage, Looks(n, n), judge)
        found = setup.evidence(np, run, stage).value[:HISTORY_COMPONENTS]
        slack = 1e-3 * np.where(np.isfinite(width), width, 0)
        if not np.isclose(found, value, 1e-5, slack, equal_nan=True).all():
            return False
        # Draws that are all alike, as before a first rare event, tell little.
        at_least_once &= not np.any(width > 0)
    return True


def _estimates(engine: ConcreteEngine, run: Run, stage: str) -> Iterator[tuple[int, Array, Array]]:
    history = run["history"]
    for row in np.flatnonzero(history["n"]):
        yield int(history["n"][row]), history["value"][row], history["half_width"][row]
    last = engine.setup.evidence(np, run, stage)
    width = 2 * last.standard_error(np)
    yield int(run[stage]["n"]), last.value[:HISTORY_COMPONENTS], width[:HISTORY_COMPONENTS]
