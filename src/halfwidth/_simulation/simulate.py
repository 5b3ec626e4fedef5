"""A simulation of a fixed size."""

import dataclasses
import functools
from typing import Any

import numpy as np

from halfwidth._arrays.types import Namespace
from halfwidth._inputs import checks
from halfwidth._results.archive import PathLike
from halfwidth._results.estimate import Estimate
from halfwidth._simulation import options, results
from halfwidth._simulation.loop.driver import Engine, Estimator, run_to_estimate, setup_of
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.looks import fixed_size_looks
from halfwidth._simulation.stopping.verdicts import fixed_size_verdict


def simulate(
    key: Any,
    model: Any,
    n_samples: int,
    *,
    confidence: float = 0.95,
    method: str | None = None,
    bounds: Any = None,
    simultaneous: str | None = None,
    block_size: int | None = None,
    resume: Estimate | None = None,
    mesh: Any = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """The mean of `n_samples` draws of a model and its interval, in constant memory.

    By default the interval is ȳ ± t(n - 1, 1 - α/2) s / √n. `jax.grad` of the value gives the
    pathwise derivative with respect to anything that the model closes over.

    Args:
        model: a function from one key to one draw (an array or a pytree), or a `host_model`.
        method, bounds: as in `mean_interval`, without "batch-means".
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
    method = ("t" if bounds is None else "bernstein") if method is None else method
    setup = setup_of(key, model, None, confidence, simultaneous, block_size, resume)
    results.check_fixed_method(method, bounds, setup.level)
    none = np.zeros(setup.level.size)
    goal = Goal(none, none, *options.limits(bounds, setup.quantity.layout))
    return run_to_estimate(
        _Simulate(n_samples, method),
        setup,
        key,
        goal,
        resume=resume,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


@dataclasses.dataclass(frozen=True)
class _Simulate(Estimator):
    budget: int
    method: str
    name = "simulate"
    budget_name = "n_samples"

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
        # The size is static, which spares a traced call the search for a t quantile.
        df = None if xp is np else self.budget - 1
        return results.fixed_size_estimate(xp, evidence, self.method, setup.level, goal, df=df)
