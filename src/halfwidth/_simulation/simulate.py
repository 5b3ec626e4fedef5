"""A simulation of a fixed size."""

import dataclasses
import functools

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Key, Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._random.nets import SCRAMBLES
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._simulation import options, results
from halfwidth._simulation.loop.driver import Engine, Estimator, run_to_estimate
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.models import MarkovModel, Model
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.setup import MOST_ON_NETS, check_kept, setup_of, whole_steps
from halfwidth._simulation.stopping.base import Goal, Rule
from halfwidth._simulation.stopping.guarded import GuardedRule
from halfwidth._simulation.stopping.looks import fixed_size_looks
from halfwidth._simulation.stopping.quantities import Means, with_thin_tails_doubted
from halfwidth._simulation.stopping.scrambled import rule_for_nets
from halfwidth._simulation.stopping.steady import rule_for_chains
from halfwidth._simulation.stopping.verdicts import fixed_size_verdict


@own_settings()
def simulate(
    key: Key,
    model: Model,
    n_samples: int,
    *,
    confidence: float = 0.95,
    method: str | None = None,
    statistic: object = None,
    bounds: PyTree = None,
    simultaneous: str | None = None,
    block_size: int | None = None,
    resume: Estimate | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """The mean of `n_samples` draws of a model and its interval, in constant memory.

    By default the interval is ȳ ± t(n - 1, 1 - α/2) s / √n. `jax.grad` of the value gives the
    pathwise derivative with respect to anything that the model closes over.

    Args:
        model: a function from one key to one draw (an array or a pytree), a `host_model`, a
            `markov_model`, an `importance_model` or a `quasi_model`. The last takes a multiple of
            16 up to `n_samples`, best a power of two.
        method, bounds: as in `mean_interval`, without "batch-means". For a `quasi_model` or a
            `markov_model`, as in `sequential`. With `statistic` or an `importance_model`, the
            methods are "guarded", the default, which is `sequential`'s, "t" and "normal".
        statistic: one or a dict of them, as in `sequential`.
        simultaneous: "bonferroni" or "sup-t", for intervals that cover all components at once.
        block_size: the draws that are made at once. It changes the result by rounding only.
        resume: an earlier result of this key and model, whose draws count towards `n_samples`.
        mesh: the devices to use. By default, a concrete call uses all local ones.
        progress: whether to show a bar.
        checkpoint: a file to which the work is saved, and from which the same call resumes.

    >>> import jax, halfwidth as hw
    >>> estimate = hw.simulate(jax.random.key(0), jax.random.uniform, 100_000)
    >>> round(float(estimate.value), 2), round(float(estimate.half_width), 4)
    (0.5, 0.0018)
    """
    key = checks.typed_key(key)
    n_samples = checks.count("n_samples", n_samples, least=2)
    setup = setup_of(key, model, statistic, confidence, simultaneous, block_size, resume)
    formula: str | Rule
    if isinstance(model, QuasiModel):
        checks.count("n_samples", n_samples, least=2 * SCRAMBLES, most=MOST_ON_NETS)
        formula, n_samples = rule_for_nets(method, bounds), n_samples - n_samples % SCRAMBLES
    elif isinstance(model, MarkovModel):
        formula = rule_for_chains(method, bounds, model.n_chains)
        n_samples = whole_steps("n_samples", n_samples, setup)
    elif method == GuardedRule.name or not isinstance(setup.quantity, Means):
        check_kept("n_samples", n_samples, setup)
        formula = _large_sample_method(method, bounds)
    else:
        formula = ("t" if bounds is None else "bernstein") if method is None else method
        results.check_fixed_method(formula, bounds, setup.level)
    none = np.zeros(setup.level.size)
    goal = Goal(none, none, *options.limits(bounds, setup.quantity.layout))
    return run_to_estimate(
        _Simulate(n_samples, formula),
        setup,
        key,
        goal,
        resume=resume,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


def _large_sample_method(method: str | None, bounds: PyTree) -> str | Rule:
    if bounds is not None:
        raise ValueError("bounds is for a plain mean, by method='bernstein' or 'hoeffding'")
    method = GuardedRule.name if method is None else method
    checks.choice("method", method, (GuardedRule.name, "t", "normal"))
    return GuardedRule() if method == GuardedRule.name else method


@dataclasses.dataclass(frozen=True)
class _Simulate(Estimator):
    budget: int
    method: str | Rule
    name = "simulate"
    budget_name = "n_samples"
    has_fixed_length = True

    def check_start(self, run: Run) -> None:
        if run["main"]["n"] > self.budget:
            raise ValueError(
                f"n_samples must be at least the {int(run['main']['n']):,} draws that are being "
                f"resumed, got {self.budget:,}"
            )

    def proceed(self, engine: Engine, run: Run, goal: Goal) -> Run:
        judge = functools.partial(
            fixed_size_verdict, engine.xp, engine.setup.level, goal, self.budget
        )
        return engine.fill(run, fixed_size_looks(self.budget), judge)

    def conclude(self, xp: Namespace, setup: SimulationSetup, run: Run, goal: Goal) -> Estimate:
        evidence = setup.evidence(xp, run, "main")
        evidence = with_thin_tails_doubted(xp, setup.quantity, evidence)
        if isinstance(self.method, Rule):
            alpha = setup.level.alpha(xp, evidence.covariance)
            reach = (self.method.half_width(xp, evidence, alpha, goal),) * 2
            cases = [(~evidence.varied, Status.DEGENERATE)]
            return results.flat_estimate(xp, evidence, reach, cases, setup.level, self.method.name)
        # The size is static, which spares a traced call the search for a t quantile.
        df = None if xp is np else self.budget - 1
        return results.fixed_size_estimate(xp, evidence, self.method, setup.level, goal, df=df)
