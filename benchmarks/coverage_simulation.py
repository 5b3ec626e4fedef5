"""Measure how often the stopping rules and intervals keep their promise.

    python benchmarks/coverage_simulation.py [--trials 4000] [--plot FILE] [TABLE ...]

Prints Markdown tables. The table "guaranteed" needs QMCPy.
"""

import argparse
import dataclasses
import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import special, stats

import halfwidth as hw

KEY = random.key(0)
Z = stats.norm.ppf(0.975)
PEER_TRIALS = 200


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    model: Callable
    mean: float
    variance: float
    tolerance: dict

    @property
    def error(self):
        return self.tolerance.get("atol") or self.tolerance["rtol"] * abs(self.mean)

    @property
    def known_n(self):
        return math.ceil(Z**2 * self.variance / self.error**2)


@dataclasses.dataclass(frozen=True)
class Transform:
    """A function of one standard normal, so that quadrature gives its moments."""

    name: str
    function: Callable
    atol: float
    bounds: tuple

    def values(self, xp, z, bounded):
        values = self.function(xp, z) * 1.0
        return xp.clip(values, *self.bounds) if bounded else values

    def moments(self, bounded):
        z = np.linspace(-12, 12, 4_000_001)
        values, weights = self.values(np, z, bounded), stats.norm.pdf(z) * (z[1] - z[0])
        mean = weights @ values
        variance, fourth = (weights @ (values - mean) ** power for power in (2, 4))
        return float(mean), float(variance), float(fourth / variance**2)

    def case(self, bounded=False):
        def model(key):
            return self.values(jnp, random.normal(key), bounded)

        return Case(self.name, model, *self.moments(bounded)[:2], {"atol": self.atol})


def call(xp, z):
    return math.exp(-0.025) * xp.maximum(100 * xp.exp(0.015 + 0.2 * 0.5**0.5 * z) - 110, 0)


def exponential(xp, z):
    return -(special if xp is np else jax.scipy.special).log_ndtr(z)


SEVEN = [
    Transform("normal(0, 1)", lambda xp, z: z, 0.1, (-4, 4)),
    Transform("exponential(1)", exponential, 0.1, (0, 10)),
    Transform("European call", call, 0.5, (0, 60)),
    Transform("lognormal(0, 1)", lambda xp, z: xp.exp(z), 0.2, (0, 30)),
    Transform("lognormal(0, 1.5)", lambda xp, z: xp.exp(1.5 * z), 0.5, (0, 100)),
    Transform("Bernoulli(0.01)", lambda xp, z: z < special.ndtri(0.01), 0.005, (0, 1)),
    Transform("Bernoulli(0.001)", lambda xp, z: z < special.ndtri(0.001), 0.0005, (0, 1)),
]


def spiked(chance, size, tolerance):
    def model(key):
        first, second = random.split(key)
        return random.normal(first) + size * random.bernoulli(second, chance)

    name = f"normal + {size} × Bernoulli({chance})"
    return Case(name, model, size * chance, 1 + size**2 * chance * (1 - chance), tolerance)


def rare_losses(key):
    first, second = random.split(key)
    return random.bernoulli(first, 0.02) * random.lognormal(second)


def other_cases():
    e = math.e
    return [
        Case("Pareto(3)", lambda k: random.pareto(k, 3.0), 1.5, 0.75, {"atol": 0.05}),
        Case("Pareto(2.5)", lambda k: random.pareto(k, 2.5), 5 / 3, 20 / 9, {"atol": 0.1}),
        Case("Student t(3)", lambda k: random.t(k, 3.0), 0, 3, {"atol": 0.1}),
        Case(
            "−lognormal(0, 1)", lambda k: -random.lognormal(k), -(e**0.5), e * e - e, {"rtol": 0.1}
        ),
        Case(
            "Bernoulli(0.995)",
            lambda k: random.bernoulli(k, 0.995),
            0.995,
            0.004975,
            {"atol": 0.002},
        ),
        Case("Bernoulli(0.01)", lambda k: random.bernoulli(k, 0.01), 0.01, 0.0099, {"rtol": 0.25}),
        Case("normal(0.2, 1)", lambda k: 0.2 + random.normal(k), 0.2, 1, {"rtol": 0.3}),
        Case(
            "Bernoulli(0.02) × lognormal(0, 1)",
            rare_losses,
            0.02 * e**0.5,
            0.02 * e * e - 0.0004 * e,
            {"atol": 0.02},
        ),
        spiked(0.01, 30, {"atol": 0.2}),
        spiked(0.002, 50, {"atol": 0.02}),
        spiked(0.002, 50, {"atol": 0.07}),
    ]


def measure(estimator, case, trials, **options):
    """The share within tolerance, the share covered, the mean n, and the share with a status."""

    def procedure(key):
        found = estimator(key, case.model, **case.tolerance, **options)
        return dataclasses.replace(
            found,
            value=jnp.stack([found.value] * 2),
            low=jnp.stack([found.value - case.error, found.low]),
            high=jnp.stack([found.value + case.error, found.high]),
            status=jnp.stack([found.status] * 2),
        )

    result = hw.coverage(KEY, procedure, case.mean, trials)
    return (*result.by_component, result.mean_n, result.doubtful)


def show(*cells, header=False):
    print("| " + " | ".join(cells) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def label(case):
    ((name, value),) = case.tolerance.items()
    return case.name, f"{name} {value}", f"{case.known_n:,}"


def rules_table(cases, trials):
    rules = {
        "textbook rule": (hw.sequential, {"method": "normal", "block_size": 1}),
        "`sequential`": (hw.sequential, {}),
        "`two_stage`": (hw.two_stage, {}),
    }
    show("Draws", "Tolerance", "Known-σ n", *rules, "`two_stage` with a status", header=True)
    covered = {}
    for case in cases:
        found = [measure(run, case, trials, **options) for run, options in rules.values()]
        cells = [f"{met:.3f}, {held:.3f}, {n / case.known_n:.2f}×" for met, held, n, _ in found]
        show(*label(case), *cells, f"{found[-1][-1]:.3f}")
        covered[case.name] = dict(zip(rules, (row[1] for row in found), strict=True))
    return covered


def long_table(trials):
    show("Draws", "Tolerance", "Known-σ n", "Covers", "Mean n / known-σ n", header=True)
    for transform, atol in zip(SEVEN[:3], (0.006, 0.006, 0.04), strict=True):
        case = dataclasses.replace(transform.case(), tolerance={"atol": atol})
        _, held, n, _ = measure(hw.sequential, case, trials)
        show(*label(case), f"{held:.3f}", f"{n / case.known_n:.3f}")


def peer_cost(transform, mean, **options):
    import qmcpy

    errors, draws = [], []
    for seed in range(PEER_TRIALS):
        normal = qmcpy.Gaussian(qmcpy.IIDStdUniform(1, seed=seed))
        integrand = qmcpy.CustomFun(normal, lambda z: transform.values(np, z[..., 0], True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rule = qmcpy.CubMCG(integrand, abs_tol=transform.atol, alpha=0.05, **options)
            try:
                value, record = rule.integrate()
            except ValueError:  # Its root search fails when the pilot has no variation.
                continue
        errors.append(abs(value - mean))
        draws.append(record.n_total)
    cell = f"{np.sum(np.array(errors) <= transform.atol) / PEER_TRIALS:.3f}, {np.mean(draws):,.0f}"
    failures = PEER_TRIALS - len(errors)
    return f"{cell} ({failures} runs raised an error)" if failures else cell


def guaranteed_table(trials):
    columns = ("`bounds=`", "`kurtosis_max=`", "CubMCG, same pilot", "CubMCG, default pilot")
    show("Draws", "Clipped to", "Kurtosis", "Known-σ n", *columns, header=True)
    for transform in SEVEN:
        case, kurtosis = transform.case(bounded=True), math.ceil(transform.moments(True)[2])
        _, held, n, _ = measure(hw.sequential, case, trials, bounds=transform.bounds)
        cells = [f"{held:.3f}, {n:,.0f}"]
        _, held, n, _ = measure(hw.two_stage, case, trials, kurtosis_max=kurtosis)
        once = hw.two_stage(KEY, case.model, **case.tolerance, kurtosis_max=kurtosis)
        pilot = int(once._run["pilot"]["n"])
        cells.append(f"{held:.3f}, {n + pilot:,.0f}")
        cells += [peer_cost(transform, case.mean, n_init=pilot), peer_cost(transform, case.mean)]
        show(case.name, str(transform.bounds), f"{kurtosis:,}", f"{case.known_n:,}", *cells)


def correlated(key):
    """Twenty standard normals, each pair with correlation 0.7."""
    z = random.normal(key, (21,))
    return 0.7**0.5 * z[0] + 0.3**0.5 * z[1:]


def joint_table(trials):
    def from_draws(key, **options):
        return hw.mean_interval(jax.vmap(correlated)(random.split(key, 200)), **options)

    procedures = {
        "`mean_interval`, n = 200": from_draws,
        "`sequential`, atol 0.1": lambda k, **o: hw.sequential(k, correlated, atol=0.1, **o),
    }
    show("Procedure", "`simultaneous=`", "All 20 covered", "Mean width", "Mean n", header=True)
    for name, procedure in procedures.items():
        for how in (None, "bonferroni", "sup-t"):
            found = hw.coverage(KEY, lambda k, p=procedure, h=how: p(k, simultaneous=h), 0, trials)
            width = f"{found.mean_width.mean():.4f}"
            show(name, str(how), f"{found.value:.3f}", width, f"{found.mean_n:,.0f}")


def statistics_table(trials):
    def pair(key):
        z = random.normal(key, (2,))
        return 1 + z[0], 2 + 0.6 * z[0] + 0.8 * z[1]

    top, S = stats.norm.ppf(0.99), hw.stats
    rows = [
        ("`quantile(0.99)`, normal", S.quantile(0.99), random.normal, top, 0.01),
        (
            "`expected_shortfall(0.99)`, normal",
            S.expected_shortfall(0.99),
            random.normal,
            stats.norm.pdf(top) / 0.01,
            0.01,
        ),
        ("`median()`, exponential", S.median(), random.exponential, math.log(2), 0.05),
        ("`variance()`, exponential", S.variance(), random.exponential, 1, 0.1),
        ("`tail_mean(3)`, exponential", S.tail_mean(3), random.exponential, 4, 0.05),
        ("`ratio()`, correlated normals", S.ratio(), pair, 0.5, 0.05),
        ("`correlation()` of 0.6", S.correlation(), pair, 0.6, 0.05),
    ]
    show("Statistic", "rtol", "Covers", "Mean n", header=True)
    for name, statistic, model, truth, rtol in rows:

        def procedure(key, statistic=statistic, model=model, rtol=rtol):
            return hw.sequential(key, model, statistic=statistic, rtol=rtol, max_samples=2**19)

        found = hw.coverage(KEY, procedure, truth, trials)
        show(name, str(rtol), f"{found.value:.3f}", f"{found.mean_n:,.0f}")


def draw(covered, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(covered))
    styles = zip((-0.2, 0, 0.2), "xos", ("tab:red", "tab:blue", "tab:green"), strict=True)
    for rule, (shift, marker, colour) in zip(next(iter(covered.values())), styles, strict=True):
        shares = [row[rule] for row in covered.values()]
        axes.plot(shares, places + shift, marker, color=colour, label=rule.strip("`"))
    axes.axvline(0.95, color="black", linewidth=0.8)
    axes.set(xlim=(0, 1.02), xlabel="share of 95% intervals that hold the true mean")
    axes.set_yticks(places, list(covered))
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


TABLES = {
    "rules": lambda trials: rules_table([transform.case() for transform in SEVEN], trials),
    "others": lambda trials: rules_table(other_cases(), trials),
    "long": long_table,
    "guaranteed": guaranteed_table,
    "joint": joint_table,
    "statistics": statistics_table,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--trials", type=int, default=4_000)
    parser.add_argument("--plot", help="a file for the picture of the table 'rules'")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}")
    for name in arguments.tables or TABLES:
        print(f"\n## {name}\n")
        found = TABLES[name](arguments.trials)
        if name == "rules" and arguments.plot:
            draw(found, arguments.plot)


if __name__ == "__main__":
    main()
