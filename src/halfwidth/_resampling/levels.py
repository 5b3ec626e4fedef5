"""Where the data's own parameter falls among the replicates of a resample (Beran, 1987)."""

import numpy as np

from halfwidth._arrays.types import Array, Namespace

_PLACES = 16


def levels_of(xp: Namespace, inner: Array, parameter: Array, numbers: Array, eps: float) -> Array:
    """The level at which a resample's percentile endpoint would just reach the parameter.

    `inner` has the shape (resamples, inner resamples, components). Undefined values are set
    aside, and ties count half. The level is 0 or 1 if the parameter lies beyond all the rest.
    """
    distance = xp.moveaxis(inner, 1, 2) - parameter[:, None]
    typical = xp.sort(xp.where(xp.isfinite(distance[..., :8]), abs(distance[..., :8]), 0))[..., 4]
    rounding = ((16 if eps < 1e-10 else 2) * eps * (abs(parameter) + 64 * typical))[..., None]
    below, up_to, above = (
        side.sum(axis=-1, dtype=np.int32).astype(inner.dtype)
        for side in (distance < -rounding, distance <= rounding, distance > rounding)
    )
    # A rank stands for a range of levels. Spreading the resamples over it keeps those of a
    # perfect interval uniform, where a bare share would widen it by half a rank.
    within = ((numbers % np.uint32(_PLACES)).astype(inner.dtype)[:, None] + 0.5) / _PLACES
    count = up_to + above
    level = ((below + up_to) / 2 + within) / (count + 1)
    return xp.where(count == 0, xp.nan, xp.where(up_to == 0, 0, xp.where(below == count, 1, level)))
