"""Brownian motion from standard normals, with the most telling ones first."""

import collections
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.tally import matrix_product, root
from halfwidth._inputs import checks

_MOST_TIMES = 4096


def brownian_path(z: Array, times: Array | Sequence[float], *, construction: str = "pca") -> Array:
    """Standard Brownian motion at `times`, from as many standard normals on the last axis of `z`.

    Either construction gives the exact distribution. Each puts most of the path's variance in the
    first few normals, where the points of a `quasi_model` are most even.

    Args:
        times: increasing, and none negative. The motion is 0 at time 0.
        construction: "pca", by principal components, or "bridge", which takes the last time first
            and then halves each gap.

    >>> import numpy as np, halfwidth as hw
    >>> hw.brownian_path(np.array([1.0, 0.0]), [2.0, 4.0], construction="bridge")
    array([1., 2.])
    """
    checks.choice("construction", construction, ("pca", "bridge"))
    xp: Namespace = jnp if has_tracers(z, times) or isinstance(z, jax.Array) else np
    z, grid = xp.asarray(z), jnp.asarray(times) if has_tracers(times) else np.asarray(times)
    if grid.ndim != 1 or grid.dtype.kind not in "iuf" or not 1 <= len(grid) <= _MOST_TIMES:
        raise ValueError(
            f"times must be a sequence of 1 to {_MOST_TIMES:,} numbers, got shape {grid.shape} "
            f"and dtype {grid.dtype}"
        )
    if z.shape[-1:] != grid.shape:
        raise ValueError(
            f"z must have a normal for each of the {len(grid)} times on its last axis, got shape "
            f"{z.shape}"
        )
    dtype = z.dtype if jnp.issubdtype(z.dtype, jnp.floating) else xp.result_type(float)
    if has_tracers(grid):
        loadings = _loadings(jnp, grid.astype(float), construction)
        loadings = jnp.where(_is_in_order(jnp, grid), loadings, jnp.nan)
    elif _is_in_order(np, grid):
        loadings = _remembered(grid.astype(np.float64).tobytes(), construction)
    else:
        raise ValueError(f"times must be finite and increasing, and none negative, got {times}")
    return matrix_product(xp, z.astype(dtype), loadings.astype(dtype))


def _is_in_order(xp: Namespace, times: Array) -> Array:
    return (times[0] >= 0) & xp.isfinite(times[-1]) & xp.all(times[1:] > times[:-1])


@functools.lru_cache(maxsize=4)
def _remembered(times: bytes, construction: str) -> Array:
    return _loadings(np, np.frombuffer(times), construction)


def _loadings(xp: Namespace, times: Array, construction: str) -> Array:
    """A row for each normal and a column for each time: a square root of the covariances."""
    covariance, has_moved = xp.minimum(times[:, None], times[None]), (times > 0)[None]
    if construction == "pca":
        variances, vectors = xp.linalg.eigh(covariance)
        vectors = vectors * xp.where(vectors[-1:] < 0, -1, 1).astype(vectors.dtype)
        rows = (vectors * root(xp, xp.maximum(variances, 0))[None]).T[::-1]
    else:
        # Conditioning on one time after another is Cholesky's factoring, in that order.
        order = _halving_order(len(times))
        definite = covariance + xp.diag(xp.where(times > 0, 0, 1).astype(times.dtype))
        rows = xp.linalg.cholesky(definite[order][:, order]).T[:, np.argsort(order)]
    return xp.where(has_moved, rows, 0)


def _halving_order(count: int) -> np.ndarray:
    order, gaps = [count - 1], collections.deque([(-1, count - 1)])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            order.append(middle := (left + right) // 2)
            gaps += [(left, middle), (middle, right)]
    return np.array(order, np.int32)
