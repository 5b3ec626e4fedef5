"""The MSE and a basic interval for a variance and a tail mean, which have no simple formula.

For exponential(1) draws the variance is 1, and the mean of those at or above β is β + 1.
"""

import jax

import halfwidth as hw

THRESHOLD = 2.0


def main():
    data_key, resampling_key = jax.random.split(jax.random.key(0))
    y = jax.random.exponential(data_key, (2_000,))
    statistics = {
        "Var(Y)": hw.stats.variance(),
        f"E[Y | Y >= {THRESHOLD}]": hw.stats.tail_mean(THRESHOLD),
    }
    results = [hw.bootstrap(resampling_key, y, statistic) for statistic in statistics.values()]
    for name, boot in zip(statistics, results, strict=True):
        print(
            f"{name}, with MSE {boot.mse:.5f}", boot.interval(method="basic"), sep="\n", end="\n\n"
        )
    return results


if __name__ == "__main__":
    main()
