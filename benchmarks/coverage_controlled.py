"""Measure the coverage of `stats.controlled_mean`, in `sequential` and in `bootstrap`.

    python benchmarks/coverage_controlled.py [--trials 2000]

Prints a Markdown table, and fails if any case covers in under 93% of trials.
"""

import argparse
import math
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy.stats import norm

import halfwidth as hw
from halfwidth.stats import controlled_mean

LEAST_COVERAGE = 0.93
ROWS, RESAMPLES = 400, 999


def call(strike):
    """A European call with the discounted stock as its control, and the Black-Scholes price."""
    rate, spread = 0.05, 0.2

    def model(key):
        stock = 100 * jnp.exp(-(spread**2) / 2 + spread * random.normal(key))
        return jnp.maximum(stock - strike * math.exp(-rate), 0), stock

    d = (math.log(100 / strike) + rate) / spread + spread / 2
    return model, 100.0, 100 * norm.cdf(d) - strike * math.exp(-rate) * norm.cdf(d - spread)


def polynomials(key):
    u = random.uniform(key)
    return jnp.exp(3 * u), jnp.stack([u, u**2, 2 * u + 1, jnp.ones(())])


def nearly_equal(key):
    z = random.normal(key, (2,))
    return z[0] + 1e-4 * z[1], z[0]


def skewed_control(key):
    z = random.normal(key, (2,))
    return jnp.exp(1.5 * z[0]) + z[1], jnp.exp(1.5 * z[0])


def rare_loss(key):
    z = random.normal(key, (2,))
    hit = 1.0 * (z[0] < norm.ppf(0.005))
    return hit * (10 + z[1]), hit


def many_controls(key):
    z = random.normal(key, (11,))
    return z.sum(), z[1:]


# A name, the model, the controls' means, the true mean, and the tolerance.
CASES = [
    ("call at the money, on the stock", *call(100), 0.2),
    ("call deep in the money, on the stock", *call(65), 0.02),
    ("exp(3u), on u, u², 2u + 1 and 1", polynomials, [1 / 2, 1 / 3, 2, 1], math.expm1(3) / 3, 0.02),
    ("correlation 1 - 5·10⁻⁹", nearly_equal, 0.0, 0.0, 5e-6),
    ("lognormal(0, 1.5) + normal, on the lognormal", skewed_control, math.exp(1.125), None, 0.05),
    ("a loss of chance 0.005, on its event", rare_loss, 0.005, 0.05, 0.005),
    ("ten normal controls", many_controls, [0.0] * 10, 0.0, 0.1),
]


def in_sequential(keys, model, known, truth, atol):
    def run(key):
        return hw.sequential(key, model, statistic=controlled_mean(known), atol=atol)

    found = jax.jit(lambda keys: jax.lax.map(run, keys))(keys)
    covers = (found.low <= truth) & (truth <= found.high)
    return float(covers.mean()), float((abs(found.value - truth) <= atol).mean()), found.n


def in_bootstrap(keys, model, known, truth):
    samples = jax.jit(jax.vmap(lambda key: jax.vmap(model)(random.split(key, ROWS))))(keys)
    covered = 0
    for key, *sample in zip(
        random.split(keys[0], len(keys)), *map(np.asarray, samples), strict=True
    ):
        boot = hw.bootstrap(
            key, tuple(sample), controlled_mean(known), paired=True, n_resamples=RESAMPLES
        )
        interval = boot.interval()
        covered += interval.low <= truth <= interval.high
    return covered / len(keys)


def main(trials):
    warnings.simplefilter("ignore", hw.StatusWarning)
    keys, lowest = random.split(random.key(0), trials), 1.0
    print("| Output and controls | Covers | Meets the tolerance | Median n |\n|---|---|---|---|")
    for name, model, known, truth, atol in CASES:
        covers, meets, n = in_sequential(
            keys, model, known, known if truth is None else truth, atol
        )
        print(f"| {name} | {covers:.3f} | {meets:.3f} | {np.median(n):,.0f} |", flush=True)
        lowest = min(lowest, covers)
    covers = in_bootstrap(keys, *call(100))
    print(f"| `bootstrap` of {ROWS} draws of the call at the money, BCa | {covers:.3f} | | |")
    sys.exit(bool(min(lowest, covers) < LEAST_COVERAGE))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    main(parser.parse_args().trials)
