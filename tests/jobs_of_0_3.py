"""What release 0.3 stored in `fixtures`, and how each job goes on. Never rewrite those files."""

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw
from halfwidth import stats

KEY = jax.random.key(3)
Y = 1 + np.sin(np.arange(1200.0) ** 2) ** 2
FRAME = {"arm": np.array(["a", "b"] * 60), "user": np.arange(120) % 60, "y": Y[:120]}


def autoregression():
    def step(key, state):
        state = 0.5 * state + jax.random.normal(key)
        return state, state

    return hw.markov_model(lambda key: jnp.zeros(()), step)


def shifted(key):
    draw = 2 + jax.random.normal(key)
    return draw, jnp.exp(2 - 2 * draw)


def level(key, number):
    noise = jax.random.normal(key)
    return (1 + noise) * (1 - 0.25 ** (number + 1)), (1 + noise) * (1 - 0.25**number)


def systems(key):
    return jnp.array([0, 0.1, 0.3]) + jax.random.normal(key, (3,))


# Each takes how far to run, 1 or 2, and the options that store or resume it.
RUNS = {
    "markov": lambda far, **more: hw.sequential(KEY, autoregression(), atol=0.02 / far, **more),
    "importance": lambda far, **more: hw.sequential(
        KEY, hw.importance_model(shifted), statistic=stats.quantile(0.99), atol=0.1 / far, **more
    ),
    "multilevel": lambda far, **more: hw.sequential(
        KEY, hw.multilevel_model(level), atol=0.05 / far, **more
    ),
    "selection": lambda far, **more: hw.select_best(
        KEY, systems, indifference=0.05, max_samples=200 if far == 1 else 10**5, **more
    ),
    "several": lambda far, **more: hw.bootstrap(
        KEY,
        FRAME,
        {"mean": stats.mean().of("y"), "median": stats.median().of("y")},
        scheme=hw.schemes.cluster("user"),
        weights=Y[120:240],
        n_resamples=20 * far,
        **more,
    ),
}
OTHERS = {
    "monitor": lambda: hw.Monitor.start(atol=0.01, statistic=stats.std()).update(Y[:700]),
    "monitor-of-several": lambda: hw.Monitor.start(
        atol=0.01, statistic={"sd": stats.std().of("y"), "mean": stats.mean()}
    ).update({"y": Y[:700]}),
    "stream": lambda: hw.BootstrapStream.start(KEY, stats.std(), n_resamples=20).update(Y[:700]),
    "comparison": lambda: hw.compare(
        KEY, FRAME, {"y": stats.mean().of("y")}, arm="arm", control="a", n_resamples=99
    ),
    "chains": lambda: hw.chain_interval(Y.reshape(4, -1)),
}
