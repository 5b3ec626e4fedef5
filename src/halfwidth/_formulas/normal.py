"""The standard normal distribution, on the host and under tracing.

The host uses the standard library: importing `scipy.special` would slow the first call.
"""

import math
import statistics
from collections.abc import Callable
from typing import overload

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Numeric


@overload
def normal_cdf(x: float) -> float: ...
@overload
def normal_cdf(x: Array | np.number) -> Array: ...
def normal_cdf(x: Numeric) -> Numeric:
    if has_tracers(x):
        from jax.scipy.special import ndtr

        return ndtr(x)
    return _elementwise(lambda value: math.erfc(-value / math.sqrt(2)) / 2, x)


@overload
def normal_quantile(p: float) -> float: ...
@overload
def normal_quantile(p: Array | np.number) -> Array: ...
def normal_quantile(p: Numeric) -> Numeric:
    if has_tracers(p):
        from jax.scipy.special import ndtri

        return ndtri(p)
    return _elementwise(_quantile, p)


def _quantile(p: float) -> float:
    if 0 < p < 1:
        return statistics.NormalDist().inv_cdf(p)
    return {0.0: -math.inf, 1.0: math.inf}.get(p, math.nan)


def _elementwise(function: Callable[[float], float], x: Numeric) -> Numeric:
    if isinstance(x, int | float):
        return function(float(x))  # A Python float leaves a traced float32 as it is.
    values = np.asarray(x, dtype=np.float64)
    return np.array([function(value) for value in values.ravel().tolist()]).reshape(values.shape)
