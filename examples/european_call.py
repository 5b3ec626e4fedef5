"""Price a European call by simulation: at a fixed size, and to a target precision."""

import math
import statistics

import jax
import jax.numpy as jnp

import halfwidth as hw

STRIKE, YEARS, VOLATILITY = 110.0, 0.5, 0.2


def discounted_payoff(rate=0.05, spot=100.0):
    """A model: one key in, one draw out."""

    def model(key):
        shock = VOLATILITY * YEARS**0.5 * jax.random.normal(key)
        final = spot * jnp.exp((rate - VOLATILITY**2 / 2) * YEARS + shock)
        return math.exp(-rate * YEARS) * jnp.maximum(final - STRIKE, 0)

    return model


def black_scholes(rate=0.05, spot=100.0):
    """The exact price and delta."""
    cdf, spread = statistics.NormalDist().cdf, VOLATILITY * YEARS**0.5
    upper = (math.log(spot / STRIKE) + rate * YEARS) / spread + spread / 2
    return spot * cdf(upper) - STRIKE * math.exp(-rate * YEARS) * cdf(upper - spread), cdf(upper)


def main(rate=0.05):
    model = discounted_payoff(rate)
    keys = jax.random.split(jax.random.key(0), 4)
    estimates = {
        "100,000 draws": hw.simulate(keys[0], model, 100_000),
        "two-stage to ±0.05": hw.two_stage(keys[1], model, atol=0.05),
        "sequential to ±0.05": hw.sequential(keys[2], model, atol=0.05),
        "sequential to ±0.1%": hw.sequential(keys[3], model, rtol=0.001),
    }
    print(f"European call at rate {rate}: the exact price is {black_scholes(rate)[0]:.6f}")
    print(f"{'':21}{'price':>8}  {'95% interval':^20}{'draws':>12}")
    for name, estimate in estimates.items():
        interval = f"[{estimate.low:.4f}, {estimate.high:.4f}]"
        print(f"{name:21}{estimate.value:8.4f}  {interval:^20}{estimate.n:12,}")
    return estimates


if __name__ == "__main__":
    main()
