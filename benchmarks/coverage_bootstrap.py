"""How often the bootstrap's 95% intervals cover, as a Markdown table.

The last column is the share of trials in which the interval's status is not OK.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw
from halfwidth import schemes, stats


class Design(NamedTuple):
    """`make(key)` gives the data. Of a regression, the first slope is judged."""

    name: str
    make: Callable
    statistic: object
    truth: float
    labels: np.ndarray | None = None


class Row(NamedTuple):
    design: Design
    scheme: object
    methods: tuple[str, ...]


class Found(NamedTuple):
    coverage: float
    width: float
    flagged: float


def correlated(key):
    x, noise = jax.random.normal(key, (2, 20))
    return jnp.column_stack([x, 0.5 * x + 0.75**0.5 * noise])


def fanning(sampler):
    def make(key):
        x_key, noise_key = jax.random.split(key)
        x = sampler(x_key, (30,))
        return jnp.column_stack([x, 1 + x + (0.5 + x) * jax.random.normal(noise_key, (30,))])

    return make


def clustered(clusters, least, most, kind):
    """Half of the variance, of the errors and of a continuous regressor, is shared in a cluster."""
    sizes = np.random.default_rng(0).integers(least, most + 1, size=clusters)
    labels = np.repeat(np.arange(clusters), sizes)

    def half_shared(key):
        shared, own = jax.random.split(key)
        return jax.random.normal(shared, (clusters,))[labels] + jax.random.normal(own, labels.shape)

    def regression(key):
        x_key, noise_key = jax.random.split(key)
        x = half_shared(x_key)
        if kind == "three treated":
            x = 1.0 * (jax.random.permutation(x_key, clusters) < 3)[labels]
        return jnp.column_stack([x, x + half_shared(noise_key)])

    name = f"{clusters} clusters of {least if least == most else f'{least} to {most}'} rows"
    if kind == "mean":
        return Design(f"mean, {name}", half_shared, stats.mean(), 0.0, labels)
    return Design(f"slope, {name}, {kind}", regression, stats.ols(), 1.0, labels)


def autoregressive(phi, n):
    def make(key):
        shocks = jax.random.normal(key, (n + 1,))
        start = shocks[0] / (1 - phi**2) ** 0.5
        return jax.lax.scan(lambda y, shock: (phi * y + shock,) * 2, start, shocks[1:])[1]

    return Design(f"mean, AR(1), φ = {phi}, n = {n:,}", make, stats.mean(), 0.0)


def draws(name, sampler, n, statistic, truth):
    return Design(name, lambda key: sampler(key, shape=(n,)), statistic, truth)


EXPONENTIAL = draws("mean of 20 exponential draws", jax.random.exponential, 20, stats.mean(), 1)
SPREAD = draws("standard deviation of 20 normal draws", jax.random.normal, 20, stats.std(), 1)
LOGNORMAL = draws("mean of 30 lognormal draws", jax.random.lognormal, 30, stats.mean(), np.e**0.5)
PAIRS = Design("correlation of 20 normal pairs, ρ = 0.5", correlated, stats.correlation(), 0.5)
FANNING, LEVERED = (
    Design(f"slope, 30 rows, errors that grow with {name} x", fanning(sampler), stats.ols(), 1.0)
    for name, sampler in [
        ("uniform", lambda key, shape: jax.random.uniform(key, shape, maxval=4)),
        ("exponential", jax.random.exponential),
    ]
)
SLOPE, TREATED = (clustered(10, 10, 50, kind) for kind in ("continuous", "three treated"))
FEW, MANY = clustered(10, 10, 50, "mean"), clustered(50, 2, 40, "mean")
SERIES, SHORT, SLOW = autoregressive(0.5, 2000), autoregressive(0.5, 200), autoregressive(0.9, 400)


def wild(design):
    return Row(design, schemes.wild(design.labels), ("wild",))


def cluster(design, *methods):
    return Row(design, schemes.cluster(design.labels), methods)


ROWS = [
    Row(EXPONENTIAL, schemes.iid(), ("calibrated", "bca", "expanded", "percentile", "basic")),
    Row(EXPONENTIAL, schemes.iid(), ("studentized",)),
    *(Row(design, schemes.iid(), ("calibrated", "bca")) for design in (SPREAD, LOGNORMAL, PAIRS)),
    wild(FANNING),
    wild(LEVERED),
    Row(LEVERED, schemes.iid(), ("bca",)),
    Row(LEVERED, schemes.residual(), ("percentile",)),
    wild(SLOPE),
    cluster(SLOPE, "calibrated", "bca", "expanded"),
    wild(TREATED),
    cluster(TREATED, "bca"),
    cluster(clustered(30, 20, 20, "continuous"), "bca"),
    cluster(FEW, "calibrated", "bca"),
    cluster(MANY, "bca"),
    Row(MANY, schemes.iid(), ("bca",)),
    Row(SERIES, schemes.stationary(), ("percentile",)),
    Row(SERIES, schemes.iid(), ("bca",)),
    Row(SHORT, schemes.circular_block(40), ("percentile",)),
    Row(SLOW, schemes.stationary(), ("percentile",)),
]


def measure(row, trials, resamples=999, compiled=False):
    """What was `Found` for each method."""
    design = row.design
    options = {"studentize": "studentized" in row.methods, "calibrate": "calibrated" in row.methods}

    def trial(key, data):
        boot = hw.bootstrap(
            key, data, design.statistic, n_resamples=resamples, scheme=row.scheme, **options
        )
        intervals = [boot.interval(method=method) for method in row.methods]
        return [
            [x.ravel()[-1] if np.ndim(x) else x for x in (i.low, i.high, i.status)]
            for i in intervals
        ]

    data_keys, keys = jax.random.split(jax.random.key(0), (2, trials))
    data = jax.jit(jax.vmap(design.make))(data_keys)
    if compiled:
        ends = jax.jit(lambda *each: jax.lax.map(lambda one: trial(*one), each))(keys, data)
        low, high, status = np.array(ends, float).transpose(1, 0, 2)
    else:
        with warnings.catch_warnings(action="ignore", category=hw.StatusWarning):
            low, high, status = np.array(list(map(trial, keys, np.asarray(data))), float).T
    parts = ((low <= design.truth) & (design.truth <= high), high - low, status != 0)
    found = map(Found, *(part.mean(axis=1) for part in parts))
    return dict(zip(row.methods, found, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    parser.add_argument("--only", default="", help="the rows whose data or method has this text")
    arguments = parser.parse_args()
    print("| Data | Scheme | Interval | Coverage | Mean width | Not OK |\n" + "|---" * 6 + "|")
    for row in ROWS:
        if not any(arguments.only in text for text in (row.design.name, *row.methods)):
            continue
        scheme = row.scheme.name + "".join(f"({x})" for x in row.scheme.options if x is not None)
        compiled = row.scheme.name != "wild"  # Its interval is found faster on the host.
        for method, found in measure(row, arguments.trials, compiled=compiled).items():
            figures = f"{found.coverage:.3f} | {found.width:.3f} | {found.flagged:.0%}"
            print(f"| {row.design.name} | {scheme} | {method} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
