"""How often the bootstrap's 95% intervals cover, as a Markdown table."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw

CLUSTER_OF_ROW = np.repeat(np.arange(50), np.random.default_rng(0).integers(2, 41, size=50))


def exponentials(key):
    return jax.random.exponential(key, (20,))


def clustered(key):
    """Half of the variance is shared within a cluster."""
    shared, own = jax.random.split(key)
    effects = jax.random.normal(shared, (50,))[CLUSTER_OF_ROW]
    return effects + jax.random.normal(own, CLUSTER_OF_ROW.shape)


def autoregressive(key):
    shocks = jax.random.normal(key, (2001,))
    start = shocks[0] / jnp.sqrt(1 - 0.5**2)
    return jax.lax.scan(lambda y, shock: (0.5 * y + shock,) * 2, start, shocks[1:])[1]


SMALL, CLUSTERS, SERIES = (
    "20 exponential draws",
    "50 clusters of 2 to 40 rows",
    "AR(1), φ = 0.5, n = 2,000",
)
DATA = {SMALL: (exponentials, 1.0), CLUSTERS: (clustered, 0.0), SERIES: (autoregressive, 0.0)}
ROWS = [
    *(
        (SMALL, hw.schemes.iid(), method)
        for method in ("studentized", "expanded", "bca", "percentile", "basic")
    ),
    (CLUSTERS, hw.schemes.cluster(CLUSTER_OF_ROW), "bca"),
    (CLUSTERS, hw.schemes.iid(), "bca"),
    (SERIES, hw.schemes.stationary(), "percentile"),
    (SERIES, hw.schemes.iid(), "bca"),
]


def measure(data, scheme, method, trials, resamples=1999):
    make, truth = DATA[data]
    bootstrap = functools.partial(
        hw.bootstrap, n_resamples=resamples, scheme=scheme, studentize=method == "studentized"
    )

    def procedure(key):
        data_key, resampling_key = jax.random.split(key)
        return bootstrap(resampling_key, make(data_key), hw.stats.mean()).interval(method=method)

    return hw.coverage(jax.random.key(0), procedure, truth, trials, batch_size=10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    trials = parser.parse_args().trials
    print(
        "| Data | Scheme | Interval | Coverage | Its 95% interval | Mean width |\n"
        "|---|---|---|---|---|---|"
    )
    for data, scheme, method in ROWS:
        found = measure(data, scheme, method, trials)
        cells = [
            data,
            scheme.name,
            method,
            f"{found.value:.3f}",
            f"{found.low:.3f} to {found.high:.3f}",
            f"{found.mean_width:.3f}",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
