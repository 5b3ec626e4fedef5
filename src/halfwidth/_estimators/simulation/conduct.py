"""What `simulate`, `sequential` and `two_stage` share: setting up, resuming and running."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._estimators.simulation import results
from halfwidth._methods.kernels.models import HostModel, HostSource, JaxSource, Source
from halfwidth._methods.stopping.base import Goal
from halfwidth._methods.stopping.quantities import quantity_of
from halfwidth._numerics import checks
from halfwidth._numerics.draw_keys import advanced, stream_of
from halfwidth._numerics.simultaneous import Level
from halfwidth._numerics.tracing import has_tracers, is_traced, widest_float
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, statuses_in, warn_about
from halfwidth._running import fingerprints
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.simulation import state
from halfwidth._running.simulation.concrete import ConcreteEngine
from halfwidth._running.simulation.state import Run, Study
from halfwidth._running.simulation.traced import TracedEngine, count_type
from halfwidth._running.workers import Workers, flat_mesh

Engine = ConcreteEngine | TracedEngine

_MOST_BLOCK_CELLS = 2**27
_BUDGET, _HOST_MODEL_BUDGET = 10**9, 10**6
_KEPT_CELLS, _TRACED_KEPT_CELLS, _MOST_KEPT_CELLS = 2**26, 2**22, 2**28


class Procedure(abc.ABC):
    """An estimator with its static options. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    stages: ClassVar[tuple[str, ...]] = ("main",)
    budget_name: ClassVar[str] = "max_samples"
    budget: int

    @abc.abstractmethod
    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        """Make the draws that are still needed."""

    @abc.abstractmethod
    def conclude(self, xp: Any, study: Study, run: Run, goal: Goal) -> Estimate:
        """The result, with flat components."""

    def settings(self) -> dict[str, Any]:
        """Options that a checkpoint must share. Tolerances and budgets may change."""
        return {}

    def check_start(self, run: Run) -> None:  # noqa: B027
        """Refuse a concrete state that this call cannot go on from."""


def study_of(
    key: jax.Array,
    model: Any,
    statistic: Any,
    confidence: Any,
    simultaneous: Any,
    block_size: Any,
    resume: Any,
) -> Study:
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
    return Study(source, quantity, level, block_size)


def budget_of(study: Study, max_samples: Any) -> int:
    default = _HOST_MODEL_BUDGET if isinstance(study.source, HostSource) else _BUDGET
    most = 2**62
    if study.quantity.keeps_draws:
        cells = _TRACED_KEPT_CELLS if is_traced() else _KEPT_CELLS
        default, most = min(default, cells // study.width), _MOST_KEPT_CELLS // study.width
    return checks.count("max_samples", default if max_samples is None else max_samples, 2, most)


def conduct(
    procedure: Procedure,
    study: Study,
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
    if mesh is not None and isinstance(study.source, HostSource):
        raise ValueError("mesh needs a JAX model: a host_model runs in this Python process")
    identity = {
        "streams": {"main": stream_of(key, 0), "pilot": stream_of(key, 1)},
        **(_digests.__wrapped__ if not study.source.is_cacheable else _digests)(
            study.source, study.quantity, jax.config.jax_enable_x64
        ),
    }
    run = study.new_run(jnp if traced else np, identity, procedure.stages)
    if resume is not None:
        run = _resumed(resume._run, run, study)
    if traced:
        return _traced(procedure, study, flat_mesh(mesh), run, goal)

    def finish(run: Run) -> Estimate:
        estimate = procedure.conclude(np, study, run, goal)
        return results.shaped(estimate, study.quantity.layout, n=int(run["main"]["n"]), _run=run)

    def partial(run: Run) -> Estimate:
        with np.errstate(all="ignore"):
            estimate = finish(run)
        status = np.full(study.level.size, Status.INTERRUPTED, np.int32)
        return dataclasses.replace(estimate, status=study.quantity.layout.unflatten_status(status))

    with Workers(mesh) as workers:
        engine = ConcreteEngine(study, workers)
        with Job(
            procedure.name,
            unit="draws",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: _fingerprints(engine, key, run) | procedure.settings(),
            partial=partial,
            spans_hosts=workers.spans_hosts,
        ) as engine.job:
            assert engine.job is not None
            run = _on_host(run if engine.job.state is None else engine.job.state)
            procedure.check_start(run)
            with np.errstate(all="ignore"):
                estimate = finish(procedure.proceed(engine, run, goal))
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


@functools.lru_cache(maxsize=64)
def _digests(source: Source, quantity: Any, _x64: bool) -> Run:
    return {
        "model": state.model_digest(source),
        "statistic": state.statistic_digest(quantity, source),
    }


def _fingerprints(engine: ConcreteEngine, key: jax.Array, run: Run) -> dict[str, Any]:
    def by_maker(digest: np.ndarray) -> dict[str, Any]:
        return {"is built in": bool(digest[0] == 0), f"made by {digest[0]}": digest[1:]}

    study = engine.study
    count = 1 if isinstance(study.source, HostSource) else state.DRAWS_FOR_ORIGIN
    # In float32, the loosest precision, so that another machine's rounding is allowed for.
    draws = engine.first_draws(run["streams"]["main"], count).astype(np.float32)
    return {
        "key": fingerprints.of_key(key),
        "x64 mode": not isinstance(study.source, HostSource) and jax.config.jax_enable_x64,
        "model": by_maker(run["model"]) | {"first draws": draws},
        "statistic": by_maker(run["statistic"]),
        "value of simultaneous": study.crossed,
    }


def _resumed(earlier: Run, fresh: Run, study: Study) -> Run:
    """The earlier state, once it is known to belong to this call."""
    if np.ndim(earlier["main"]["n"]):
        raise ValueError("resume must be one result, got a batch of them; use jax.vmap")
    if not has_tracers(earlier["streams"], fresh["streams"]) and not np.array_equal(
        earlier["streams"]["main"], fresh["streams"]["main"]
    ):
        raise ValueError("resume was made with another key; pass the key of the original call")
    for name in ("model", "statistic"):
        if not has_tracers(earlier[name]) and state.digests_differ(earlier[name], fresh[name]):
            also = ", or in another x64 mode" if name == "model" else ""
            raise ValueError(f"resume was made with another {name}{also}; pass the original one")
    if "pilot" in fresh and "pilot" not in earlier:
        raise ValueError("resume has no pilot, as two_stage did not make it; use sequential")
    kind = "draws" if study.quantity.keeps_draws else "tally"
    if kind not in earlier["main"]:
        raise ValueError(
            "resume holds no draws: a quantile or expected shortfall keeps them only in a concrete "
            "call"
        )
    kept = earlier["main"][kind]
    if np.shape(kept if kind == "draws" else kept["count"])[-1] != study.width:
        raise ValueError("resume was made with another model; pass the original one")
    run = {name: earlier[name] for name in fresh}
    if kind == "tally" and study.crossed and kept["cross"] is None:
        raise ValueError("resume kept no covariances for simultaneous='sup-t'; use 'bonferroni'")
    for stage in ("main", "pilot"):
        if kind == "tally" and stage in run and not study.crossed:
            run[stage] = {**run[stage], "tally": {**run[stage]["tally"], "cross": None}}
    return run


def _on_host(run: Run) -> Run:
    """Totals in float64 and counts in int64, whatever made them. Kept draws stay as they are."""

    def convert(path: Any, leaf: Any) -> Any:
        name, array = path[-1].key, np.asarray(leaf)
        if name == "n":
            return array.astype(np.int64)[()]
        return array.astype(np.float64) if array.dtype.kind == "f" and name != "draws" else array

    return jax.tree.map_with_path(convert, run)


def _range_seen(estimate: Estimate) -> str:
    if Status.OUT_OF_BOUNDS not in statuses_in(estimate.status):
        return ""
    tally = estimate._run["main"]["tally"]
    return (
        f"The first {estimate.n:,} draws ranged from {tally['least'].min():.9g} to "
        f"{tally['most'].max():.9g}."
    )


def _traced(procedure: Procedure, study: Study, mesh: Any, run: Run, goal: Goal) -> Estimate:
    counts = count_type(procedure.budget_name, procedure.budget)

    def convert(path: Any, leaf: Any) -> Any:
        leaf = leaf if has_tracers(leaf) else np.asarray(leaf)
        if path[-1].key == "n":
            return leaf.astype(counts)
        return leaf.astype(widest_float(jnp)) if leaf.dtype.kind == "f" else leaf

    if not has_tracers(run["main"]["n"]):
        procedure.check_start(run)
    run = jax.tree.map_with_path(convert, run)
    if study.source.is_cacheable:
        return _compiled(procedure, study, mesh, run, goal)
    return jax.jit(functools.partial(_by_platform, procedure, study, mesh))(run, goal)


def _by_platform(procedure: Procedure, study: Study, mesh: Any, run: Run, goal: Goal) -> Estimate:
    def proceed(wide: bool) -> Estimate:
        engine = TracedEngine(study, mesh, wide, procedure.budget)
        done = procedure.proceed(engine, run, goal)
        estimate = procedure.conclude(jnp, study, done, goal)
        # The buffer of draws is as long as the budget, too much to hand back.
        main = {name: part for name, part in done["main"].items() if name != "draws"}
        return results.shaped(
            estimate, study.quantity.layout, n=main["n"], _run={**done, "main": main}
        )

    if mesh is not None:
        return proceed(mesh.devices.flat[0].platform != "cpu")
    return jax.lax.platform_dependent(cpu=lambda: proceed(False), default=lambda: proceed(True))


_compiled = jax.jit(_by_platform, static_argnums=(0, 1, 2))
