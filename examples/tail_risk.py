"""Value at risk and expected shortfall at 99.99%, of two shares held for ten days.

The normal inputs are shifted towards a crash, and each draw carries its likelihood ratio.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import halfwidth as hw

LEVEL = 0.9999
HOLDINGS = np.array([60.0, 40.0])
FACTORS = np.array([[0.06, 0.0], [0.04, 0.08]])  # Log returns are FACTORS @ normals.
RISK = {"var": hw.stats.quantile(LEVEL), "shortfall": hw.stats.expected_shortfall(LEVEL)}

# The likeliest way to a loss of this rarity, were the loss linear in the normals.
SLOPE = -HOLDINGS @ FACTORS
SHIFT = stats.norm.ppf(LEVEL) * SLOPE / np.linalg.norm(SLOPE)


def loss(normals):
    returns = (FACTORS * normals).sum(axis=1)
    return -(HOLDINGS * jnp.expm1(returns)).sum()


def shifted_loss(key):
    normals = SHIFT + jax.random.normal(key, (2,))
    return loss(normals), jnp.exp((SHIFT * (SHIFT / 2 - normals)).sum())


def exact():
    """Given the first normal, the second share is lognormal, so one integral remains."""
    z = np.linspace(-9, 9, 3601)
    weights, spread = stats.norm.pdf(z) * (z[1] - z[0]), FACTORS[1, 1]
    first, second = HOLDINGS[:, None] * np.exp(FACTORS[:, :1] * z)

    def tail(x):
        room = np.maximum(HOLDINGS.sum() - x - first, 1e-300)
        d = np.log(room / second) / spread
        put = room * stats.norm.cdf(d) - second * np.exp(spread**2 / 2) * stats.norm.cdf(d - spread)
        return weights @ stats.norm.cdf(d), weights @ put

    var = optimize.brentq(lambda x: tail(x)[0] - (1 - LEVEL), 0, 50)
    return {"var": var, "shortfall": var + tail(var)[1] / (1 - LEVEL)}


def main():
    model = hw.importance_model(shifted_loss)
    estimate = hw.sequential(jax.random.key(0), model, statistic=RISK, rtol=0.002)
    print(estimate, *(f"exact {name}: {value:.4f}" for name, value in exact().items()), sep="\n")
    return estimate


if __name__ == "__main__":
    main()
