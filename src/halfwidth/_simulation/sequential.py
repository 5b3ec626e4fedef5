"""A simulation that runs until its interval is narrow enough."""

import dataclasses
import functools

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Key, Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._simulation import options, results
from halfwidth._simulation.loop.driver import Engine, Estimator, run_to_estimate
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.models import Model
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.setup import MOST_ON_NETS, budget_of, setup_of
from halfwidth._simulation.stopping.base import Goal, Rule
from halfwidth._simulation.stopping.bernstein import BernsteinRule
from halfwidth._simulation.stopping.guarded import GuardedRule
from halfwidth._simulation.stopping.looks import LONGEST_STEP, Looks
from halfwidth._simulation.stopping.normal import NormalRule
from halfwidth._simulation.stopping.quantities import Means
from halfwidth._simulation.stopping.scrambled import rule_for_nets, whole_nets
from halfwidth._simulation.stopping.verdicts import sequential_verdict, verdict_at

RULES = {rule.name: rule for rule in (GuardedRule(), NormalRule(), BernsteinRule())}


@own_settings()
def sequential(
    key: Key,
    model: Model,
    *,
    atol: PyTree = None,
    rtol: PyTree = None,
    confidence: float = 0.95,
    method: str | None = None,
    statistic: object = None,
    bounds: PyTree = None,
    simultaneous: str | None = None,
    min_samples: int | None = None,
    max_samples: int | None = None,
    block_size: int | None = None,
    resume: Estimate | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Draw from a model until every component's half-width is at most max(atol, rtol · |value|).

    The half-width of each method, with s, γ and κ the sample deviation, skewness and kurtosis:

        "guarded"    t s / √n · √(1 + √((κ - 1) / n) + 20 γ² / n). It stops only once the draws
                     have varied and n ≥ 12 γ². This is the default.
        "normal"     z s / √n, the textbook rule. With `block_size=1` it looks after every draw.
        "bernstein"  an empirical-Bernstein confidence sequence for draws within `bounds`, which
                     covers at its level at any stopping time. The default if `bounds` is given.

    A `quasi_model` doubles its nets at each look, from 8,192 evaluations on. Its methods are "t",
    Student's interval from the scrambles, and "guarded", which allows for what they all missed.

    Args:
        model: a function from one key to one draw (an array or a pytree), a `host_model` or a
            `quasi_model`.
        atol, rtol: a number, or one for each component.
        statistic: from `halfwidth.stats`, to estimate in place of the mean. A quantile or an
            expected shortfall keeps every draw; the others run in constant memory.
        simultaneous: "bonferroni" or "sup-t", for intervals that cover all components at once.
        min_samples: the draws before the first look; 480, 50 and 16 for the three methods.
        max_samples: the budget. By default 10⁹, less for a `host_model` or if draws are kept.
        block_size: the draws that are made at once. `method="normal"` then looks after each
            block; for other methods it changes the result by rounding only.
        resume: an earlier result of this key and model, to go on from.
        mesh, progress, checkpoint: as in `simulate`.

    >>> import jax, halfwidth as hw
    >>> estimate = hw.sequential(jax.random.key(0), jax.random.exponential, atol=0.01)
    >>> estimate.status, bool(estimate.half_width <= 0.01)
    (Status.OK, True)
    """
    key = checks.typed_key(key)
    on_nets = isinstance(model, QuasiModel)
    rule = rule_for_nets(method, bounds) if on_nets else _rule_named(method, bounds)
    setup = setup_of(key, model, statistic, confidence, simultaneous, block_size, resume)
    _check_bounds(rule, bounds, setup)
    goal = options.goal_of(atol, rtol, bounds, setup.quantity.layout, setup.is_costly)
    budget = budget_of(setup, max_samples)
    first = min(rule.min_samples, budget)
    if min_samples is not None:
        first = checks.count("min_samples", min_samples, least=2, most=LONGEST_STEP)
    if first > budget:
        raise ValueError(f"min_samples must be at most max_samples, {budget:,}, got {first:,}")
    every = setup.block_size if isinstance(rule, NormalRule) else None
    looks = Looks(first, budget, setup.quantity.looks_per_doubling, every)
    if on_nets:
        budget = whole_nets(min(budget, MOST_ON_NETS), up=False)
        looks = Looks(min(whole_nets(first, up=True), budget), budget, per_doubling=1, crowding=1)
    return run_to_estimate(
        _Sequential(rule, looks, budget),
        setup,
        key,
        goal,
        resume=resume,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


def _rule_named(method: str | None, bounds: PyTree) -> Rule:
    method = ("guarded" if bounds is None else "bernstein") if method is None else method
    checks.choice("method", method, RULES)
    return RULES[method]


def _check_bounds(rule: Rule, bounds: PyTree, setup: SimulationSetup) -> None:
    if not rule.needs_bounds:
        if bounds is not None:
            raise ValueError(f"bounds is for method='bernstein', not {rule.name!r}")
        return
    if bounds is None:
        raise ValueError(f"method={rule.name!r} needs bounds=(lowest, highest) on a draw")
    if not isinstance(setup.quantity, Means):
        raise ValueError(f"method={rule.name!r} bounds a mean; with statistic, leave out bounds")
    setup.level.refuse_sup_t(f"rests on the normal approximation, which {rule.name!r} avoids")


@dataclasses.dataclass(frozen=True)
class _Sequential(Estimator):
    rule: Rule
    looks: Looks
    budget: int
    name = "sequential"

    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        judge = functools.partial(
            sequential_verdict, engine.xp, self.rule, engine.setup.level, self.looks.first, goal
        )
        return engine.advance(run, "main", self.looks, judge)

    def conclude(self, xp: Namespace, setup: SimulationSetup, run: Run, goal: Goal) -> Estimate:
        evidence = setup.evidence(xp, run, "main")
        alpha = setup.level.alpha(xp, evidence.covariance)
        verdict = verdict_at(xp, self.rule, self.looks.first, goal, evidence, alpha)
        spent = run["main"]["n"] >= np.asarray(self.budget, run["main"]["n"].dtype)
        cases = [
            (goal.breached(evidence), Status.OUT_OF_BOUNDS),
            (~(evidence.varied | self.rule.needs_bounds), Status.DEGENERATE),
            (~verdict.met & spent, Status.BUDGET_SPENT),
            (~verdict.met, Status.CUT_SHORT),
        ]
        reach = (verdict.half_width,) * 2
        return results.flat_estimate(xp, evidence, reach, cases, setup.level, self.rule.name)
