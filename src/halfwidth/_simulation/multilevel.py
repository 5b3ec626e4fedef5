"""`sequential` for a `multilevel_model`: each level is an ordinary run, whose size a rule sets.

Beside "streams", "model", "statistic" and "history" as in `loop/state.py`, the state holds

    levels      the state of each level's own run, by number.
    planned     {"n"}: the draws that each level is to have when this round ends.
    main        {"n"}: the draws of all levels.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.tracing import is_traced, widest_float
from halfwidth._arrays.types import Array, Key, Namespace
from halfwidth._formulas.tally import Tally
from halfwidth._random.draw_keys import stream_of
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, warn_about
from halfwidth._running.inline import Inline, on_each_platform
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.workers import flat_mesh
from halfwidth._simulation import results
from halfwidth._simulation.loop import replaying, resuming
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.derivatives import forward_only
from halfwidth._simulation.loop.driver import ANOTHER_MODEL, engine_for, interrupted
from halfwidth._simulation.loop.state import Run, SimulationSetup, with_looks
from halfwidth._simulation.loop.traced import TracedEngine, count_type
from halfwidth._simulation.models import JaxSource
from halfwidth._simulation.models.multilevel_model import FIRST_LEVELS, MultilevelModel
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.levels import Ladder, MultilevelRule
from halfwidth._simulation.stopping.quantities import Means

_METHOD = "multilevel"
_FIRST_STREAM = 2  # After those of the main stage and the pilot.


def run_levels(
    model: MultilevelModel,
    rule: MultilevelRule,
    coarsest: SimulationSetup,
    key: Key,
    goal: Goal,
    *,
    resume: Estimate | None,
    mesh: Mesh | None,
    progress: bool,
    checkpoint: PathLike | None,
) -> Estimate:
    """`coarsest` is the setup of level 0."""
    xp = jnp if is_traced() else np
    levels = _Levels(model, coarsest, key, xp)
    run: Run = coarsest.new_run(xp, resuming.identity_of(key, coarsest), ()) | {"levels": {}}
    first = np.where(np.arange(len(rule.costs)) < FIRST_LEVELS, rule.first, 0)
    run |= {"main": {"n": np.int64(0)}, "planned": {"n": first}}
    if resume is not None:
        run = levels.resumed(resume._run)
    if xp is jnp:
        refuse_when_traced(progress=progress, checkpoint=checkpoint)
        setups = [levels.setup(level) for level in range(len(rule.costs))]
        run["levels"] = {str(at): levels.fresh(at) for at in range(len(setups))} | run["levels"]
        run = resuming.in_trace(run, count_type("max_samples", rule.budget))
        return forward_only(_traced(rule, flat_mesh(mesh), setups, run, goal))

    def partial(run: Run) -> Estimate:
        with np.errstate(all="ignore"):
            return interrupted(_estimate(np, rule, coarsest, run, goal), coarsest)

    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):

        @functools.cache
        def opened(level: int) -> tuple[ConcreteEngine, bool]:
            return stack.enter_context(engine_for(levels.setup(level), mesh))

        job = Job(
            "sequential",
            unit="draws",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: resuming.checkpoint_identity(coarsest, key, run) | {"kind": _METHOD},
            partial=partial,
            spans_hosts=opened(0)[1],
        )
        stack.enter_context(job)
        run = resuming.on_host(run if job.state is None else levels.resumed(job.state))
        for name, stored in run["levels"].items():
            if not replaying.is_same_model(opened(int(name))[0], stored, levels.fresh(int(name))):
                raise ValueError(ANOTHER_MODEL)
        while True:
            for level in np.flatnonzero(run["planned"]["n"] > _counts(np, run)).tolist():
                engine, own = opened(level)[0], run["levels"].get(str(level)) or levels.fresh(level)
                engine.job = _LevelRecorder(job, run, level)
                run = _with_level(np, run, level, engine.draw_to(own, run["planned"]["n"][level]))
            run = _replanned(np, rule, run, goal)
            job.record(run, int(run["main"]["n"]), int(run["planned"]["n"].sum()))
            if np.array_equal(run["planned"]["n"], _counts(np, run)):
                break
        estimate = _estimate(np, rule, coarsest, run, goal)
    warn_about(estimate.status)
    return estimate


class _Levels:
    """The setup and the empty state of each level. A level is traced when it is first needed."""

    def __init__(
        self, model: MultilevelModel, coarsest: SimulationSetup, key: Key, xp: Namespace
    ) -> None:
        self._model, self._key, self._xp, self._setups = model, key, xp, {0: coarsest}

    def setup(self, level: int) -> SimulationSetup:
        if level not in self._setups:
            coarsest = self._setups[0]
            source = JaxSource.of(self._model.at_level(level, coarsest.source.layout))
            shared = dataclasses.replace(coarsest.level, size=source.layout.size)
            self._setups[level] = SimulationSetup(
                source, Means(source.layout), shared, coarsest.block_size
            )
        return self._setups[level]

    def fresh(self, level: int) -> Run:
        identity = resuming.identity_of(self._key, self.setup(level))
        identity["streams"] = {"main": stream_of(self._key, _FIRST_STREAM + level)}
        return self.setup(level).new_run(self._xp, identity, ("main",))

    def resumed(self, earlier: Run) -> Run:
        if "levels" not in earlier:
            raise ValueError(ANOTHER_MODEL)
        if np.ndim(earlier["main"]["n"]):
            raise ValueError("resume must be one result, got a batch of them; use jax.vmap")
        count, planned = len(self._model.costs), self._xp.asarray(earlier["planned"]["n"])
        used = {int(name): own for name, own in earlier["levels"].items()}
        if self._xp is np:
            used = {level: own for level, own in used.items() if own["main"]["n"]}
        if max(used, default=0) >= count:
            raise ValueError(f"max_level must be at least the {max(used)} that is being resumed")
        levels = {
            str(level): resuming.resumed(own, self.fresh(level), self.setup(level))
            for level, own in used.items()
        }
        planned = self._xp.pad(planned, (0, count))[:count]
        return earlier | {"levels": levels, "planned": {"n": planned}}


@dataclasses.dataclass(frozen=True)
class _LevelRecorder:
    """Reports one level's progress as that of the whole run."""

    job: Job
    run: Run
    level: int

    def record(self, state: Run, done: int, total: int | None, note: Callable[[], str]) -> None:
        run = _with_level(np, self.run, self.level, state)
        total = int(run["planned"]["n"].sum())
        self.job.record(run, int(run["main"]["n"]), total, lambda: f"level {self.level}")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    rule: MultilevelRule, mesh: Mesh | None, setups: Sequence[SimulationSetup], run: Run, goal: Goal
) -> Estimate:
    def proceed(inline: Inline) -> Estimate:
        engines = [TracedEngine(setup, mesh, inline.wide, rule.budget) for setup in setups]

        def one_round(state: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            run, planned = state[0], state[0]["planned"]["n"]
            for level, engine in enumerate(engines):
                own = engine.draw_to(run["levels"][str(level)], planned[level])
                run = _with_level(jnp, run, level, own)
            run = _replanned(jnp, rule, run, goal)
            return run, (run["planned"]["n"] > planned).any()

        done, _ = jax.lax.while_loop(lambda s: in_any_lane(s[1]), one_round, (run, jnp.bool(True)))
        return _estimate(jnp, rule, setups[0], done, goal)

    return on_each_platform(proceed, mesh)


def _with_level(xp: Namespace, run: Run, level: int, own: Run) -> Run:
    run = run | {"levels": run["levels"] | {str(level): own}}
    counts = _counts(xp, run)
    return run | {"main": {"n": counts.sum(dtype=counts.dtype)}}


def _counts(xp: Namespace, run: Run) -> Array:
    counts = [run["levels"][str(level)]["main"]["n"] for level in range(len(run["levels"]))]
    planned = run["planned"]["n"]
    return xp.asarray(counts + [0] * (len(planned) - len(counts)), planned.dtype)


def _ladder(xp: Namespace, run: Run) -> Ladder:
    tallies = [Tally(**run["levels"][str(at)]["main"]["tally"]) for at in range(len(run["levels"]))]
    # At level 0 the correction is the fine value.
    tallies[0] = jax.tree.map(lambda field: xp.tile(field, 2), tallies[0])
    empty = Tally.empty(len(tallies[0].count), widest_float(xp), False)
    tallies += [empty] * (len(run["planned"]["n"]) - len(tallies))
    stacked = jax.tree.map(lambda *fields: xp.stack(fields), *tallies)
    return Ladder.of(xp, stacked, float(np.finfo(widest_float(jnp)).eps))


def _replanned(xp: Namespace, rule: MultilevelRule, run: Run, goal: Goal) -> Run:
    ladder, n = _ladder(xp, run), _counts(xp, run)
    evidence = rule.evidence(xp, ladder, n)
    verdict = rule.verdict(xp, goal, evidence)
    history = with_looks(xp, run["history"], run["main"]["n"], evidence, verdict)
    return run | {"history": history, "planned": {"n": rule.plan(xp, goal, ladder, n)}}


def _estimate(
    xp: Namespace, rule: MultilevelRule, coarsest: SimulationSetup, run: Run, goal: Goal
) -> Estimate:
    ladder, n, layout = _ladder(xp, run), _counts(xp, run), coarsest.quantity.layout
    evidence = rule.evidence(xp, ladder, n)
    verdict = rule.verdict(xp, goal, evidence)
    lacks_levels = (n[-1] > 0) & rule.is_too_coarse(xp, goal, evidence)
    cases = [
        (~evidence.varied, Status.DEGENERATE),
        (~verdict.met & ~evidence.finite.all(), Status.CUT_SHORT),
        (~verdict.met & lacks_levels, Status.TOO_FEW_LEVELS),
        (~verdict.met, Status.BUDGET_SPENT),
    ]
    reach = (verdict.half_width,) * 2
    flat = results.flat_estimate(xp, evidence, reach, cases, coarsest.level, _METHOD)
    shown, each = slice(len(run["levels"])), ladder.corrections.unscaled(xp)
    levels = {
        "n": n[shown],
        "mean": layout.unflatten(each.value[shown]),
        "variance": layout.unflatten(each.variance[shown]),
    }
    total = int(run["main"]["n"]) if xp is np else run["main"]["n"]
    bias = layout.unflatten(evidence.bias)
    return results.shaped(flat, layout, n=total, _run=run, _levels=levels, _bias=bias)
