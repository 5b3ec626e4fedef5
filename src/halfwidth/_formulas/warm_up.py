"""Where a series has forgotten its start, by MSER-5 (White, Cobb and Spratt, 2000)."""

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace

_BATCH = 5


def warm_up_length(xp: Namespace, series: Array) -> tuple[Array, Array]:
    """The first rows to drop from an (n, width) series, and which columns may need more.

    For each column it is the number, up to half of them, that leaves the means of five rows with
    the least naive standard error. Columns keep their rows together, so the largest is taken.
    """
    series = series if xp is np else jax.lax.stop_gradient(series)
    count = len(series) // _BATCH
    means = series[: count * _BATCH].reshape(count, _BATCH, -1).mean(axis=1)
    backwards = means[::-1] - means[-1]  # So that the start, however far off, blurs no sum.
    peak = abs(backwards).max(axis=0)
    backwards = backwards / xp.where(peak > 0, peak, 1)
    kept = xp.arange(1, count + 1, dtype=means.dtype)[:, None]
    squares = xp.cumsum(backwards**2, axis=0) - xp.cumsum(backwards, axis=0) ** 2 / kept
    dropped = xp.argmin((squares / kept**2)[::-1][: count // 2 + 1], axis=0)
    return _BATCH * dropped.max(), dropped >= 0.95 * (count // 2)
