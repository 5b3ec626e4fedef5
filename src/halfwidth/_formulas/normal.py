"""The standard normal distribution, on the host and under tracing.

The host uses the standard library: importing `scipy.special` would slow the first call.
"""

import math
import statistics
from typing import Any

import numpy as np

from halfwidth._arrays.tracing import has_tracers


def normal_cdf(x: Any) -> Any:
    if has_tracers(x):
        from jax.scipy.special import ndtr

        return ndtr(x)
    return _elementwise(lambda value: math.erfc(-value / math.sqrt(2)) / 2, x)


def normal_quantile(p: Any) -> Any:
    if has_tracers(p):
        from jax.scipy.special import ndtri

        return ndtri(p)
    return _elementwise(_quantile, p)


def _quantile(p: float) -> float:
    if 0 < p < 1:
        return statistics.NormalDist().inv_cdf(p)
    return {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def _elementwise(function: Any, x: Any) -> Any:
    if isinstance(x, int | float):
        return function(float(x))  # A Python float leaves a traced float32 as it is.
    values = np.asarray(x, dtype=np.float64)
    return np.array([function(value) for value in values.ravel().tolist()]).reshape(values.shape)
