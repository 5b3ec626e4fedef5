"""The chance that two correlated stocks together lose a tenth of their value in a year."""

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw

HOLDINGS = 100 * np.array([100.0, 120.0])
DRIFTS = np.array([0.15, 0.12])
VOLATILITIES = np.array([0.20, 0.17])


def loses_a_tenth(correlation):
    def model(key):
        common, own = jax.random.normal(key, (2,))
        shocks = jnp.stack([common, correlation * common + (1 - correlation**2) ** 0.5 * own])
        wealth = HOLDINGS * jnp.exp(DRIFTS - VOLATILITIES**2 / 2 + VOLATILITIES * shocks)
        return wealth.sum() / HOLDINGS.sum() <= 0.9

    return model


def main():
    estimates = {}
    keys = jax.random.split(jax.random.key(0), 3)
    for key, correlation in zip(keys, (-0.5, 0.0, 0.5), strict=True):
        estimate = estimates[correlation] = hw.two_stage(key, loses_a_tenth(correlation), atol=1e-3)
        print(
            f"correlation {correlation:4}: {estimate.value:.4f} ± {estimate.half_width:.4f} "
            f"from {estimate.n:,} draws"
        )
    return estimates


if __name__ == "__main__":
    main()
