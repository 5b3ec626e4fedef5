"""Quantiles of the beta distribution, on the host and under tracing."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers, widest_float
from halfwidth._arrays.types import Array, Numeric
from halfwidth._formulas.bisection import least_where

# The trapezoid rule on (0, ∞) after the change of variable u = exp(v - exp(-v)).
_STEPS = np.arange(-56, 72) / 16
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = _NODES * (1 + np.exp(-_STEPS))


def beta_quantile(p: Numeric, a: Numeric, b: Numeric) -> Array:
    if has_tracers(p, a, b):
        return jax.nn.sigmoid(log_odds_quantile(p, a, b))
    from scipy.special import betaincinv

    return betaincinv(a, b, p)


@jax.jit
def log_odds_quantile(p: Numeric, a: Numeric, b: Numeric) -> jax.Array:
    """The p quantile of log(X / (1 - X)) for X ~ Beta(a, b), with a and b at least 1/2.

    JAX's `betainc` subtracts log-gammas, which leaves no digit in float32 once a + b is in the
    millions. The density relative to its mode has no such loss, so that is integrated instead.
    """
    dtype = widest_float(jnp)
    p, a, b = jnp.broadcast_arrays(
        *(jax.lax.stop_gradient(jnp.asarray(x, dtype)) for x in (p, a, b))
    )
    spread, zero = jnp.sqrt(1 / a + 1 / b), jnp.zeros_like(p)

    def mass_below(shift: Array, a: Array, b: Array) -> Array:
        at = shift[..., None] - spread[..., None] * _NODES.astype(dtype)
        at = jnp.where((a <= b)[..., None], at, -at)
        small, total = jnp.minimum(a, b)[..., None], (a + b)[..., None]
        log_density = small * at - total * jnp.log1p(small / total * jnp.expm1(at))
        return (jnp.exp(log_density) * _WEIGHTS.astype(dtype)).sum(axis=-1)

    below, above = mass_below(zero, a, b), mass_below(zero, b, a)
    # A quantile above the mode is found as the mirror image of one below it.
    mirrored = p * (below + above) > below
    near, far = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b)
    wanted = jnp.where(mirrored, 1 - p, p) * (below + above)
    found = least_where(
        jnp, lambda w: mass_below(spread * jnp.sinh(w), near, far) >= wanted, zero - 6, zero
    )
    return jnp.log(a / b) + jnp.where(mirrored, -1, 1) * spread * jnp.sinh(found)
