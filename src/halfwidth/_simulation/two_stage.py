"""A pilot run that sets the size of a fresh one."""

import dataclasses
import functools
import math

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Key, Namespace, PyTree
from halfwidth._formulas.simultaneous import Level
from halfwidth._inputs import checks
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._simulation import options, results
from halfwidth._simulation.loop.driver import Engine, Estimator, run_to_estimate
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.models import MarkovModel, Model
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.setup import budget_of, setup_of
from halfwidth._simulation.stopping.base import Goal, Plan
from halfwidth._simulation.stopping.guarded import GuardedPlan
from halfwidth._simulation.stopping.kurtosis import KurtosisPlan
from halfwidth._simulation.stopping.looks import LONGEST_STEP, Looks, fixed_size_looks
from halfwidth._simulation.stopping.normal import NormalPlan
from halfwidth._simulation.stopping.quantities import Means, with_thin_tails_doubted
from halfwidth._simulation.stopping.verdicts import fixed_size_verdict, pilot_verdict

PLANS = {plan.name: plan for plan in (GuardedPlan, NormalPlan)}
_PILOT = 1000


@own_settings()
def two_stage(
    key: Key,
    model: Model,
    *,
    atol: PyTree = None,
    rtol: PyTree = None,
    confidence: float = 0.95,
    method: str | None = None,
    statistic: object = None,
    kurtosis_max: float | None = None,
    simultaneous: str | None = None,
    pilot: int | None = None,
    max_samples: int | None = None,
    block_size: int | None = None,
    resume: Estimate | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Plan a run from a pilot, for the half-width ε = max(atol, rtol · |value|), and make it.

    The result rests on the fresh draws alone, and its `n` counts only those. The methods:

        "guarded"         grows the pilot until it knows the variance to 20%, plans with a margin
                          for the pilot's error, and gives the interval of `sequential`. Default.
        "normal"          n = ⌈z² s² / ε²⌉ from the pilot as it is, then ȳ ± z s / √n.
        "kurtosis-bound"  covers at its level for any draws whose kurtosis is at most
                          `kurtosis_max` (Hickernell, Jiang, Liu and Owen, 2012).

    Args:
        model: a function from one key to one draw (an array or a pytree), a `host_model` or an
            `importance_model`.
        atol, rtol: a number, or one for each component.
        statistic: one or a dict of them, as in `sequential`.
        kurtosis_max: a bound on E[(Y - θ)⁴] / σ⁴, which is 3 for a normal. Selects its method.
        pilot: the pilot's first size; 1,000, or solved from `kurtosis_max`.
        max_samples: the budget of each stage. By default 10⁹, and 10⁶ for a `host_model`.
        resume: an earlier result of this key, model and method. Both its stages are reused.
        simultaneous, block_size, mesh, progress, checkpoint: as in `simulate`.

    >>> import jax, halfwidth as hw
    >>> estimate = hw.two_stage(jax.random.key(0), jax.random.exponential, atol=0.01)
    >>> estimate.status, bool(estimate.half_width <= 0.01)
    (Status.OK, True)
    """
    key = checks.typed_key(key)
    if isinstance(model, QuasiModel | MarkovModel):
        kind = "quasi_model" if isinstance(model, QuasiModel) else "markov_model"
        raise ValueError(
            f"two_stage plans for independent draws, which a {kind} does not make; use sequential"
        )
    if method is None:
        method = GuardedPlan.name if kurtosis_max is None else KurtosisPlan.name
    checks.choice("method", method, (*PLANS, KurtosisPlan.name))
    if pilot is not None:
        pilot = checks.count("pilot", pilot, least=2, most=LONGEST_STEP)
    setup = setup_of(key, model, statistic, confidence, simultaneous, block_size, resume)
    goal = options.goal_of(atol, rtol, None, setup.quantity.layout, setup.is_costly)
    budget = budget_of(setup, max_samples)
    if method == KurtosisPlan.name or kurtosis_max is not None:
        if not isinstance(setup.quantity, Means):
            raise ValueError(
                "kurtosis_max gives a guarantee for a plain mean; with statistic or an "
                "importance_model, leave it out"
            )
        plan = _kurtosis_plan(method, kurtosis_max, setup.level, pilot)
    else:
        plan = PLANS[method](min(_PILOT, budget) if pilot is None else pilot)
    if plan.pilot > budget:
        raise ValueError(
            f"max_samples must be at least the pilot's {plan.pilot:,} draws, got {budget:,}"
        )
    if resume is not None and "pilot" in resume._run and not resume.method.startswith(method):
        raise ValueError(f"resume was made with another method, {resume.method!r}")
    return run_to_estimate(
        _TwoStage(plan, budget),
        setup,
        key,
        goal,
        resume=resume,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


def _kurtosis_plan(
    method: str, kurtosis_max: float | None, level: Level, pilot: int | None
) -> Plan:
    if method != KurtosisPlan.name:
        raise ValueError(f"kurtosis_max selects a method of its own; leave out method={method!r}")
    takes = "a finite number of at least 1, such as 3 for normal draws"
    kurtosis = checks.number("kurtosis_max", kurtosis_max, takes)
    if not 1 <= kurtosis < math.inf:
        raise ValueError(f"kurtosis_max must be {takes}, got {kurtosis_max!r}")
    level.refuse_sup_t("rests on the normal approximation, which kurtosis_max avoids")
    return KurtosisPlan.solved(min(kurtosis, 1e30), level.least_alpha, pilot)


@dataclasses.dataclass(frozen=True)
class _TwoStage(Estimator):
    plan: Plan
    budget: int
    name = "two_stage"
    stages = ("pilot", "main")

    def settings(self) -> dict[str, object]:
        return {"method": self.plan.name, "pilot": self.plan.pilot}

    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        xp, setup, plan = engine.xp, engine.setup, self.plan
        looks = Looks(plan.pilot, self.budget if plan.grows else plan.pilot)
        judge = functools.partial(pilot_verdict, xp, plan, setup.level, goal, self.budget)
        run = engine.advance(run, "pilot", looks, judge)

        pilot = setup.evidence(xp, run, "pilot")
        sizes = plan.size(xp, pilot, setup.level.alpha(xp, pilot.covariance), goal)
        size: PyTree = engine.count(xp.where(pilot.varied, sizes, pilot.n).max(), self.budget)
        if not plan.is_exact:  # So that rounding seldom changes the size.
            size = Looks(2, self.budget, per_doubling=32).at_or_after(size)
        judge = functools.partial(fixed_size_verdict, xp, setup.level, goal, size)
        return engine.advance(run, "main", fixed_size_looks(size), judge)

    def conclude(self, xp: Namespace, setup: SimulationSetup, run: Run, goal: Goal) -> Estimate:
        plan = self.plan
        pilot, main = (setup.evidence(xp, run, stage) for stage in self.stages)
        main = with_thin_tails_doubted(xp, setup.quantity, main)._replace(
            finite=main.finite & pilot.finite, value=xp.where(pilot.finite, main.value, xp.nan)
        )
        half_width = plan.half_width(xp, pilot, main, setup.level.alpha(xp, main.covariance), goal)
        missed = half_width > plan.rule.target(xp, main.value, goal)
        spent = run["main"]["n"] >= np.asarray(self.budget, run["main"]["n"].dtype)
        cases = [
            (~(main.varied & pilot.varied), Status.DEGENERATE),
            (plan.is_refuted(pilot, main), Status.KURTOSIS_EXCEEDED),
            (missed & spent, Status.BUDGET_SPENT),
            (missed, Status.TOLERANCE_MISSED),
        ]
        return results.flat_estimate(xp, main, (half_width,) * 2, cases, setup.level, plan.name)
