"""Running several systems on the same keys, until all but one are ruled out.

The state is a dict, kept in `Selection._run` and in checkpoints:

    main          {"n", "tally"}: the draws so far, and the tally that `Elimination` describes.
    counts        {"n"}: the draws of each system when it was ruled out, or so far.
    is_contender  for each system.
    models        by number: "streams", "model", "witnesses" and "parameters", as in `state.py`,
                  and for a JAX model in a concrete call its "first_draws".
    settings      the indifference, the confidence and `lowest`, on which eliminations rest.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Array, Integers, Namespace, Numeric
from halfwidth._formulas.tally import Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._running.job import Job
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.stopping.elimination import Elimination

_HOST_CELLS, _FEWEST_ROWS = 2**17, 16  # Of the differences that are tallied at once.
_NARROW_BLOCK, _WIDE_BLOCK, _TRACED_CELLS = 32, 2**10, 2**22


def contest_on_host(
    rule: Elimination,
    engines: Sequence[ConcreteEngine],
    notes: Sequence[str],
    run: Run,
    indifference: Numeric,
    job: Job,
) -> Run:
    """There is one engine for each system, or one for them all. `notes` say whose an error is."""
    n = int(run["main"]["n"])
    while not _is_over(np, rule, run):
        is_contender, tally = run["is_contender"], Tally(**run["main"]["tally"])
        live = np.flatnonzero(rule.live_columns(np, is_contender))
        look = rule.looks.after(n)
        stop = min(look, n + max(_HOST_CELLS // len(live), _FEWEST_ROWS))
        models, columns = dict(run["models"]), []
        for number in np.flatnonzero(is_contender).tolist() if len(engines) > 1 else [0]:
            try:
                models[str(number)], draws = engines[number].draws(models[str(number)], n, stop)
            except Exception as error:
                error.add_note(notes[number])
                raise
            columns.append(draws if len(engines) > 1 else draws.compress(is_contender, axis=1))
        rows = rule.rows(np, np.hstack(columns).astype(np.float64))
        merged = tally.columns(live).merge(np, Tally.of(np, rows, False))
        tally = jax.tree.map(functools.partial(_with_columns, live), tally, merged)
        run, n = _with_tally(np, run | {"models": models}, tally, np.int64(stop)), stop
        if n == look:
            kept = rule.survivors(np, merged, n, is_contender[is_contender], indifference)
            run = run | {"is_contender": _with_columns(is_contender, is_contender, kept)}
        note = f"{run['is_contender'].sum()} contenders"
        job.record(run, int(run["counts"]["n"].sum()), None, note.__str__)
    return run


def contest_in_trace(
    rule: Elimination,
    setups: Sequence[SimulationSetup],
    run: Run,
    indifference: Numeric,
    wide: bool,
) -> Run:
    cells = max(rule.width, *(setup.source.footprint for setup in setups))
    block = max(1, min(_WIDE_BLOCK if wide else _NARROW_BLOCK, _TRACED_CELLS // cells))
    drawers, base = [setup.source.drawer(wide) for setup in setups], run["models"]["0"]["streams"]

    def draws_at(start: Array, used: Array, is_wanted: Array) -> Array:
        def of(number: int) -> Array:
            return drawers[number](advanced(base["main"], start), block, used)

        if len(drawers) == 1:
            return of(0)
        zeros = functools.partial(jnp.zeros, (block, 1), widest_float(jnp))
        each = [
            jax.lax.cond(in_any_lane(is_wanted[number]), functools.partial(of, number), zeros)
            for number in range(len(drawers))
        ]
        return jnp.concatenate(each, axis=1)

    def to_next_look(run: Run) -> Run:
        start, is_contender = run["main"]["n"], run["is_contender"]
        stop, before = rule.looks.after(start), Tally(**run["main"]["tally"])

        def add(number: Array, total: Tally) -> Tally:
            first = start + number * block
            used = jnp.minimum(stop - first, block).astype(np.int32)
            rows = rule.rows(jnp, draws_at(first, used, is_contender))
            return total.merge(jnp, Tally.of(jnp, rows, False, used))

        tally = jax.lax.fori_loop(0 * start, ceil_div(stop - start, block), add, before)
        is_live = rule.live_columns(jnp, is_contender)
        tally = jax.tree.map(functools.partial(jnp.where, is_live), tally, before)
        survivors = rule.survivors(jnp, tally, stop, is_contender, indifference)
        return _with_tally(jnp, run, tally, stop) | {"is_contender": survivors}

    return jax.lax.while_loop(lambda run: ~_is_over(jnp, rule, run), to_next_look, run)


def _is_over(xp: Namespace, rule: Elimination, run: Run) -> Array:
    n, tally = run["main"]["n"], run["main"]["tally"]
    is_finite = xp.isfinite(tally["origin"] + tally["first"]).all()
    is_spent = n >= np.asarray(rule.looks.last, n.dtype)
    return (run["is_contender"].sum() == 1) | is_spent | ~is_finite


def _with_tally(xp: Namespace, run: Run, tally: Tally, n: Integers) -> Run:
    counts = xp.where(run["is_contender"], n, run["counts"]["n"])
    return run | {"main": {"n": n, "tally": tally._asdict()}, "counts": {"n": counts}}


def _with_columns(places: np.ndarray, field: np.ndarray, values: Array) -> np.ndarray:
    field = field.copy()
    field[places] = values
    return field
