"""The sample sizes at which a run checks its rule."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Integers

Count = TypeVar("Count", int, jax.Array)

LONGEST_STEP = 2**30
_SHORTEST_STEP = 8
_LONG_RUN = 2**16


@dataclasses.dataclass(frozen=True)
class Looks:
    """`first`, then a grid, then `last`.

    The grid does not depend on the tolerance or on the machine, so a run that is resumed or spread
    over devices stops where a plain one would.

    Attributes:
        per_doubling: a power of two, the number of evenly spaced looks between n and 2n.
        every: a constant step, in place of that.
        crowding: how many times as dense the looks of a long run are.
        unit: the looks are multiples of this, and the grid counts in it.
    """

    first: int
    last: Integers
    per_doubling: int = 8
    every: int | None = None
    crowding: int = 4
    unit: int = 1

    def after(self, n: Count) -> Count:
        """The next look after n draws; n itself if it is at or past the last."""
        if self.unit > 1:
            grid = dataclasses.replace(
                self, first=ceil_div(self.first, self.unit), last=self.last // self.unit, unit=1
            )
            return self.unit * grid.after(n // self.unit)
        if isinstance(n, int):
            return self._after_on_host(n)
        first, last = (jnp.asarray(end, n.dtype) for end in (self.first, self.last))
        one = jnp.ones_like(n)
        scale = one << (8 * n.dtype.itemsize - 1 - jax.lax.clz(n | one))
        share = scale // (self.per_doubling * jnp.where(n >= _LONG_RUN, self.crowding * one, one))
        step = self.every or jnp.clip(share, _SHORTEST_STEP, LONGEST_STEP)
        gap = jnp.minimum(jnp.where(n < first, first - n, step - n % step), LONGEST_STEP)
        return n + jnp.minimum(gap, jnp.maximum(last, n) - n)

    def _after_on_host(self, n: int) -> int:
        scale = 1 << max(n.bit_length() - 1, 0)
        step = scale // (self.per_doubling * (self.crowding if n >= _LONG_RUN else 1))
        step = self.every or min(max(step, _SHORTEST_STEP), LONGEST_STEP)
        gap = self.first - n if n < self.first else step - n % step
        return n + max(0, min(gap, LONGEST_STEP, int(self.last) - n))

    def at_or_after(self, n: Count) -> Count:
        if isinstance(n, int):
            return max(n, self.after(max(n - 1, 0)))
        return jnp.maximum(n, self.after(jnp.maximum(n, 1) - 1))


def fixed_size_looks(size: Integers) -> Looks:
    """For a run of known size, whose few looks serve its history and its progress bar."""
    return Looks(first=512, last=size, per_doubling=1)
