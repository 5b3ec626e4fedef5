"""`select_best` beside sim-tools, and `multilevel_model` beside QMCPy and our one-level run.

The work of these rows is one run. The one-level run makes a 64th of its draws, and counts as that.
"""

import runpy
from pathlib import Path

import jax
import numpy as np
from harness import Outcome, Peer, Row

import halfwidth as hw

SYSTEMS, INDIFFERENCE, ATOL = 100, 0.25, 0.005
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "discretised_calls.py"))


class NormalSystems:
    """In the form that sim-tools takes. The last system is the best."""

    def __init__(self, seed, size, lead):
        self.rng, self.best, self.lead, self.draws = np.random.default_rng(seed), size - 1, lead, 0

    def register_observer(self, observer):
        self.observer = observer

    def simulate(self, system):
        self.draws += 1
        self.observer.feedback(self, system, self.rng.normal(self.lead * (system == self.best)))


def kim_nelson(seed, size, indifference, first):
    """The choice of sim-tools, and its draws."""
    from sim_tools.ovs.indifference_zone import KN

    systems = NormalSystems(seed, size, indifference)
    return KN(systems, size, indifference, n_0=first).solve()[0], systems.draws


def selection():
    means = INDIFFERENCE * (np.arange(SYSTEMS) == SYSTEMS - 1)

    def model(key):
        return means + jax.random.normal(key, (SYSTEMS,))

    def outcome(best):
        # Either may choose wrongly, by the indifference, one time in twenty.
        return Outcome(means[best], INDIFFERENCE * 0.05**0.5, 1)

    def ours(seed):
        return outcome(hw.select_best(jax.random.key(seed), model, indifference=INDIFFERENCE).best)

    def theirs(seed):
        return outcome(kim_nelson(seed, SYSTEMS, INDIFFERENCE, 50)[0])

    return ours, [Peer("sim-tools", {"KN, first stage of 50": theirs}, 20)]


def qmcpy_call(seed):
    import qmcpy as qp

    def milstein(moves):
        dt, rate, volatility = 1 / moves.shape[-1], EXAMPLE["RATE"], EXAMPLE["VOLATILITY"]
        growth = 1 + rate * dt + volatility * moves + volatility**2 / 2 * (moves**2 - dt)
        return np.exp(-rate) * np.maximum(100 * growth.prod(axis=-1) - 100, 0)

    class Call(qp.integrand.AbstractIntegrand):
        def __init__(self, sampler, level=None):
            self.sampler, self.level, self.cost = sampler, level, sampler.d
            shape = () if level is None else (2,)  # The rule spawns each level from one with none.
            self.true_measure = qp.Gaussian(sampler, covariance=1 / sampler.d)
            super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

        def g(self, moves):
            fine = milstein(moves)
            coarse = milstein(moves[..., 0::2] + moves[..., 1::2]) if self.level else 0 * fine
            return np.stack([coarse, fine])

        def dimension_at_level(self, level):
            return 2**level

        def _spawn(self, level, sampler):
            return Call(sampler, level)

    call = Call(qp.IIDStdUniform(1, seed=seed))
    value, _ = qp.CubMLMC(call, abs_tol=ATOL, alpha=0.05, levels_max=12).integrate()
    return Outcome(float(value), ATOL / 2, 1)


def multilevel():
    model = hw.multilevel_model(EXAMPLE["coupled"](EXAMPLE["milstein"]))
    steps = []

    def ours(seed):
        found = hw.sequential(jax.random.key(seed), model, atol=ATOL)
        steps.append(2 ** (len(found.levels["n"]) - 1))
        return Outcome(float(found.value), ATOL / 2, 1)

    def path(key):
        return EXAMPLE["milstein"](jax.random.normal(key, (steps[0],)) / steps[0] ** 0.5)

    def one_level(seed):
        found = hw.sequential(jax.random.key(seed), path, atol=8 * ATOL)
        return Outcome(float(found.value), float(found.standard_error), 1 / 64)

    return ours, [
        Peer("halfwidth", {"one level, at the same finest step": one_level}, 10),
        Peer("QMCPy", {"CubMLMC": qmcpy_call}, 3),
    ]


ROWS = [
    Row("best of 100 normal systems", selection),
    Row("multilevel Milstein call, to 0.005", multilevel),
]
