"""What `simulate`, `sequential` and `two_stage` share: setting up, resuming and running."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers, is_traced, widest_float
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.simultaneous import Level
from halfwidth._inputs import checks
from halfwidth._random.draw_keys import advanced, stream_of
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, statuses_in, warn_about
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.workers import Workers, flat_mesh
from halfwidth._simulation import results
from halfwidth._simulation.loop import resuming
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.loop.traced import TracedEngine, count_type
from halfwidth._simulation.models import HostModel, HostSource, JaxSource, Source
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.quantities import quantity_of

Engine = ConcreteEngine | TracedEngine

_MOST_BLOCK_CELLS = 2**27
_BUDGET, _HOST_MODEL_BUDGET = 10**9, 10**6
_KEPT_CELLS, _TRACED_KEPT_CELLS, _MOST_KEPT_CELLS = 2**26, 2**22, 2**28


class Estimator(abc.ABC):
    """An estimator with its static options. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    stages: ClassVar[tuple[str, ...]] = ("main",)
    budget_name: ClassVar[str] = "max_samples"
    budget: int

    @abc.abstractmethod
    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        """Make the draws that are still needed."""

    @abc.abstractmethod
    def conclude(self, xp: Namespace, setup: SimulationSetup, run: Run, goal: Goal) -> Estimate:
        """The result, with flat components."""

    def settings(self) -> dict[str, Any]:
        """Options that a checkpoint must share. Tolerances and budgets may change."""
        return {}

    def check_start(self, run: Run) -> None:  # noqa: B027
        """Refuse a concrete state that this call cannot go on from."""


def setup_of(
    key: jax.Array,
    model: Any,
    statistic: Any,
    confidence: Any,
    simultaneous: Any,
    block_size: Any,
    resume: Any,
) -> SimulationSetup:
    Level.checked(confidence, simultaneous)
    if block_size is not None:
        block_size = checks.count("block_size", block_size)
    if resume is not None and (not isinstance(resume, Estimate) or resume._run is None):
        raise TypeError("resume must be an Estimate from simulate, sequential or two_stage")
    source = _source_of(key, model, resume)
    if block_size is not None and block_size * source.footprint > _MOST_BLOCK_CELLS:
        most = max(1, _MOST_BLOCK_CELLS // source.footprint)
        checks.count("block_size", block_size, most=most)
    quantity = quantity_of(statistic, source.layout)
    level = Level.checked(confidence, simultaneous, quantity.layout.size)
    return SimulationSetup(source, quantity, level, block_size)


def budget_of(setup: SimulationSetup, max_samples: Any) -> int:
    default = _HOST_MODEL_BUDGET if isinstance(setup.source, HostSource) else _BUDGET
    most = 2**62
    if setup.quantity.keeps_draws:
        cells = _TRACED_KEPT_CELLS if is_traced() else _KEPT_CELLS
        default, most = min(default, cells // setup.width), _MOST_KEPT_CELLS // setup.width
    return checks.count("max_samples", default if max_samples is None else max_samples, 2, most)


def run_to_estimate(
    estimator: Estimator,
    setup: SimulationSetup,
    key: jax.Array,
    goal: Goal,
    *,
    resume: Estimate | None,
    mesh: Any,
    progress: bool,
    checkpoint: Any,
) -> Estimate:
    traced = is_traced()
    if traced:
        refuse_when_traced(progress=progress, checkpoint=checkpoint)
    if mesh is not None and isinstance(setup.source, HostSource):
        raise ValueError("mesh needs a JAX model: a host_model runs in this Python process")
    run = setup.new_run(jnp if traced else np, resuming.identity_of(key, setup), estimator.stages)
    if resume is not None:
        run = resuming.resumed(resume._run, run, setup)
    if traced:
        return _traced(estimator, setup, flat_mesh(mesh), run, goal)

    def finish(run: Run) -> Estimate:
        estimate = estimator.conclude(np, setup, run, goal)
        return results.shaped(estimate, setup.quantity.layout, n=int(run["main"]["n"]), _run=run)

    def partial(run: Run) -> Estimate:
        with np.errstate(all="ignore"):
            estimate = finish(run)
        status = np.full(setup.level.size, Status.INTERRUPTED, np.int32)
        return dataclasses.replace(estimate, status=setup.quantity.layout.unflatten_status(status))

    with Workers(mesh) as workers:
        engine = ConcreteEngine(setup, workers)
        with Job(
            estimator.name,
            unit="draws",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: resuming.checkpoint_identity(engine, key, run) | estimator.settings(),
            partial=partial,
            spans_hosts=workers.spans_hosts,
        ) as engine.job:
            assert engine.job is not None
            run = resuming.on_host(run if engine.job.state is None else engine.job.state)
            estimator.check_start(run)
            with np.errstate(all="ignore"):
                estimate = finish(estimator.proceed(engine, run, goal))
    warn_about(estimate.status, _range_seen(estimate))
    return estimate


def _source_of(key: jax.Array, model: Any, resume: Any) -> Source:
    if not isinstance(model, HostModel):
        return JaxSource.of(model)
    # The draw that shows the shapes is the next one needed, where that is known.
    if is_traced():
        return HostSource(model, np.zeros(2, np.uint32))
    done = 0 if resume is None else int(np.max(resume._run["main"]["n"]))
    return HostSource(model, advanced(stream_of(key, 0), done))


def _range_seen(estimate: Estimate) -> str:
    if Status.OUT_OF_BOUNDS not in statuses_in(estimate.status):
        return ""
    tally = estimate._run["main"]["tally"]
    return (
        f"The first {estimate.n:,} draws ranged from {tally['least'].min():.9g} to "
        f"{tally['most'].max():.9g}."
    )


def _traced(
    estimator: Estimator, setup: SimulationSetup, mesh: Any, run: Run, goal: Goal
) -> Estimate:
    counts = count_type(estimator.budget_name, estimator.budget)

    def convert(path: Any, leaf: Any) -> Any:
        leaf = leaf if has_tracers(leaf) else np.asarray(leaf)
        if path[-1].key == "n":
            return leaf.astype(counts)
        return leaf.astype(widest_float(jnp)) if leaf.dtype.kind == "f" else leaf

    if not has_tracers(run["main"]["n"]):
        estimator.check_start(run)
    run = jax.tree.map_with_path(convert, run)
    if setup.source.is_cacheable:
        return _compiled(estimator, setup, mesh, run, goal)
    return jax.jit(functools.partial(_by_platform, estimator, setup, mesh))(run, goal)


def _by_platform(
    estimator: Estimator, setup: SimulationSetup, mesh: Any, run: Run, goal: Goal
) -> Estimate:
    def proceed(wide: bool) -> Estimate:
        engine = TracedEngine(setup, mesh, wide, estimator.budget)
        done = estimator.proceed(engine, run, goal)
        estimate = estimator.conclude(jnp, setup, done, goal)
        # The buffer of draws is as long as the budget, too much to hand back.
        main = {name: part for name, part in done["main"].items() if name != "draws"}
        return results.shaped(
            estimate, setup.quantity.layout, n=main["n"], _run={**done, "main": main}
        )

    if mesh is not None:
        return proceed(mesh.devices.flat[0].platform != "cpu")
    return jax.lax.platform_dependent(cpu=lambda: proceed(False), default=lambda: proceed(True))


_compiled = jax.jit(_by_platform, static_argnums=(0, 1, 2))
