"""Measure the coverage of scrambled nets, and of short runs of a costly model.

python benchmarks/coverage_fewer_draws.py [--trials 2000] [--only TEXT] [nets] [few]
"""

import argparse
import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from coverage_simulation import KEY, call, measure, show
from scipy import special

import halfwidth as hw

DATES = np.arange(1, 53) / 52


@dataclasses.dataclass(frozen=True)
class Integrand:
    name: str
    function: Callable
    dimension: int
    normal: bool
    mean: float
    tolerance: dict

    @property
    def model(self):
        return hw.quasi_model(self.function, self.dimension, normal=self.normal)

    @property
    def error(self):
        return self.tolerance.get("atol") or self.tolerance["rtol"] * abs(self.mean)


def uniform(name, function, dimension, mean, **tolerance):
    return Integrand(name, function, dimension, False, mean, tolerance)


def normal(name, function, dimension, mean, **tolerance):
    return Integrand(name, function, dimension, True, mean, tolerance)


def keister(z):
    return math.pi ** (len(z) / 2) * jnp.cos(jnp.sqrt((z * z).sum() / 2))


def log_geometric_mean(z):
    return (0.03 * DATES + 0.2 * hw.brownian_path(z, DATES)).mean()


def geometric_asian(z):
    return math.exp(-0.05) * jnp.maximum(100 * jnp.exp(log_geometric_mean(z)) - 100, 0)


def integrands():
    tail = special.ndtr
    centre, spread = 0.03 * DATES.mean(), 0.2 * np.minimum.outer(DATES, DATES).mean() ** 0.5
    weights = np.arange(1, 21)
    return [
        uniform("eᵘ", lambda u: jnp.exp(u[0]), 1, math.e - 1, atol=1e-4),
        normal("Keister's", keister, 3, 2.1683091022, atol=2e-3),
        uniform(
            "∏ (1 + (uⱼ − ½) / j)", lambda u: (1 + (u - 0.5) / weights).prod(), 20, 1, atol=3e-4
        ),
        uniform("∏ 2uⱼ", lambda u: (2 * u).prod(), 10, 1, atol=0.03),
        normal("exp(1.5 z)", lambda z: jnp.exp(1.5 * z[0]), 1, math.exp(1.125), rtol=0.02),
        uniform("u^−0.4", lambda u: u[0] ** -0.4, 1, 1 / 0.6, atol=0.01),
        normal("European call", lambda z: call(jnp, z[0]), 1, 2.906471, atol=0.01),
        uniform("max uⱼ", jnp.max, 5, 5 / 6, atol=2e-4),
        normal("geometric Asian call", geometric_asian, 52, 5.6374316204, atol=0.015),
        uniform("u < 0.3", lambda u: u[0] < 0.3, 1, 0.3, atol=2e-4),
        uniform("u < 0.50015", lambda u: u[0] < 0.50015, 1, 0.50015, atol=1e-4),
        uniform("u + (u < 0.2501)", lambda u: u[0] + (u[0] < 0.2501), 1, 0.7501, atol=1e-4),
        uniform("quarter disc", lambda u: (u * u).sum() < 1, 2, math.pi / 4, atol=1e-3),
        normal("Σ zⱼ > √10", lambda z: z.sum() > 10**0.5, 10, tail(-1), atol=4e-3),
        normal(
            "digital Asian",
            lambda z: log_geometric_mean(z) > 0.05,
            52,
            tail((centre - 0.05) / spread),
            atol=1e-3,
        ),
        normal("z > 3.5", lambda z: z[0] > 3.5, 1, tail(-3.5), rtol=0.2),
        uniform("u₁, u₂ < 0.015", lambda u: (u < 0.015).all(), 2, 0.015**2, atol=1e-4),
        normal("Σ zⱼ > 3 √20", lambda z: z.sum() > 3 * 20**0.5, 20, tail(-3), rtol=0.3),
        normal(
            "(z − 3.2)⁺",
            lambda z: jnp.maximum(z[0] - 3.2, 0),
            1,
            math.exp(-5.12) / (2 * math.pi) ** 0.5 - 3.2 * tail(-3.2),
            rtol=0.3,
        ),
        uniform("u₁ + 50 (u₂ < 0.0005)", lambda u: u[0] + 50 * (u[1] < 5e-4), 2, 0.525, atol=0.01),
        uniform("u₁ + 50 (u₂ < 0.0001)", lambda u: u[0] + 50 * (u[1] < 1e-4), 2, 0.505, atol=0.002),
    ]


def nets_table(trials, only):
    columns = ("Within tolerance", "Covers", "Mean n", "With a status")
    show("Integrand", "Dimension", "Tolerance", *columns, header=True)
    for case in integrands():
        if only in case.name:
            met, held, n, doubtful = measure(hw.sequential, case, trials)
            tolerance = ", ".join(f"{name} {value:g}" for name, value in case.tolerance.items())
            cells = f"{met:.3f}", f"{held:.3f}", f"{n:,.0f}", f"{doubtful:.3f}"
            show(case.name, str(case.dimension), tolerance, *cells)


def mean_wait(rng, load, customers):
    """Of an M/M/1 queue in its steady state, by Lindley's recursion."""
    first = rng.exponential(load / (1 - load)) * (rng.random() < load)
    walk = np.cumsum(rng.exponential(load, customers) - rng.exponential(1, customers))
    return (walk - np.minimum(np.minimum.accumulate(walk), -first)).mean()


def few_table(trials, only):
    procedures = {
        "`simulate`, 30 runs": functools.partial(hw.simulate, n_samples=30),
        "`sequential`, `rtol=0.15`, `min_samples=24`": functools.partial(
            hw.sequential, rtol=0.15, min_samples=24
        ),
    }
    show("A run", "Skewness", *procedures, header=True)
    for load, customers in ((0.5, 1_000), (0.8, 2_000), (0.8, 300)):
        function = functools.partial(mean_wait, load=load, customers=customers)
        runs = np.array([function(np.random.default_rng(seed)) for seed in range(10_000)])
        cells = [f"{np.mean((runs - runs.mean()) ** 3) / runs.std() ** 3:.1f}"]
        for run in procedures.values():
            procedure = functools.partial(run, model=hw.host_model(function))
            found = hw.coverage(KEY, procedure, load**2 / (1 - load), trials)
            cells.append(f"{found.value:.3f}, {found.mean_n:.0f}")
        show(f"{customers:,} customers at load {load}", *cells)


TABLES = {"nets": nets_table, "few": few_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", choices=list(TABLES), help="both by default")
    parser.add_argument("--trials", type=int, default=2_000)
    parser.add_argument("--only", default="", help="the integrands whose name contains this text")
    arguments = parser.parse_args()
    for table in arguments.tables or TABLES:
        print(f"\n## {table}\n")
        TABLES[table](arguments.trials, arguments.only)
