"""The variance of the mean of a stationary series, by overlapping batch means."""

from typing import Any, NamedTuple

import jax
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.tally import matrix_product

FEWEST_BATCHES = 10
_MOST_BIAS = 0.2  # Of the variance: a nominal 95% then covers about 92%.


class BatchMeans(NamedTuple):
    """For each column. `variance` is n times the variance of the mean."""

    variance: Any
    df: Any
    too_short: Any
    covariance: Any


def batch_means(xp: Namespace, centred: Any, crossed: bool) -> BatchMeans:
    """From an (n, width) series with mean zero.

    Batches of b rows understate the variance by a share of about memory / b, and leave about
    n / b degrees of freedom. b = √(memory · n) makes the two costs alike.
    """
    n = len(centred)
    memory = _memory(xp, centred if xp is np else jax.lax.stop_gradient(centred))
    size = xp.floor(xp.clip(xp.sqrt(memory * n), n ** (1 / 3), n // FEWEST_BATCHES))
    totals = xp.concatenate([xp.zeros_like(centred[:1]), xp.cumsum(centred, axis=0)])

    def window_means(size: Any) -> Any:
        ends = xp.arange(n + 1)[:, None] + size.astype(int)
        later = xp.take_along_axis(totals, xp.minimum(ends, n), axis=0)
        return xp.where(ends <= n, later - totals, 0) / size

    squares = (window_means(size) ** 2).sum(axis=0)
    covariance = None
    if crossed:
        common = window_means(xp.broadcast_to(size.max(), size.shape))
        covariance = matrix_product(xp, common.T, common)
    return BatchMeans(
        variance=squares * size / (n - size) * n / (n - size + 1),
        df=xp.minimum(1.5 * (n / size - 1), n - 1),
        too_short=memory > xp.maximum(_MOST_BIAS * size, 1),
        covariance=covariance,
    )


def _memory(xp: Namespace, centred: Any) -> Any:
    """2 Σ k ρ(k) / (1 + 2 Σ ρ(k)), summed until two neighbouring ρ no longer add up above zero."""
    n = len(centred)
    length, pairs = bucket(n + n // 2), n // 4
    peak = abs(centred).max(axis=0)
    spectrum = xp.fft.rfft(centred / xp.where(peak > 0, peak, 1), length, axis=0)
    products = xp.fft.irfft(abs(spectrum) ** 2, length, axis=0)[: 2 * pairs]
    correlations = products / xp.where(products[0] > 0, products[0], 1)
    positive = correlations[0::2] + correlations[1::2] > 0
    first_other = xp.where(positive.all(axis=0), pairs, xp.argmin(positive, axis=0))
    lags = xp.arange(2 * pairs)[:, None]
    kept = xp.where((lags > 0) & (lags < 2 * first_other), correlations, 0)
    return abs(2 * (lags * kept).sum(axis=0)) / xp.maximum(1 + 2 * kept.sum(axis=0), 1)
