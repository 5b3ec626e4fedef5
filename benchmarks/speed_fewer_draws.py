"""The time to a tolerance on scrambled nets, beside QMCPy's two best rules and our plain run.

    python benchmarks/speed_fewer_draws.py [--only TEXT] [--repeats 3]

prints the points and the seconds of each, warm and as a whole new process. In `speed.py`, where
times are divided by the work, the work of these rows is one run.
"""

import argparse
import dataclasses
import functools
import math
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from harness import Outcome, Peer, Row, timed

DATES = np.arange(1, 53) / 52


def asian(xp, path):
    average = (100 * xp.exp(0.03 * DATES + 0.2 * path)).mean(axis=-1)
    return math.exp(-0.05) * xp.maximum(average - 100, 0)


def keister(xp, z):
    return math.pi**1.5 * xp.cos(xp.sqrt((z * z).sum(axis=-1) / 2))


@dataclasses.dataclass(frozen=True)
class Job:
    """`doubt` is how far the reference value may be from the truth."""

    name: str
    function: Callable
    atol: float
    reference: float
    doubt: float = 0.0

    def checked(self, value, points):
        if abs(value - self.reference) > 2 * self.atol + self.doubt:
            raise AssertionError(f"{self.name}: {value} is not {self.reference}")
        return Outcome(float(value), self.atol / 2, int(points))


def ours(job, seed, plain=False, method=None):
    import jax
    import jax.numpy as jnp

    import halfwidth as hw

    if plain:

        def model(key):
            return asian(jnp, jnp.cumsum(jax.random.normal(key, (52,))) / 52**0.5)

    elif job.function is asian:
        model = hw.quasi_model(lambda z: asian(jnp, hw.brownian_path(z, DATES)), 52, normal=True)
    else:
        model = hw.quasi_model(functools.partial(keister, jnp), 3, normal=True)
    found = hw.sequential(jax.random.key(seed), model, atol=job.atol, method=method)
    return job.checked(found.value, found.n)


def peer(job, seed, replications=None):
    import qmcpy

    dimension = 52 if job.function is asian else 3
    net = qmcpy.DigitalNetB2(dimension, seed=seed, replications=replications)
    measure = qmcpy.BrownianMotion(net) if job.function is asian else qmcpy.Gaussian(net)
    integrand = qmcpy.CustomFun(measure, functools.partial(job.function, np))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if replications is None:
            rule = qmcpy.CubQMCNetG(integrand, abs_tol=job.atol)
        else:
            rule = qmcpy.CubQMCRepStudentT(integrand, abs_tol=job.atol, alpha=0.05)
        value, record = rule.integrate()
    return job.checked(value, record.n_total)


JOBS = [
    Job("Asian call on 52 dates to 0.002", asian, 0.002, 5.85387, 1e-4),
    Job("Asian call on 52 dates to 0.0001", asian, 0.0001, 5.85387, 1e-4),
    Job("Keister's integral in 3 dimensions to 0.0001", keister, 0.0001, 2.1683091022),
]
PEERS = {"CubQMCNetG": peer, "CubQMCRepStudentT": functools.partial(peer, replications=16)}
WAYS = {
    "quasi_model": ours,
    'quasi_model, method="t"': functools.partial(ours, method="t"),
    **PEERS,
    "plain model": functools.partial(ours, plain=True),
}


def prepared(job):
    def whole_run(way):
        return lambda seed: dataclasses.replace(WAYS[way](job, seed), work=1)

    peers = [Peer("QMCPy", {way: whole_run(way) for way in PEERS}, 3)]
    return whole_run("quasi_model"), peers


ROWS = [Row(f"{job.name}, a whole run", functools.partial(prepared, job)) for job in JOBS]


def as_new_process(job, way):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    started = time.perf_counter()
    subprocess.run([sys.executable, __file__, "--once", job.name, way], check=True, env=settings)
    return time.perf_counter() - started


def table(only, repeats, ways):
    print("| Job | Method | Points | Warm, s | Over ours | Whole process, s |\n" + "|---" * 6 + "|")
    for job in (job for job in JOBS if only in job.name):
        runs = {way: [] for way in ways if way != "plain model" or job is JOBS[0]}
        for seed in range(repeats + 1):
            for way, found in runs.items():
                if seed <= 1 or way != "plain model":
                    found.append(timed(functools.partial(WAYS[way], job), seed))
        warm = {way: statistics.median(s for s, _ in found[1:]) for way, found in runs.items()}
        for way, found in runs.items():
            points = statistics.median_low(outcome.work for _, outcome in found[1:])
            cells = f"{points:,}", f"{warm[way]:.3g}", f"{warm[way] / warm['quasi_model']:.3g}×"
            whole = f"{as_new_process(job, way):.1f}"
            print("| " + " | ".join([job.name, way, *cells, whole]) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the jobs whose name contains this text")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-plain", action="store_true", help="leave out the slow plain run")
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.once:
        WAYS[options.once[1]](next(job for job in JOBS if job.name == options.once[0]), 1)
    else:
        table(options.only, options.repeats, list(WAYS)[: -1 if options.no_plain else None])
