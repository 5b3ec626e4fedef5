"""The block length of Politis and White (2004), corrected by Patton, Politis and White (2009)."""

import math

from halfwidth._arrays.types import Array, Namespace, Numeric


def optimal_block_length(
    xp: Namespace, series: Array, stationary: bool, every_lag: bool = False
) -> Array:
    """The length that minimises the MSE of the long-run variance, for each column of `series`.

    With `every_lag`, a strong correlation counts even after a quiet run, as in a cycle.
    """
    n = len(series)
    quiet_run = max(5, int(math.log10(n)))
    lags = min(n - 1, math.ceil(math.sqrt(n)) + quiet_run)
    covariances = _autocovariances(xp, series, lags)

    # The bandwidth is twice the first lag that starts a run of insignificant correlations.
    noise = 2 * math.sqrt(math.log10(n) / n) * covariances[0]
    loud = xp.abs(covariances) >= noise
    loud_so_far = xp.pad(xp.cumsum(loud, axis=0), [(1, 0), (0, 0)])
    quiet_from = loud_so_far[quiet_run:] == loud_so_far[:-quiet_run]
    quiet_from = xp.pad(quiet_from, [(0, 1), (0, 0)])
    first_quiet = xp.where(quiet_from.any(axis=0), xp.argmax(quiet_from, axis=0), lags)
    lag = xp.arange(lags + 1)[:, None]
    if every_lag:
        last_strong = xp.where(covariances > 2 * noise, lag, 0).max(axis=0)
        first_quiet = xp.maximum(first_quiet, last_strong)
    bandwidth = xp.clip(2 * first_quiet, 1, lags)

    tapered = 2 * xp.clip(2 - 2 * lag / bandwidth, 0, 1) * covariances
    long_run_variance = tapered.sum(axis=0) - covariances[0]
    curvature = (lag * tapered).sum(axis=0)
    constant = 2 if stationary else 4 / 3
    length = (2 * (curvature / long_run_variance) ** 2 / constant * n) ** (1 / 3)
    longest = math.ceil(min(3 * math.sqrt(n), n / 3))
    return xp.clip(xp.nan_to_num(length, nan=1.0), 1, longest)


def variance_under_blocks(
    xp: Namespace, series: Array, stationary: bool, length: Numeric
) -> tuple[Array, Array]:
    """The variance of each column's sum under blocks of this length, and that less its bias.

    The bias falls as 1 / length, so blocks twice as long show it (Politis and Romano, 1995).
    """
    n = len(series)
    lags = min(n - 1, 30 * math.isqrt(n))  # Ten times the longest automatic length.
    covariances, lag = _autocovariances(xp, series, lags), xp.arange(lags + 1.0)[:, None]

    def variances(length: Numeric) -> tuple[Array, Array]:
        """As drawn, and as it would be about the true mean."""
        kept = (1 - 1 / length) ** lag if stationary else xp.maximum(1 - lag / length, 0)
        drawn = n * (2 * (kept * covariances).sum(axis=0) - covariances[0])
        return drawn, drawn / xp.maximum(1 - (2 * kept.sum() - 1) / n, 0.5)

    drawn, short = variances(length)
    return drawn, 2 * variances(2 * length)[1] - short


def _autocovariances(xp: Namespace, series: Array, lags: int) -> Array:
    size = 1 << (len(series) + lags).bit_length()
    spectrum = xp.fft.rfft(series - series.mean(axis=0), size, axis=0)
    return xp.fft.irfft(abs(spectrum) ** 2, size, axis=0)[: lags + 1] / len(series)
