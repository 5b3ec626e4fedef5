"""Calls priced by time steps, to a tolerance that includes the bias of the steps.

The share starts at the strike of 100, the rate is 5%, and the calls expire in a year.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import halfwidth as hw

RATE, VOLATILITY = 0.05, 0.2
REVERSION, MEAN_VARIANCE, VOLATILITY_OF_VARIANCE, CORRELATION = 2.0, 0.04, 0.3, -0.5


def payoff(price):
    return np.exp(-RATE) * jnp.maximum(price - 100, 0)


def euler(moves):
    return payoff(100 * jnp.prod(1 + RATE / len(moves) + VOLATILITY * moves))


def milstein(moves):
    dt = 1 / len(moves)
    growth = 1 + RATE * dt + VOLATILITY * moves + VOLATILITY**2 / 2 * (moves**2 - dt)
    return payoff(100 * jnp.prod(growth))


def heston(moves):
    """Euler steps of the log price and of the variance, which counts as 0 where it is below."""
    dt = 1 / len(moves)

    def step(state, move):
        log_price, variance = state
        positive = jnp.maximum(variance, 0)
        shock = CORRELATION * move[0] + (1 - CORRELATION**2) ** 0.5 * move[1]
        log_price += (RATE - positive / 2) * dt + jnp.sqrt(positive) * move[0]
        variance += REVERSION * (MEAN_VARIANCE - positive) * dt
        return (log_price, variance + VOLATILITY_OF_VARIANCE * jnp.sqrt(positive) * shock), None

    (log_price, _), _ = jax.lax.scan(step, (0.0, MEAN_VARIANCE), moves)
    return payoff(100 * jnp.exp(log_price))


def coupled(scheme, coarsest=1, shape=()):
    """The coarse path takes the fine path's Brownian moves two at a time."""

    def level(key, number):
        steps = coarsest << number
        moves = jax.random.normal(key, (steps, *shape)) / steps**0.5
        return scheme(moves), scheme(moves[0::2] + moves[1::2]) if number else None

    return level


def black_scholes_price():
    d = RATE / VOLATILITY + VOLATILITY / 2
    return 100 * (stats.norm.cdf(d) - np.exp(-RATE) * stats.norm.cdf(d - VOLATILITY))


def heston_price():
    """By Lewis' integral of the characteristic function."""

    def integrand(u):
        w, square = u - 0.5j, VOLATILITY_OF_VARIANCE**2
        b = REVERSION - 1j * CORRELATION * VOLATILITY_OF_VARIANCE * w
        d = np.sqrt(b**2 + square * (w**2 + 1j * w))
        g, decay = (b - d) / (b + d), np.exp(-d)
        drift = REVERSION * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = MEAN_VARIANCE / square * (drift + (b - d) * (1 - decay) / (1 - g * decay))
        return np.exp(1j * u * RATE + exponent).real / (u**2 + 0.25)

    return 100 * (1 - np.exp(-RATE / 2) / np.pi * integrate.quad(integrand, 0, 200, limit=200)[0])


CALLS = {
    "Black-Scholes, Euler": (coupled(euler), black_scholes_price),
    "Black-Scholes, Milstein": (coupled(milstein), black_scholes_price),
    "Heston, Euler": (coupled(heston, 4, (2,)), heston_price),
}


def main():
    for name, (level, exact) in CALLS.items():
        estimate = hw.sequential(jax.random.key(0), hw.multilevel_model(level), atol=0.02)
        print(f"{name}: the exact price is {exact():.4f}", estimate, "", sep="\n")


if __name__ == "__main__":
    main()
