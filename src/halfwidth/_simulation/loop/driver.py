"""What `simulate`, `sequential` and `two_stage` share: setting up, resuming and running."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.tracing import has_tracers, is_traced
from halfwidth._arrays.types import Array, Key, Namespace, PyTree
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, statuses_in, warn_about
from halfwidth._running.checkpoint import refusal
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.processes import Processes
from halfwidth._running.workers import Workers, flat_mesh
from halfwidth._simulation import results
from halfwidth._simulation.loop import replaying, resuming
from halfwidth._simulation.loop.chains import ConcreteChains, TracedChains
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.derivatives import forward_only
from halfwidth._simulation.loop.host_draws import HostDraws
from halfwidth._simulation.loop.pieces import Pieces
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.loop.traced import TracedEngine, count_type
from halfwidth._simulation.models import HostSource
from halfwidth._simulation.stopping.base import Goal

Engine = ConcreteEngine | TracedEngine

ANOTHER_MODEL = "resume was made with another model; pass the original one"


class Estimator(abc.ABC):
    """An estimator with its static options. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    stages: ClassVar[tuple[str, ...]] = ("main",)
    budget_name: ClassVar[str] = "max_samples"
    has_fixed_length: ClassVar[bool] = False
    budget: int

    @abc.abstractmethod
    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        """Make the draws that are still needed."""

    @abc.abstractmethod
    def conclude(self, xp: Namespace, setup: SimulationSetup, run: Run, goal: Goal) -> Estimate:
        """The result, with flat components."""

    def settings(self) -> dict[str, object]:
        """Options that a checkpoint must share. Tolerances and budgets may change."""
        return {}

    def check_start(self, run: Run) -> None:  # noqa: B027
        """Refuse a concrete state that this call cannot go on from."""


def run_to_estimate(
    estimator: Estimator,
    setup: SimulationSetup,
    key: Key,
    goal: Goal,
    *,
    resume: Estimate | None,
    mesh: Mesh | None,
    progress: bool,
    checkpoint: PathLike | None,
) -> Estimate:
    traced = is_traced()
    if traced:
        refuse_when_traced(progress=progress, checkpoint=checkpoint)
    if mesh is not None and setup.is_costly:
        raise ValueError("mesh needs a JAX model: a host_model runs in Python, and takes workers")
    fresh = setup.new_run(jnp if traced else np, resuming.identity_of(key, setup), estimator.stages)
    run = fresh if resume is None else resuming.resumed(resume._run, fresh, setup)
    if traced:
        estimate = _traced(estimator, setup, flat_mesh(mesh), run, goal)
        is_static = estimator.has_fixed_length and setup.quantity.keeps == "tally"
        return estimate if is_static else forward_only(estimate)

    def finish(run: Run) -> Estimate:
        return _shaped(estimator.conclude(np, setup, run, goal), setup, run, int)

    def partial(run: Run) -> Estimate:
        with np.errstate(all="ignore"):
            return interrupted(finish(run), setup)

    with (
        engine_for(setup, mesh) as (engine, spans_hosts),
        Job(
            estimator.name,
            unit="draws",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: resuming.checkpoint_identity(setup, key, fresh) | estimator.settings(),
            partial=partial,
            spans_hosts=spans_hosts,
        ) as job,
        np.errstate(all="ignore"),
    ):
        run = resuming.on_host(run if job.state is None else job.state)
        if not resuming.has_the_width(run, setup) or not replaying.is_same_model(
            engine, run := engine.with_origin(run), fresh
        ):
            if job.state is None or checkpoint is None:
                raise ValueError(ANOTHER_MODEL)
            raise refusal(checkpoint, "was written for another model")
        estimator.check_start(run)
        run |= {name: fresh[name] for name in ("model", "statistic")}
        if isinstance(setup.source, HostSource):
            run["parameters"] = setup.source.parameters
        engine.job = job
        estimate = finish(estimator.proceed(engine, run, goal))
    warn_about(estimate.status, _range_seen(estimate))
    return estimate


def interrupted(estimate: Estimate, setup: SimulationSetup) -> Estimate:
    status = np.full(setup.level.size, Status.INTERRUPTED, np.int32)
    return dataclasses.replace(estimate, status=setup.quantity.layout.unflatten_status(status))


@contextlib.contextmanager
def engine_for(setup: SimulationSetup, mesh: Mesh | None) -> Iterator[tuple[ConcreteEngine, bool]]:
    """Also whether the devices are on several hosts."""
    with Workers(mesh) as workers, contextlib.ExitStack() as stack:
        source, host = setup.source, None
        if isinstance(source, HostSource):
            count = source.model.workers or 1
            # A worker is tried on the first item, which must go beyond the draws that are known.
            first = 2 + (1 if setup.quantity.features is None else setup.draws_for_origin)
            processes = stack.enter_context(Processes(source.caller, count))
            host = HostDraws(processes, first if count > 1 else None)
        pieces = Pieces(setup, workers, host)
        if setup.n_chains > 1:
            yield ConcreteChains(setup, pieces, workers), workers.spans_hosts
        else:
            yield ConcreteEngine(setup, pieces), workers.spans_hosts


def _shaped(
    estimate: Estimate, setup: SimulationSetup, run: Run, count: Callable[[Array], PyTree]
) -> Estimate:
    n, warm_up = count(run["main"]["n"]), None
    if estimate.warm_up is not None:
        warm_up = count(estimate.warm_up.astype(run["main"]["n"].dtype))
        n = n - warm_up * setup.n_chains
    return results.shaped(estimate, setup.quantity.layout, n=n, warm_up=warm_up, _run=run)


def _range_seen(estimate: Estimate) -> str:
    if Status.OUT_OF_BOUNDS not in statuses_in(estimate.status):
        return ""
    tally = estimate._run["main"]["tally"]
    return (
        f"The first {estimate.n:,} draws ranged from {tally['least'].min():.9g} to "
        f"{tally['most'].max():.9g}."
    )


def _traced(
    estimator: Estimator, setup: SimulationSetup, mesh: Mesh | None, run: Run, goal: Goal
) -> Estimate:
    counts = count_type(estimator.budget_name, estimator.budget)

    if not has_tracers(run["main"]["n"]):
        estimator.check_start(run)
    source, can_replay = setup.source, not has_tracers(run.get("witnesses"))
    if (
        can_replay
        and isinstance(source, HostSource)
        and replaying.witnesses_verdict(source, run) is False
    ):
        raise ValueError(ANOTHER_MODEL)
    run = resuming.in_trace(resuming.without_host_entries(run), counts)
    if setup.is_costly:  # No cache may keep the user's function.
        return jax.jit(functools.partial(_by_platform, estimator, mesh))(setup, run, goal)
    return _compiled(estimator, mesh, setup, run, goal)


def _by_platform(
    estimator: Estimator, mesh: Mesh | None, setup: SimulationSetup, run: Run, goal: Goal
) -> Estimate:
    def proceed(wide: bool) -> Estimate:
        kind = TracedChains if setup.n_chains > 1 else TracedEngine
        engine = kind(setup, mesh, wide, estimator.budget)
        done = estimator.proceed(engine, run, goal)
        estimate = estimator.conclude(jnp, setup, done, goal)
        # The buffer of draws is as long as the budget, too much to hand back.
        stages = {
            stage: {name: part for name, part in done[stage].items() if name != "draws"}
            for stage in estimator.stages
        }
        return _shaped(estimate, setup, done | stages, jnp.asarray)

    if mesh is not None:
        return proceed(mesh.devices.flat[0].platform != "cpu")
    return jax.lax.platform_dependent(cpu=lambda: proceed(False), default=lambda: proceed(True))


_compiled = jax.jit(_by_platform, static_argnums=(0, 1))
