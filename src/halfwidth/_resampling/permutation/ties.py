"""How far apart two values of a statistic may be that would be equal in exact arithmetic."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs import samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._resampling.permutation.tails import FIRST_LOOK

_NUDGES = 3
_NUDGE_IN_SPREADS = 0.01


class Rounding:
    """The error of a sum of the data is about `_eps * _growth` times the sum's null spread.

    `on` gives the flat statistic, of type `dtype`, on other data; or None if it cannot.
    """

    def __init__(
        self, xp: Namespace, data: Data, dtype: np.dtype, on: Callable[[Data], Array | None]
    ) -> None:
        self._xp, self._data, self._on = xp, data, on
        arrays = list(filter(samples.is_numeric, tables.arrays_of(samples.as_arrays(data))))
        types = [dtype, *(array.dtype for array in arrays)]
        narrow = any(jnp.issubdtype(t, np.floating) and t.itemsize < 8 for t in types)
        self._eps = float(np.finfo(np.float32 if narrow else np.float64).eps)
        self._growth = xp.stack([xp.ones(()), *(_growth(xp, array) for array in arrays)]).max()
        self._root_rows = math.sqrt(max(map(tables.row_count, data)))
        # Under tracing it is found now, outside the loop that judges the replicates.
        self._reach = None if xp is np else self._found_reach()

    def with_ties(self, value: Array, replicates: Array, exact: bool) -> Array:
        """The replicates, with those within rounding of the value made equal to it."""
        xp = self._xp
        distance = xp.abs(replicates - value)
        some = distance[:: max(1, len(distance) // FIRST_LOOK) if exact else 1][:FIRST_LOOK]
        spread = xp.sort(xp.where(xp.isfinite(some), some, 0), axis=0)[9 * len(some) // 10]
        own = (100 if self._eps < 1e-10 else 4) * self._eps * xp.abs(value)
        of_sums = xp.minimum(8 * self._eps * self._growth, 1e-3) * spread
        if self._reach is None and ((distance > own) & (distance <= own + of_sums)).any():
            self._reach = self._found_reach()
        if self._reach is not None:
            of_sums = xp.minimum(of_sums, self._reach)
        tied = xp.isfinite(value) & (distance <= own + of_sums)
        if exact:
            tied |= xp.arange(len(replicates))[:, None] == 0
        return xp.where(tied, value, replicates)

    def _found_reach(self) -> Numeric:
        """The most that rounding the data can move the value, or infinity if that is not known.

        The null spread overstates it where the value is in the short tail, as a small ratio is.
        """
        xp = self._xp
        if (value := self._on(self._data)) is None:
            return np.inf
        share = _NUDGE_IN_SPREADS * xp.minimum(self._root_rows / self._growth, 1)

        def change(number: Numeric) -> Array:
            found = self._on(_nudged(xp, self._data, share, number))
            return xp.abs((value if found is None else found) - value)

        numbers = np.arange(_NUDGES)
        changes = np.stack([*map(change, numbers)]) if xp is np else jax.lax.map(change, numbers)
        reach = changes.max(axis=0) / share * 128 * self._eps * self._root_rows
        return xp.where(reach > 0, reach, np.inf)


def _nudged(xp: Namespace, data: Data, share: Numeric, number: Numeric) -> Data:
    """With each float moved by up to that share of itself, in an irregular pattern."""
    phases = itertools.count()

    def moved(array: Array) -> Array:
        if not samples.is_numeric(array) or samples.is_whole(array):
            return array
        angles = xp.arange(array.size, dtype=float) * (1 + 0.618 * number) + 2.4 * next(phases)
        return (array * (1 + share * xp.cos(angles).reshape(array.shape))).astype(array.dtype)

    if not samples.has_frames(data):
        return tables.map_arrays(moved, data)
    return samples.like(data, tables.map_arrays(moved, samples.as_arrays(data)))


def _growth(xp: Namespace, array: Array) -> Array:
    """Large for many rows, and for a column that lies far from zero compared with its spread."""
    first = xp.asarray(array[:4096]).astype(float)
    finite = xp.where(xp.isfinite(first), first, 0)
    size = abs(finite).max(axis=0, keepdims=True)
    spread = (finite / xp.where(size > 0, size, 1)).std(axis=0)
    return math.sqrt(len(array)) / xp.where(spread > 0, spread, 1).min()
