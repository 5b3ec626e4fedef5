"""Choosing the system with the best mean, with as few draws as the choice needs."""

import collections
import contextlib
import functools
import math
from collections.abc import Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import has_tracers, is_traced, widest_float
from halfwidth._arrays.types import Key, Namespace, Numeric, PyTree
from halfwidth._formulas.tally import Tally
from halfwidth._inputs import checks
from halfwidth._results.archive import PathLike
from halfwidth._results.components import Layout
from halfwidth._results.selection import Selection
from halfwidth._results.status import Status, first_status, warn_about
from halfwidth._running.inline import on_each_platform
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._simulation.loop import replaying, resuming
from halfwidth._simulation.loop.contest import contest_in_trace, contest_on_host
from halfwidth._simulation.loop.derivatives import forward_only
from halfwidth._simulation.loop.driver import ANOTHER_MODEL, engine_for
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.loop.traced import count_type
from halfwidth._simulation.models import HostSource, Model, Source
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.setup import budget_of, setup_of
from halfwidth._simulation.stopping.elimination import Elimination
from halfwidth._simulation.stopping.looks import Looks

_FIRST_LOOK, _LOOKS_PER_DOUBLING = 50, 16
_MOST_SYSTEMS = 1000  # Every pair is tallied.


@own_settings()
def select_best(
    key: Key,
    models: Mapping[Hashable, Model] | Model,
    *,
    indifference: float,
    lowest: bool = False,
    confidence: float = 0.95,
    min_samples: int | None = None,
    max_samples: int | None = None,
    resume: Selection | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Selection:
    """Draw from several systems, and rule them out until one is left.

    With the stated confidence, its mean is within `indifference` of the best. The rule is Kim and
    Nelson's, with variances that are updated at each look and guarded as in `sequential`. All
    systems get the same key in each draw, so the noise that they share cancels.

    Args:
        models: a dict of models by label, each a function from a key to one number, or a
            `host_model`; those that are ruled out are no longer run. Or one such model with a
            component for each system.
        indifference: the least difference between means that matters.
        lowest: whether the least mean is the best.
        min_samples: the draws of each system before any is ruled out; 50 by default. Raise it if
            a rare, large outcome may hide behind ordinary noise.
        max_samples: the budget of each system. By default 10⁹, and 10⁶ with a `host_model`.
        resume: an earlier result of the same call, to go on from with a larger budget.
        progress, checkpoint: as in `simulate`.

    >>> import jax, halfwidth as hw
    >>> systems = {"wide": jax.random.exponential, "narrow": jax.random.uniform}
    >>> hw.select_best(jax.random.key(0), systems, indifference=0.1).best
    'wide'
    """
    key, traced = checks.typed_key(key), is_traced()
    if not has_tracers(indifference):
        indifference = checks.number("indifference", indifference, "a positive, finite number")
        if not 0 < indifference < math.inf:
            raise ValueError(f"indifference must be a positive, finite number, got {indifference}")
    if resume is not None and (not isinstance(resume, Selection) or resume._run is None):
        raise TypeError("resume must be a Selection from select_best")
    labels, setups, notes = _systems_of(key, models, confidence)
    rule = _rule_for(setups, len(labels), checks.flag("lowest", lowest), min_samples, max_samples)
    fresh = _new_run(jnp if traced else np, rule, key, setups, indifference)
    run = fresh if resume is None else _resumed(resume._run, fresh, setups)
    if traced:
        refuse_when_traced(progress=progress, checkpoint=checkpoint)
        run = resuming.in_trace(run, count_type("max_samples", int(rule.looks.last)))
        if rule.is_costly:  # No cache may keep the user's function.
            run = jax.jit(functools.partial(_traced, rule))(setups, run, indifference)
        else:
            run = _compiled(rule, setups, run, indifference)
        return forward_only(_selection(jnp, rule, labels, run))

    def partial(run: Run) -> Selection:
        with np.errstate(all="ignore"):
            return _selection(np, rule, labels, run, is_interrupted=True)

    def identity() -> dict[str, object]:
        return {
            "set of systems": repr(labels),
            "indifference, confidence or lowest": fresh["settings"],
            **resuming.checkpoint_identity(setups[0], key, fresh["models"]["0"]),
        }

    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        engines = [stack.enter_context(engine_for(setup, None))[0] for setup in setups]
        options: PyTree = {"progress": progress, "checkpoint": checkpoint, "partial": partial}
        job = stack.enter_context(Job("select_best", unit="draws", identity=identity, **options))
        run = resuming.on_host(run if job.state is None else _resumed(job.state, fresh, setups))
        stored = (run["models"][str(number)] for number in range(len(engines)))
        if not all(map(replaying.starts_alike, engines, stored)):
            raise ValueError(ANOTHER_MODEL)
        run = contest_on_host(rule, engines, notes, run, indifference, job)
        selection = _selection(np, rule, labels, run)
    warn_about(selection.status)
    return selection


def _systems_of(
    key: Key, models: object, confidence: float
) -> tuple[tuple[Hashable, ...], list[SimulationSetup], list[str]]:
    """The systems' labels, and for each model its setup and a note for its errors."""
    given = models if isinstance(models, Mapping) else {None: models}
    notes = [f"This is models{f'[{label!r}]' * (given is models)}." for label in given]
    setups = []
    for model, note in zip(given.values(), notes, strict=True):
        try:
            if isinstance(model, QuasiModel) or not callable(model):
                raise TypeError(
                    "models must be a dict of functions of a key or of host_models, or one of "
                    f"those with a component for each system; got a {type(model).__name__}"
                )
            setups.append(setup_of(key, model, None, confidence, None, None, None))
            if given is models and (size := setups[-1].source.layout.size) != 1:
                raise ValueError(f"each of a dict of models must return one number, got {size}")
        except Exception as error:
            error.add_note(note)
            raise
    labels = tuple(given) if given is models else _labels_of(setups[0].source.layout)
    if not 2 <= len(labels) <= _MOST_SYSTEMS:
        raise ValueError(f"models must hold 2 to {_MOST_SYSTEMS:,} systems, got {len(labels):,}")
    return labels, setups, notes


def _labels_of(layout: Layout) -> tuple[Hashable, ...]:
    places = layout.unflatten(np.arange(layout.size))
    if isinstance(places, dict) and all(isinstance(at, np.integer) for at in places.values()):
        return tuple(sorted(places, key=places.__getitem__))
    is_row = isinstance(places, np.ndarray) and places.ndim == 1
    is_list = type(places) in (list, tuple) and all(isinstance(at, np.integer) for at in places)
    return tuple(range(layout.size)) if is_row or is_list else layout.names()


def _rule_for(
    setups: Sequence[SimulationSetup],
    size: int,
    lowest: bool,
    min_samples: int | None,
    max_samples: int | None,
) -> Elimination:
    budget = min(budget_of(setup, max_samples) for setup in setups)
    first = min(_FIRST_LOOK, budget) if min_samples is None else min_samples
    first = checks.count("min_samples", first, least=2, most=min(budget, 2**30))
    on_host = [setup.is_costly for setup in setups]
    rounding = float(np.finfo(widest_float(np if all(on_host) and not is_traced() else jnp)).eps)
    looks = Looks(first, budget, _LOOKS_PER_DOUBLING, crowding=1)
    return Elimination(size, setups[0].level.confidence, lowest, looks, rounding, any(on_host))


def _new_run(
    xp: Namespace,
    rule: Elimination,
    key: Key,
    setups: Sequence[SimulationSetup],
    indifference: Numeric,
) -> Run:
    models = [resuming.identity_of(key, setup) for setup in setups]
    for own, setup in zip(models, setups, strict=True):
        if isinstance(setup.source, HostSource):
            own["parameters"] = setup.source.parameters
    tally = Tally.empty(rule.width, widest_float(xp), False)
    return {
        "main": {"n": np.int64(0), "tally": tally._asdict()},
        "counts": {"n": np.zeros(rule.size, np.int64)},
        "is_contender": np.ones(rule.size, bool),
        "models": {str(number): own for number, own in enumerate(models)},
        "settings": xp.asarray([indifference, rule.confidence, rule.lowest], widest_float(xp)),
    }


def _resumed(earlier: Run, fresh: Run, setups: Sequence[SimulationSetup]) -> Run:
    """The earlier state, once it is known to belong to this call."""
    if np.ndim(earlier["main"]["n"]):
        raise ValueError("resume must be one result, got a batch of them; use jax.vmap")
    if any(len(earlier[name]) != len(fresh[name]) for name in ("models", "is_contender")):
        raise ValueError(ANOTHER_MODEL)
    settings = earlier["settings"], fresh["settings"]
    if not has_tracers(settings) and not np.allclose(*settings, rtol=1e-6, atol=0):
        raise ValueError(
            "resume was made with another indifference, confidence or lowest, and what it ruled "
            "out rests on those; start again without it"
        )
    for number, setup in enumerate(setups):
        stored, source = earlier["models"][str(number)], setup.source
        resuming.check_identity(stored, fresh["models"][str(number)])
        if ("parameters" in stored) != setup.is_costly or not _may_be_the_same(source, stored):
            raise ValueError(ANOTHER_MODEL)
    return earlier


def _may_be_the_same(source: Source, stored: Run) -> bool:
    if not isinstance(source, HostSource) or has_tracers(stored):
        return True
    is_refuted = replaying.witnesses_verdict(source, stored) is False
    return replaying.reads_the_same(source, stored) and not is_refuted


def _traced(
    rule: Elimination, setups: Sequence[SimulationSetup], run: Run, indifference: Numeric
) -> Run:
    return on_each_platform(
        lambda inline: contest_in_trace(rule, setups, run, indifference, inline.wide), None
    )


_compiled = jax.jit(_traced, static_argnums=0)


def _selection(
    xp: Namespace,
    rule: Elimination,
    labels: tuple[Hashable, ...],
    run: Run,
    is_interrupted: bool = False,
) -> Selection:
    found = Tally(**run["main"]["tally"]).columns(slice(rule.size)).scaled_evidence(xp)
    counts = run["counts"]["n"]
    status = first_status(
        xp,
        (is_interrupted, Status.INTERRUPTED),
        (~found.finite.all(), Status.NON_FINITE),
        (run["is_contender"].sum() > 1, Status.BUDGET_SPENT),
        (~found.varied.any(), Status.DEGENERATE),
    )
    each = counts.tolist() if xp is np else counts
    return Selection(
        value=found.value,
        standard_error=found._replace(n=counts.astype(found.value.dtype)).standard_error(xp),
        is_contender=run["is_contender"],
        n=collections.OrderedDict(zip(labels, each, strict=True)),
        status=Status(int(status)) if xp is np else status,
        labels=labels,
        confidence=rule.confidence,
        lowest=rule.lowest,
        _run=run,
    )
