"""The variance of the mean of a stationary series, by overlapping batch means."""

from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.tally import matrix_product

FEWEST_BATCHES = 10
_SHORT_BATCHES = 40
_MOST_BIAS = 0.2  # Of the variance: a nominal 95% then covers about 92%.


class BatchMeans(NamedTuple):
    """For each column. `variance` is n times the variance of the mean."""

    variance: Array
    df: Array
    too_short: Array
    covariance: Array | None


def batch_means(
    xp: Namespace,
    centred: Array,
    crossed: bool,
    n: Array | int | None = None,
    batches: int | None = None,
) -> BatchMeans:
    """From the first `n` rows of a series with mean zero, after which it holds zeros.

    Batches of b rows understate the variance by a share of about memory / b, and leave about
    n / b degrees of freedom. b = √(memory · n) makes the two costs alike, unless the number of
    `batches` is given.
    """
    n = len(centred) if n is None else n
    memory = _memory(xp, centred if xp is np else jax.lax.stop_gradient(centred), n)
    size = xp.floor(xp.clip(xp.sqrt(memory * n), n ** (1 / 3), n // FEWEST_BATCHES))
    too_short = memory > xp.maximum(_MOST_BIAS * size, 1)
    size = size if batches is None else xp.full_like(size, n // batches)
    squares = (_window_means(xp, centred, n, size) ** 2).sum(axis=0)
    covariance = None
    if crossed:
        common = _window_means(xp, centred, n, xp.broadcast_to(size.max(), size.shape))
        covariance = matrix_product(xp, common.T, common)
    return BatchMeans(
        variance=squares * size / (n - size) * n / (n - size + 1),
        df=xp.minimum(1.5 * (n / size - 1), n - 1),
        too_short=too_short,
        covariance=covariance,
    )


def skewness_of_mean(xp: Namespace, centred: Array, n: Array | int) -> Array:
    """That of the means of short batches, over the root of their number."""
    size = xp.full(centred.shape[1], xp.maximum(n // _SHORT_BATCHES, 1), centred.dtype)
    means, count = _window_means(xp, centred, n, size), n / size
    peak = xp.abs(means).max(axis=0)
    means = means / xp.where(peak > 0, peak, 1)
    second, third = ((means**power).sum(axis=0) / (n - size + 1) for power in (2, 3))
    return third / xp.where(peak > 0, second, 1) ** 1.5 * xp.sqrt(count - 1) / (count - 2)


def _window_means(xp: Namespace, centred: Array, n: Array | int, size: Array) -> Array:
    """The mean of the `size` rows from each row on, or 0 where they would pass the nth."""
    totals = xp.concatenate([xp.zeros_like(centred[:1]), xp.cumsum(centred, axis=0)])
    ends = xp.arange(len(totals))[:, None] + size.astype(int)
    later = xp.take_along_axis(totals, xp.minimum(ends, n), axis=0)
    return xp.where(ends <= n, later - totals, 0) / size


def _memory(xp: Namespace, centred: Array, n: Array | int) -> Array:
    """2 Σ k ρ(k) / (1 + 2 Σ ρ(k)), summed until two neighbouring ρ no longer add up above zero."""
    length, pairs = bucket(len(centred) * 3 // 2), len(centred) // 4
    peak = xp.abs(centred).max(axis=0)
    spectrum = xp.fft.rfft(centred / xp.where(peak > 0, peak, 1), length, axis=0)
    products = xp.fft.irfft(abs(spectrum) ** 2, length, axis=0)[: 2 * pairs]
    correlations = products / xp.where(products[0] > 0, products[0], 1)
    positive = (correlations[0::2] + correlations[1::2] > 0) & (xp.arange(pairs)[:, None] < n // 4)
    first_other = xp.where(positive.all(axis=0), pairs, xp.argmin(positive, axis=0))
    lags = xp.arange(2 * pairs)[:, None]
    kept = xp.where((lags > 0) & (lags < 2 * first_other), correlations, 0)
    return abs(2 * (lags * kept).sum(axis=0)) / xp.maximum(1 + 2 * kept.sum(axis=0), 1)
