"""Time everyday jobs as whole new processes, beside a peer's. Run it on an idle machine.

Imports are included, bytecode is compiled, and JAX's compilation cache is off. Arguments are the
defaults, but for SciPy's `batch`. Each script prints an answer and its Monte Carlo error.
"""

import argparse
import compileall
import dataclasses
import os
import statistics
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import halfwidth

DATA = """
import numpy as np
rng = np.random.default_rng(0)
def report(replicates):
    spreads = np.array([np.std(r) for r in replicates])
    print(spreads.mean(), np.hypot.reduce(spreads) / len(spreads) / len(replicates[0]) ** 0.5)
"""
OURS = DATA + "import jax, halfwidth as hw\nkey = jax.random.key(0)\n"
SCIPY = DATA + "import scipy.stats\n"


@dataclasses.dataclass(frozen=True)
class Job:
    """`most` is our target for the ratio of the times."""

    name: str
    peer_name: str
    ours: str
    peer: str
    most: float


def beside_scipy(name, setup, statistic, theirs=None, rows=2000, method="BCa", most=1.2):
    """`setup` makes `jobs`, a list of tuples of paired samples."""
    ours = f"""
        boots = [hw.bootstrap(key, job, {statistic}, paired=True) for job in jobs]
        intervals = [boot.interval(method={method.lower()!r}) for boot in boots]
        report([boot.replicates for boot in boots])
    """
    peer = f"""
        options = dict(paired=len(jobs[0]) > 1, method={method!r}, batch={max(1, 2**17 // rows)})
        statistic = {theirs or statistic}
        found = [scipy.stats.bootstrap(job, statistic, rng=0, **options) for job in jobs]
        report([result.bootstrap_distribution for result in found])
    """
    ours, peer = (textwrap.dedent(setup) + textwrap.dedent(script) for script in (ours, peer))
    return Job(name, "SciPy", OURS + ours, SCIPY + peer, most)


def column(rows, imports=""):
    return f"{imports}\njobs = [(rng.lognormal(size={rows}),)]\n"


PAIRS = """
    x = rng.normal(size=1000)
    jobs = [(x, x + rng.normal(size=1000))]
    def correlation(x, y, axis):
        x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
        return (x * y).sum(axis) / np.sqrt((x * x).sum(axis) * (y * y).sum(axis))
"""
GROUPS = """
    jobs = [(rng.lognormal(0, 0.5, size=int(n)),) for n in np.linspace(20, 400, 30)]
    def variation(x, axis=-1):
        return x.std(axis) / x.mean(axis)
"""
FRAME = """
import pandas as pd
frame = pd.DataFrame({"arm": rng.choice(["a", "b"], 1000), "y": rng.lognormal(size=1000)})
def gap(d):
    means = d.groupby("arm")["y"].mean()
    return means["a"] - means["b"]
"""
SERIES = """
import pandas as pd
series = pd.Series(rng.lognormal(size=50_000))
def sharpe(s):
    return s.mean() / s.std()
"""
AUC = """
from sklearn.metrics import roc_auc_score
truth = rng.random(10_000) < 0.3
data = truth, truth + rng.normal(size=10_000)
boot = hw.bootstrap(key, data, roc_auc_score, paired=True, n_resamples=2000, workers={})
boot.interval()
report([boot.replicates])
"""
QUEUE = """
import simpy
def mean_wait(rng):
    clock, waits = simpy.Environment(), []
    desks = simpy.Resource(clock, 3)
    def customer():
        arrived = clock.now
        with desks.request() as turn:
            yield turn
            waits.append(clock.now - arrived)
            yield clock.timeout(rng.exponential(2.4))
    def arrivals():
        for _ in range(2000):
            yield clock.timeout(rng.exponential(1.0))
            clock.process(customer())
    clock.process(arrivals())
    clock.run()
    return np.mean(waits)
wait = hw.simulate(key, hw.host_model(mean_wait, workers={}), 480)
print(wait.value, wait.standard_error)
"""
STRIKES = """
import jax.numpy as jnp
for strike in np.linspace(110, 90, {}).tolist()[::-1]:
    def payoff(key):
        price = 100 * jnp.exp(0.015 + 0.2 * 0.5**0.5 * jax.random.normal(key))
        return jnp.exp(-0.025) * jnp.maximum(price - strike, 0)
    found = hw.sequential(key, payoff, atol=0.1)
print(found.value, found.standard_error)
"""
STATS = "import scipy.stats"

JOBS = [
    *(
        beside_scipy(f"mean, {rows:,} rows", column(rows), "np.mean", rows=rows)
        for rows in (100, 1000, 10_000)
    ),
    beside_scipy("correlation, 1,000 rows", PAIRS, "hw.stats.correlation()", "correlation", 2000),
    beside_scipy("a function with `axis`, 30 groups", GROUPS, "variation", rows=200),
    beside_scipy("`scipy.stats.skew`, 2,000 rows", column(2000, STATS), "scipy.stats.skew"),
    beside_scipy(
        "`trim_mean`, 2,000 rows",
        column(2000, STATS),
        "lambda x, axis=-1: scipy.stats.trim_mean(x, 0.1, axis=axis)",
    ),
    beside_scipy(
        "`np.percentile` in a lambda, 2,000 rows", column(2000), "lambda x: np.percentile(x, 90)"
    ),
    beside_scipy("`sum(x) / len(x)`, 2,000 rows", column(2000), "lambda x: sum(x) / len(x)"),
    Job(
        "a pandas `groupby`, 1,000 rows",
        "a loop over `sample`",
        OURS + FRAME + "boot = hw.bootstrap(key, frame, gap)\n"
        "boot.interval()\nreport([boot.replicates])",
        DATA + FRAME + "resamples = (frame.sample(frac=1, replace=True) for _ in range(9999))\n"
        "report([list(map(gap, resamples))])",
        1.2,
    ),
    Job(
        "pandas' mean over its `std`, 50,000 rows",
        "a loop over `sample`",
        OURS + SERIES + "boot = hw.bootstrap(key, series, sharpe)\n"
        "boot.interval()\nreport([boot.replicates])",
        DATA + SERIES + "resamples = (series.sample(frac=1, replace=True) for _ in range(9999))\n"
        "report([list(map(sharpe, resamples))])",
        1.2,
    ),
    beside_scipy(
        "mean, 100,000 rows, percentile", column(10**5), "np.mean", None, 10**5, "percentile", 0.25
    ),
    *(
        Job(f"{name}, `workers=2`", "one worker", OURS + job.format(2), OURS + job.format(1), 0.65)
        for name, job in (("scikit-learn's AUC, 10,000 rows", AUC), ("a SimPy queue", QUEUE))
    ),
    Job(
        "`sequential` at 40 strikes",
        "one strike",
        OURS + STRIKES.format(40),
        OURS + STRIKES.format(1),
        2,
    ),
]


def timed(script):
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", script], env=settings, text=True)
    return time.perf_counter() - started, *map(float, output.split())


def measure(job, repeats):
    """The median seconds of each side, and the median of the pairs' ratios."""
    pairs = []
    for _ in range(repeats):
        (theirs, expected, their_error), (ours, found, error) = timed(job.peer), timed(job.ours)
        # The error of a spread is larger than that of normal replicates if they are skewed.
        if abs(found - expected) > 6 * (error**2 + their_error**2) ** 0.5:
            raise AssertionError(f"{job.name}: {found} disagrees with {expected}")
        pairs.append((ours, theirs, ours / theirs))
    return map(statistics.median, zip(*pairs, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the jobs whose name contains this text")
    parser.add_argument("--repeats", type=int, default=3, help="pairs of processes for each job")
    options = parser.parse_args()
    compileall.compile_dir(Path(halfwidth.__file__).parent, quiet=1)
    print("| Job | Peer | Ours, s | Peer, s | Ratio | Target |\n|---|---|---|---|---|---|")
    for job in JOBS:
        if options.only in job.name:
            ours, theirs, ratio = measure(job, options.repeats)
            target = f"{job.most:g}" + ", missed" * (ratio > job.most)
            cells = (
                job.name,
                job.peer_name,
                f"{ours:.2f}",
                f"{theirs:.2f}",
                f"{ratio:.2f}",
                target,
            )
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
