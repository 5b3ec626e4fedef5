"""What the counting kernels share: their steps, and the contrast of two paired sides."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.influence import LeftOut
from halfwidth._resampling.pairing import Pairing
from halfwidth._resampling.schemes.design import Design
from halfwidth._results.components import Layout
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching
from halfwidth._statistics.difference import Difference

# count(xp, number, design, stream, counted) gives the components of every side, end to end.
Count = Callable[[Namespace, Array, PyTree, Stream, PyTree], Array]

_CACHED_CELLS = 2**16
_CELLS_PER_CALL = 2**24
_MOST_LANES = 1024
_BYTES_PER_CELL = 16
_COST_OF_A_CELL = 4  # In rows summed for a mean.


class Side(NamedTuple):
    """The statistic of one set of arguments. A resample's counts are applied to `counted`."""

    layout: Layout
    value: Array
    counted: PyTree


class Counts(Replicator):
    """A resample is a count for each row or cluster. Its draws are those of any statistic.

    Args:
        contrast: what sets two sides against each other, if there are two.
        cells: about how many numbers one resample touches.
    """

    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        design: Design,
        contrast: Difference | None,
        sides: Sequence[Side],
        count: Count,
        cells: int,
    ) -> None:
        self._stream, self._design, self._sides, self._count = stream, design, sides, count
        layouts = [side.layout for side in sides]
        self._pairing = Pairing(backend.xp, contrast, *layouts) if contrast else None
        value = self._combined([side.value for side in sides])
        self.point = Point.of(self._pairing.layout if self._pairing else layouts[0], value)
        self.backend = backend
        self._prepared = backend = backend.prepare(_COST_OF_A_CELL * cells)
        self._shared = backend.place((design, stream.child(0), [side.counted for side in sides]))
        if backend.wide:
            lanes = self._at_once = _lanes(backend.batch_bytes // _BYTES_PER_CELL, cells)
        else:
            lanes = _lanes(_CELLS_PER_CALL, cells)
            self._at_once = 1 if backend.compiles else _lanes(_CACHED_CELLS, cells)
        self.batching = backend.batching(lanes, long_steps=True)

    @abc.abstractmethod
    def shifts(self, side: int) -> Array:
        """How far each component of one side moves on leaving out each unit."""

    def draw(self, numbers: Array) -> Columns:
        flat, size = self.batching.map(self.counted, numbers), self._sides[0].layout.size
        return {"values": self._combined([flat[:, :size], flat[:, size:]])}

    def counted(self, numbers: Array) -> Array:
        """For a batch, each replicate's components of every side, end to end."""
        return self._prepared.run(_count_each, (self._count, self._at_once), numbers, *self._shared)

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        return self.quick_leave_out()

    def quick_leave_out(self) -> list[LeftOut]:
        return [self._left_out]

    @functools.cached_property
    def _left_out(self) -> LeftOut:
        shifts = self.shifts(0)
        if self._pairing is not None:
            values = [side.value for side in self._sides]
            shifts = self._pairing.shifts(values, [shifts, self.shifts(1)])
        return LeftOut(shifts, self._design.units, self._design.strata)

    def _combined(self, parts: Sequence[Array]) -> Array:
        return parts[0] if self._pairing is None else self._pairing.contrast(parts)


def _lanes(budget: int, cells: int) -> int:
    return max(1, min(_MOST_LANES, budget // bucket(cells)))


def _count_each(static: tuple[Count, int], numbers: Array, *shared: PyTree) -> Array:
    count, at_once = static
    if namespace(numbers, shared) is np:
        return Batching(at_once).map(lambda step: count(np, step[:, None], *shared), numbers)
    return jax.lax.map(
        lambda number: count(jnp, number, *shared),
        numbers,
        batch_size=at_once if at_once > 1 else None,
    )
