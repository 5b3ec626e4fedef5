"""The variance of the mean of a stationary series, whatever the lags at which it remembers.

Geyer's initial sequence sums the autocorrelations until they first die out. That is precise, but
blind to what returns later, as in interleaved chains, cycles, or a slow drift under noise. So it
is tested against overlapping batch means at every doubling of the batch, and gives way to them
if they contradict it. Chains laid end to end about their common mean count as one series.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.tally import constant, matrix_product

FEWEST_ROWS = 20
# These are set by the coverage of the designs in benchmarks/grid_series.py.
_FEWEST_BATCHES = 8
_BATCHES_FOR_SKEWNESS = 40
_ROWS_PER_MEMORY = 100
_CONTRADICTION, _STILL_CHANGING = 3.0, 2.0  # In standard deviations.
_MORE_DOUBLINGS = 2  # A bias that is too small to detect may still matter.


class LongRunVariance(NamedTuple):
    """n times the variance of the mean, and the degrees of freedom of that estimate."""

    variance: Array
    df: Array


class BatchMeans(NamedTuple):
    """For each column.

    Attributes:
        best: the most precise estimate that the series does not contradict.
        longest: that of the longest batches, which is noisy but misses the least.
        skewness: of the mean.
    """

    best: LongRunVariance
    longest: LongRunVariance
    skewness: Array
    too_short: Array
    covariance: Array | None


def batch_means(xp: Namespace, centred: Array, n: Array, crossed: bool) -> BatchMeans:
    """From the first `n` rows of a series with mean zero and a range near 1. Zeros follow them."""
    covariances = _autocovariances(xp, centred) / n
    kept, window = _initial_sequence(xp, covariances, n)
    first, lags = covariances[0], xp.arange(len(covariances))[:, None]
    total = xp.maximum(2 * kept.sum(axis=0) - first, first / xp.log10(n))
    memory = abs(2 * (lags * kept).sum(axis=0)) / xp.where(first > 0, xp.maximum(total, first), 1)
    lost = (2 * window - 1) / n  # The share that measuring from the series' own mean takes.
    initial = total / xp.maximum(1 - lost, 0.5)

    doublings = (len(centred) // _FEWEST_BATCHES).bit_length()
    halvings = xp.asarray(0.5 ** np.arange(doublings), centred.dtype)[:, None]
    sizes = xp.maximum(xp.floor(n / _FEWEST_BATCHES * halvings), 1)  # The longest first.
    df = xp.minimum(1.5 * (n / sizes - 1), n - 1)
    seen, expected = (_of_batches(xp, each, sizes, n) for each in (covariances, kept))
    surprise = _surprise(xp, seen, expected, df)
    # To err on the wide side does little harm, so it takes more to show a lower variance.
    contradicted = xp.any((surprise > _CONTRADICTION) | (surprise < -1.5 * _CONTRADICTION), axis=0)
    is_cycle = contradicted & (seen[0] < initial / 2)  # Its correlations cancel, but slowly.
    chosen = _shortest_that_agrees(xp, seen, df) - _MORE_DOUBLINGS * (1 + is_cycle)
    is_sure = surprise.max(axis=0) > alarming_score(centred.shape[1])
    still_grows = is_sure & (chosen < 0) & (surprise[0] > 0)
    chosen = xp.maximum(chosen, 0)
    batched = xp.take_along_axis(seen, chosen[None], axis=0)[0]
    best = LongRunVariance(
        xp.where(contradicted, batched, initial),
        xp.where(contradicted, df[chosen, 0], xp.maximum(1 / lost, df[0])),
    )
    # A variance that is rising at the longest batches is likely to rise beyond them.
    rise = xp.clip(2 * surprise[: _MORE_DOUBLINGS + 1].max(axis=0) - 1, 1, 3)
    rise = xp.where(contradicted & (chosen > 0), 1, rise)
    is_long = memory > xp.maximum(n / _ROWS_PER_MEMORY, xp.sqrt(n) / 4)
    covariance = None
    if crossed:
        size = xp.clip(1.5 * n / best.df.min(), n ** (1 / 3), sizes[0, 0])
        means = _window_means(xp, centred, n, size)
        covariance = matrix_product(xp, means.T, means)
    return BatchMeans(
        best,
        LongRunVariance(seen[0] * rise, df[0]),
        _skewness_of_mean(xp, centred, n),
        (is_long & ~is_cycle) | still_grows,
        covariance,
    )


def alarming_score(columns: int) -> float:
    """A normal score that any of so many columns passes about once in a thousand times."""
    return math.sqrt(_CONTRADICTION**2 + 2 * math.log(columns))


def _shortest_that_agrees(xp: Namespace, seen: Array, df: Array) -> Array:
    """Lepski's rule: halve the batches for as long as all longer ones agree with them."""
    is_longer = np.triu(np.ones((len(seen),) * 2, bool), 1)[..., None]
    changes = xp.where(is_longer, _surprise(xp, seen[:, None], seen, df[:, None]), 0)
    return (xp.cumsum((abs(changes) > _STILL_CHANGING).any(axis=0), axis=0) == 0).sum(axis=0) - 1


def _autocovariances(xp: Namespace, centred: Array) -> Array:
    """The sums of products at an even number of lags, up to half the length."""
    length = bucket(len(centred) * 3 // 2)
    spectrum = xp.fft.rfft(centred, length, axis=0)
    power = spectrum.real**2 + spectrum.imag**2
    return xp.fft.irfft(power, length, axis=0)[: len(centred) // 4 * 2]


def _initial_sequence(xp: Namespace, covariances: Array, n: Array) -> tuple[Array, Array]:
    """The covariances as Geyer's monotone sequence has them, and the lags that it spans."""
    pairs = covariances[0::2] + covariances[1::2]
    falling = np.minimum.accumulate(pairs) if xp is np else jax.lax.cummin(xp.asarray(pairs))
    count = xp.maximum(((falling > 0) & (xp.arange(len(pairs))[:, None] < n // 4)).sum(axis=0), 1)
    lags = xp.arange(len(covariances))[:, None]
    kept = xp.where(lags < 2 * count, covariances - xp.repeat(pairs - falling, 2, axis=0) / 2, 0)
    # As in Stan, half of the next lag steadies the sum where the signs alternate.
    return xp.where(lags == 2 * count, xp.maximum(covariances, 0) / 2, kept), 2 * count


def _of_batches(xp: Namespace, covariances: Array, sizes: Array, n: Array) -> Array:
    """What overlapping batches of each size give, which is the sum in Bartlett's window."""
    twice_summed = xp.cumsum(2 * xp.cumsum(covariances, axis=0) - covariances[0], axis=0)
    share = sizes / n
    total = twice_summed[sizes[:, 0].astype(int) - 1]
    return xp.maximum(total, 0) / sizes / (1 - share + share**2 / 3)


def _surprise(xp: Namespace, seen: Array, expected: Array, df: Array) -> Array:
    """The normal score of a ratio of variances, by Wilson and Hilferty's cube root."""
    spread, ratio = 2 / (9 * df), constant(xp, seen / xp.maximum(expected, 1e-15))
    return (xp.cbrt(ratio) - 1 + spread) / xp.sqrt(spread)


def _skewness_of_mean(xp: Namespace, centred: Array, n: Array) -> Array:
    """That of the means of short batches, over the root of their number."""
    size = xp.maximum(n // _BATCHES_FOR_SKEWNESS, 1)
    means, count = _window_means(xp, centred, n, size), n / size
    squares = means * means
    second, third = (terms.sum(axis=0) / (n - size + 1) for terms in (squares, squares * means))
    return third / xp.where(second > 0, second, 1) ** 1.5 * xp.sqrt(count - 1) / (count - 2)


def _window_means(xp: Namespace, centred: Array, n: Array, size: Array) -> Array:
    """The mean of the `size` rows from each row on, or 0 where they would pass the nth."""
    totals = xp.concatenate([xp.zeros_like(centred[:1]), xp.cumsum(centred, axis=0)])
    rows = xp.asarray(size).astype(int)
    inside = xp.arange(len(totals))[:, None] + rows <= n
    return xp.where(inside, xp.roll(totals, -rows, axis=0) - totals, 0) / rows
