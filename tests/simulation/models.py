"""Models that the tests share, so that they also share compiled kernels."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._random.draw_keys import stream_of

KEY = jax.random.key(0)
CALL_PRICE = 2.906471
Z = 1.959963984540054


def call(key):
    z = jax.random.normal(key)
    return jnp.exp(-0.025) * jnp.maximum(100 * jnp.exp(0.015 + 0.2 * 0.5**0.5 * z) - 110, 0)


def normal(key):
    return jax.random.normal(key)


def uniform(key):
    return jax.random.uniform(key)


def rare(key):
    return jax.random.bernoulli(key, 0.001)


def constant(key):
    return 0.1


def sometimes_nan(key):
    u = jax.random.uniform(key)
    return {"fine": u, "broken": jnp.where(u < 1e-4, jnp.nan, u)}


def tree(key):
    z = jax.random.normal(key, (2,))
    return {"one": 1 + z[0], "two": jnp.stack([z[0] + z[1], z[1] ** 2])}


def pair(key):
    z = jax.random.normal(key, (2,))
    return 1 + z[0], 2 + 0.6 * z[0] + 0.8 * z[1]


def key_words(key, n, stream=0):
    """The data of each draw's key, by plain 64-bit arithmetic."""
    low, high = map(int, stream_of(key, stream))
    numbers = np.uint64(low + (high << 32)) + np.arange(n, dtype=np.uint64)
    return np.stack([numbers, numbers >> np.uint64(32)], axis=1).astype(np.uint32)


def draws_of(key, model, n, stream=0):
    """The model's draws in float64, made with JAX's own keys and none of the library's kernels."""
    keys = jax.random.wrap_key_data(key_words(key, max(n, 2**17), stream))
    return jax.tree.map(lambda d: np.asarray(d, np.float64)[:n], _mapped(model, keys))


_mapped = jax.jit(lambda model, keys: jax.vmap(model)(keys), static_argnums=0)


def assert_alike(found, expected, rtol=2e-5):
    """Two estimates that differ by rounding at most."""
    assert int(found.n) == int(expected.n)
    assert (found.method, found.confidence) == (expected.method, expected.confidence)
    assert jax.tree.structure(found.value) == jax.tree.structure(expected.value)
    for field in ("value", "standard_error", "low", "high", "half_width", "status"):
        mine, theirs = (
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(getattr(estimate, field))])
            for estimate in (found, expected)
        )
        # A value near zero is rounded at the scale of the draws, which is about 1.
        atol = rtol / 10 if field in ("value", "low", "high") else 0
        np.testing.assert_allclose(mine, theirs, rtol=rtol, atol=atol, err_msg=field)
