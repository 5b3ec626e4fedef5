"""The Monte Carlo error of BlackJAX's NUTS, on a posterior whose answers are known.

Seven successes in ten trials, under a uniform prior, give Beta(8, 4): its mean is 2/3 and its 95th
percentile is 0.8649. It needs BlackJAX.
"""

import blackjax
import jax

import halfwidth as hw


def log_density(log_odds):
    return 8 * jax.nn.log_sigmoid(log_odds) + 4 * jax.nn.log_sigmoid(-log_odds)


NUTS = blackjax.nuts(log_density, step_size=0.5, inverse_mass_matrix=jax.numpy.ones(1))


def start(key):
    return NUTS.init(3 * jax.random.normal(key))


def step(key, state):
    state, _ = NUTS.step(key, state)
    return state, jax.nn.sigmoid(state.position)


def chain(key):
    keys = jax.random.split(key, 2_001)
    return jax.lax.scan(lambda state, key: step(key, state), start(keys[0]), keys[1:])[1]


def main():
    key = jax.random.key(0)
    draws = jax.vmap(chain)(jax.random.split(key, 4))
    found = {
        "mean": hw.chain_interval(draws, warm_up="auto"),
        "95th percentile": hw.chain_interval(draws, statistic=hw.stats.quantile(0.95), warm_up=100),
        "mean, to 0.001": hw.sequential(key, hw.markov_model(start, step), atol=0.001),
    }
    for name, estimate in found.items():
        print(f"{name}\n{estimate}\n")
    return found


if __name__ == "__main__":
    main()
