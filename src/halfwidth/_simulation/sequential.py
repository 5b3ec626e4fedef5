"""A simulation that runs until its interval is narrow enough."""

import dataclasses
import functools

from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Key, Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._simulation import options
from halfwidth._simulation.loop.driver import Engine, Estimator, run_to_estimate
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.models import MarkovModel, Model, MultilevelModel
from halfwidth._simulation.models.multilevel_model import FIRST_LEVELS
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.multilevel import run_levels
from halfwidth._simulation.setup import MOST_ON_NETS, budget_of, setup_of
from halfwidth._simulation.stopping.base import Goal, Rule
from halfwidth._simulation.stopping.levels import MultilevelRule
from halfwidth._simulation.stopping.looks import Looks
from halfwidth._simulation.stopping.normal import NormalRule
from halfwidth._simulation.stopping.schedule import Schedule, rule_named
from halfwidth._simulation.stopping.scrambled import rule_for_nets, whole_nets
from halfwidth._simulation.stopping.steady import rule_for_chains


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
        "anytime"    "guarded" with a quantile that grows as √(log n), so that its intervals cover
                     at all looks at once, in the limit of a late first look.

    A `markov_model` has only "guarded", with each chain's mean as a draw.
    A `multilevel_model` has only "guarded", plus its bias. Each level starts with `min_samples`.
    A `quasi_model` doubles its nets at each look, from 8,192 evaluations on. Its methods are "t",
    Student's interval from the scrambles, and "guarded", which allows for what they all missed.

    Args:
        model: a function from one key to one draw (an array or a pytree), a `host_model`, a
            `quasi_model`, a `markov_model`, an `importance_model` or a `multilevel_model`.
        atol, rtol: a number, or one for each component.
        statistic: from `halfwidth.stats`, to estimate in place of the mean, or a dict of them by
            name. A quantile or an expected shortfall keeps every draw; the others run in
            constant memory.
        simultaneous: "bonferroni" or "sup-t", for intervals that cover all components at once.
        min_samples: the draws before the first look; 480, 50, 16 and 128 for the four methods.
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
    rule = _rule_for(model, method, bounds)
    drawn = model
    if isinstance(model, MultilevelModel):
        _check_multilevel_options(rule, statistic, simultaneous)
        drawn = model.at_level(0)
    setup = setup_of(key, drawn, statistic, confidence, simultaneous, block_size, resume)
    budget = budget_of(setup, max_samples)
    schedule = Schedule.checked(rule, setup.quantity, setup.level, min_samples, budget)
    goal = options.goal_of(atol, rtol, bounds, setup.quantity.layout, setup.is_costly)
    looks = schedule.looks
    if isinstance(model, MultilevelModel):
        checks.count("max_samples", budget, least=FIRST_LEVELS * looks.first)
        return run_levels(
            model,
            MultilevelRule(model.costs, setup.level.least_alpha, looks.first, budget),
            setup,
            key,
            goal,
            resume=resume,
            mesh=mesh,
            progress=progress,
            checkpoint=checkpoint,
        )
    if isinstance(rule, NormalRule):
        looks = dataclasses.replace(looks, every=setup.block_size)
    if isinstance(model, QuasiModel):
        budget = whole_nets(min(budget, MOST_ON_NETS), up=False)
        first = min(whole_nets(looks.first, up=True), budget)
        looks = Looks(first, budget, per_doubling=1, crowding=1)
    return run_to_estimate(
        _Sequential(dataclasses.replace(schedule, looks=looks), budget),
        setup,
        key,
        goal,
        resume=resume,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


def _check_multilevel_options(rule: Rule, statistic: object, simultaneous: str | None) -> None:
    if statistic is not None:
        raise ValueError(
            "statistic needs draws from one law, and a multilevel_model estimates only means; "
            "return each mean that you need"
        )
    if rule.name != "guarded":
        raise ValueError("a multilevel_model has only method='guarded', which takes no bounds")
    if simultaneous == "sup-t":
        raise ValueError("a multilevel_model keeps no covariances for 'sup-t'; use 'bonferroni'")


def _rule_for(model: Model, method: str | None, bounds: PyTree) -> Rule:
    if isinstance(model, QuasiModel):
        return rule_for_nets(method, bounds)
    if isinstance(model, MarkovModel):
        return rule_for_chains(method, bounds, model.n_chains)
    return rule_named(method, bounds is not None)


@dataclasses.dataclass(frozen=True)
class _Sequential(Estimator):
    schedule: Schedule
    budget: int
    name = "sequential"

    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        judge = functools.partial(self.schedule.verdict, engine.xp, goal)
        return engine.advance(run, "main", self.schedule.looks, judge)

    def conclude(self, xp: Namespace, setup: SimulationSetup, run: Run, goal: Goal) -> Estimate:
        return self.schedule.estimate(xp, goal, setup.evidence(xp, run, "main"), run["main"]["n"])
