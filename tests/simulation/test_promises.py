"""Small, seeded versions of `benchmarks/coverage_simulation.py`.

A share may fall short of its target by three of its own standard errors.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats
from simulation.models import KEY, Z, call, normal

import halfwidth as hw

TRIALS = 256
NAMES = ["normal", "exponential", "call", "lognormal 1", "lognormal 1.5", "0.01", "0.001"]
TOLERANCES = [0.1, 0.1, 0.5, 0.2, 0.5, 0.005, 0.0005]
CLIPS = [(-4, 4), (0, 10), (0, 60), (0, 30), (0, 100), (0, 1), (0, 1)]


def at_least(share, target, trials=TRIALS):
    return share >= target - 3 * (target * (1 - target) / trials) ** 0.5


def transforms(xp, z, cdf):
    payoff = np.exp(-0.025) * xp.maximum(100 * xp.exp(0.015 + 0.2 * 0.5**0.5 * z) - 110, 0)
    hits = (1.0 * (z < stats.norm.ppf(chance)) for chance in (0.01, 0.001))
    return [z, -xp.log(cdf(z)), payoff, xp.exp(z), xp.exp(1.5 * z), *hits]


def exact_moments(row, bounds):
    z = np.linspace(-10, 10, 400_001)
    values = np.clip(transforms(np, z, stats.norm.cdf)[row], *bounds)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    return weights @ values, weights @ (values - weights @ values) ** 2


RULES = {
    "sequential": lambda key, model, atol, _: hw.sequential(key, model, atol=atol),
    "two_stage": lambda key, model, atol, _: hw.two_stage(key, model, atol=atol),
    "bernstein": lambda key, model, atol, ends: hw.sequential(key, model, atol=atol, bounds=ends),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def measure(rule, trials, row, atol, bounds, truth):
    """One program for all rows. Its components are the error criterion and the interval."""

    def model(key):
        each = transforms(jnp, normal(key), jax.scipy.special.ndtr)
        return jnp.clip(jax.lax.select_n(row, *each), *bounds)

    def procedure(key):
        found = RULES[rule](key, model, atol, bounds)
        return dataclasses.replace(
            found,
            value=jnp.stack([found.value] * 2),
            low=jnp.stack([found.value - atol, found.low]),
            high=jnp.stack([found.value + atol, found.high]),
            status=jnp.stack([found.status] * 2),
        )

    return hw.coverage(KEY, procedure, truth, trials)


@pytest.mark.parametrize("row", range(7), ids=NAMES)
@pytest.mark.parametrize("rule", ["sequential", pytest.param("two_stage", marks=pytest.mark.slow)])
@pytest.mark.slow_but_every(4)
def test_the_defaults_keep_their_promise(rule, row):
    mean, variance = exact_moments(row, (-np.inf, np.inf))
    found = measure(rule, TRIALS, row, TOLERANCES[row], (-np.inf, np.inf), float(mean))
    assert at_least(found.by_component[0], 0.94) and at_least(found.by_component[1], 0.93)
    if rule == "sequential":
        assert found.mean_n <= (1.4 if row < 2 else 3) * Z**2 * variance / TOLERANCES[row] ** 2


@pytest.mark.parametrize("row", range(7), ids=NAMES)
@pytest.mark.slow
def test_the_confidence_sequence_covers(row):
    bounds = tuple(map(float, CLIPS[row]))
    truth = float(exact_moments(row, bounds)[0])
    found = measure("bernstein", 64, row, TOLERANCES[row], bounds, truth)
    assert found.value >= 0.95 and found.doubtful == 0


def test_the_kurtosis_bound_covers():
    def procedure(seed):
        return hw.two_stage(jax.random.key(seed), call, atol=0.5, kurtosis_max=20)

    assert one_by_one(procedure, 2.906471, 64)[0] >= 0.95


def test_a_long_run_wastes_little():
    sizes = [hw.sequential(jax.random.key(i), call, atol=0.03).n for i in range(20)]
    assert 1 < np.mean(sizes) / (Z**2 * exact_moments(2, (0, np.inf))[1] / 0.03**2) < 1.05


def one_by_one(procedure, truth, trials):
    """Concrete calls, which for these methods are quicker than compiling."""
    estimates = [procedure(seed) for seed in range(trials)]
    held = [np.all((estimate.low <= truth) & (truth <= estimate.high)) for estimate in estimates]
    return np.mean(held), np.mean([estimate.half_width for estimate in estimates])


def test_twenty_correlated_means_are_covered_jointly():
    def procedure(how, seed):
        z = np.random.default_rng(seed).normal(size=(200, 21))
        return hw.mean_interval(0.7**0.5 * z[:, :1] + 0.3**0.5 * z[:, 1:], simultaneous=how)

    alone, bonferroni, sup_t = (
        one_by_one(functools.partial(procedure, how), 0, TRIALS)
        for how in (None, "bonferroni", "sup-t")
    )
    assert alone[0] < 0.8 and at_least(bonferroni[0], 0.94) and at_least(sup_t[0], 0.94)
    assert sup_t[1] < 0.96 * bonferroni[1]


def test_batch_means_cover_an_autoregression():
    def procedure(seed):
        series = signal.lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=10_200))[
            200:
        ]
        return hw.mean_interval(series, method="batch-means")

    assert at_least(one_by_one(procedure, 0, TRIALS)[0], 0.93)


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [(hw.stats.quantile(0.99), 2.326348), (hw.stats.expected_shortfall(0.99), 2.665214)],
)
@pytest.mark.slow
def test_tail_statistics_are_covered(statistic, truth):
    def procedure(seed):
        return hw.sequential(jax.random.key(seed), normal, statistic=statistic, rtol=0.04)

    assert at_least(one_by_one(procedure, truth, 100)[0], 0.93, 100)
