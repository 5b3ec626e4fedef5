"""The series of the coverage grid, each with a known mean."""

import numpy as np
from grid_design import Design, given
from scipy import signal, stats

import halfwidth as hw


def autoregression(rng, phi, n, chains=()):
    """Stationary from its first row, with variance 1."""
    noise = rng.normal(size=(*chains, n))
    noise[..., 1:] *= (1 - phi**2) ** 0.5
    return signal.lfilter([1], [1, -phi], noise)


def waits(rng, load, n, backlog=None):
    """An M/M/1 queue by Lindley's recursion, in steady state unless it starts with a backlog."""
    if backlog is None:
        backlog = rng.exponential(load / (1 - load)) * (rng.random() < load)
    steps = load * rng.standard_exponential(n - 1) - rng.standard_exponential(n - 1)
    walk = np.concatenate([[0], np.cumsum(steps)])
    return walk - np.minimum(np.minimum.accumulate(walk), -backlog)


def interleaved(rng, phi, n, chains):
    return autoregression(rng, phi, n // chains, (chains,)).T.ravel()


def cycle(rng, period, n):
    wave = 2 * np.sin(2 * np.pi * (np.arange(n) / period + rng.random()))
    return wave + autoregression(rng, 0.5, n)


def drift(rng, size, phi, n):
    return rng.normal(size=n) + size * autoregression(rng, phi, n)


def lognormal(rng, phi, n):
    return np.exp(autoregression(rng, phi, n))


def rare(rng, phi, n):
    return autoregression(rng, phi, n) > stats.norm.ppf(0.99)


def batch_means(key, series):
    return hw.mean_interval(series, method="batch-means")


def after_warm_up(key, series):
    return hw.mean_interval(series, warm_up="auto")


DESIGNS = [
    Design("independent, 50 rows", given(autoregression, 0, 50), 0, batch_means),
    Design("AR(0.5), 100 rows", given(autoregression, 0.5, 100), 0, batch_means),
    Design("AR(−0.7), 2,000 rows", given(autoregression, -0.7, 2_000), 0, batch_means),
    Design("AR(0.7), 2,000 rows", given(autoregression, 0.7, 2_000), 0, batch_means),
    Design(
        "AR(0.7), 2,000 rows, warm-up found", given(autoregression, 0.7, 2_000), 0, after_warm_up
    ),
    Design("AR(0.9), 2,000 rows", given(autoregression, 0.9, 2_000), 0, batch_means),
    Design("AR(0.9), 20,000 rows", given(autoregression, 0.9, 20_000), 0, batch_means),
    Design(
        "AR(0.97), 2,000 rows, warm-up found", given(autoregression, 0.97, 2_000), 0, after_warm_up
    ),
    Design("AR(0.99), 2,000 rows", given(autoregression, 0.99, 2_000), 0, batch_means),
    Design(
        "AR(0.99), 2,000 rows, warm-up found", given(autoregression, 0.99, 2_000), 0, after_warm_up
    ),
    Design("lognormal AR(0.9), 2,000 rows", given(lognormal, 0.9, 2_000), np.exp(0.5), batch_means),
    Design("a 1% event of AR(0.9), 5,000 rows", given(rare, 0.9, 5_000), 0.01, batch_means),
    Design(
        "4 interleaved AR(0.95), 10,000 rows", given(interleaved, 0.95, 10_000, 4), 0, batch_means
    ),
    Design(
        "24 interleaved AR(0.8), 4,800 rows", given(interleaved, 0.8, 4_800, 24), 0, batch_means
    ),
    Design("a cycle of 24 in AR(0.5), 2,000 rows", given(cycle, 24, 2_000), 0, batch_means),
    Design("a cycle of 365 in AR(0.5), 5,000 rows", given(cycle, 365, 5_000), 0, batch_means),
    Design("noise + 0.2 AR(0.99), 5,000 rows", given(drift, 0.2, 0.99, 5_000), 0, batch_means),
    Design("noise + 0.1 AR(0.995), 10,000 rows", given(drift, 0.1, 0.995, 10_000), 0, batch_means),
    Design("noise + 0.1 AR(0.999), 10,000 rows", given(drift, 0.1, 0.999, 10_000), 0, batch_means),
    Design(
        "noise + 0.05 AR(0.999), 10,000 rows", given(drift, 0.05, 0.999, 10_000), 0, batch_means
    ),
    Design("noise + 0.3 AR(0.999), 5,000 rows", given(drift, 0.3, 0.999, 5_000), 0, batch_means),
    Design("M/M/1 at 0.8, 2,000 waits", given(waits, 0.8, 2_000), 3.2, batch_means),
    Design("M/M/1 at 0.8, 5,000 waits", given(waits, 0.8, 5_000), 3.2, batch_means),
    Design(
        "M/M/1 at 0.8, 5,000 waits, warm-up found", given(waits, 0.8, 5_000), 3.2, after_warm_up
    ),
    Design("M/M/1 at 0.9, 20,000 waits", given(waits, 0.9, 20_000), 8.1, batch_means),
    Design(
        "M/M/1 at 0.5, backlog 100, 5,000 waits, warm-up found",
        given(waits, 0.5, 5_000, 100),
        0.5,
        after_warm_up,
    ),
    Design(
        "M/M/1 at 0.8, backlog 200, 20,000 waits, warm-up found",
        given(waits, 0.8, 20_000, 200),
        3.2,
        after_warm_up,
    ),
]
