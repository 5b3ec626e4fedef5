"""Quantiles of Student's t distribution, on the host and under tracing."""

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Numeric
from halfwidth._formulas.beta import log_odds_quantile
from halfwidth._formulas.normal import normal_quantile

_SERIES_IS_EXACT = 2000  # From this df on, to 1e-13 for p down to 1e-9.


def t_quantile(p: Numeric, df: Numeric) -> Numeric:
    """The p quantile with df ≥ 1 degrees of freedom, which need not be whole."""
    if has_tracers(p, df):
        p, df = jnp.asarray(p, float), jnp.asarray(df, float)
        # df / T² is the odds of a Beta(df / 2, 1 / 2) variable.
        log_odds = log_odds_quantile(2 * jnp.minimum(p, 1 - p), df / 2, 0.5)
        size = jnp.where((p == 0) | (p == 1), jnp.inf, jnp.sqrt(df) * jnp.exp(-log_odds / 2))
        exact = jnp.where(jnp.isnan(df), jnp.nan, jnp.sign(p - 0.5) * size)
        return jnp.where(df >= _SERIES_IS_EXACT, t_from_normal(normal_quantile(p), df), exact)
    if np.all(np.greater_equal(df, _SERIES_IS_EXACT)):  # Spares the import of SciPy.
        quantile = t_from_normal(normal_quantile(p), np.asarray(df, np.float64))
    else:
        from scipy.special import stdtrit

        quantile = stdtrit(df, p)
    return float(quantile) if np.ndim(quantile) == 0 else quantile


def t_from_normal(z: Numeric, df: Numeric) -> Numeric:
    """The Cornish-Fisher series for the t quantile at the level of the normal quantile z.

    At the 97.5% level it is within 0.1% from four degrees of freedom on.
    """
    s = z * z
    first = (s + 1) / 4
    second = ((5 * s + 16) * s + 3) / 96
    third = (((3 * s + 19) * s + 17) * s - 15) / 384
    fourth = ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160
    return z * (1 + (first + (second + (third + fourth / df) / df) / df) / df)
