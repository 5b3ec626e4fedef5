"""The block length of Politis and White (2004), corrected by Patton, Politis and White (2009)."""

import math

from halfwidth._arrays.types import Array, Namespace


def optimal_block_length(
    xp: Namespace, series: Array, stationary: bool, every_lag: bool = False
) -> Array:
    """The length that minimises the MSE of the long-run variance, for each column of `series`.

    With `every_lag`, a strong correlation counts even after a quiet run, as in a cycle.
    """
    n = len(series)
    quiet_run = max(5, int(math.log10(n)))
    lags = min(n - 1, math.ceil(math.sqrt(n)) + quiet_run)
    size = 1 << (n + lags).bit_length()
    spectrum = xp.fft.rfft(series - series.mean(axis=0), size, axis=0)
    covariances = xp.fft.irfft(abs(spectrum) ** 2, size, axis=0)[: lags + 1] / n

    # The bandwidth is twice the first lag that starts a run of insignificant correlations.
    noise = 2 * math.sqrt(math.log10(n) / n) * covariances[0]
    loud = abs(covariances) >= noise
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
