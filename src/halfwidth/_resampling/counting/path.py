"""What the counting paths share: the loop over resamples, and the contrast of two paired sides."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.difference import Pairing
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask
from halfwidth._results.components import Layout
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import Difference

# count(xp, number, plan, stream, counted) gives the components of every side, end to end.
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


def sides_of(task: ResamplingTask) -> Sequence[tuple[Table, ...]]:
    statistic = task.statistic
    return statistic.sides(task.data) if isinstance(statistic, Difference) else [task.data]


class CountingPath(Path):
    """`cells` is about how many numbers one resample touches. The draws are the general path's."""

    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        task: ResamplingTask,
        sides: Sequence[Side],
        count: Count,
        cells: int,
    ) -> None:
        self.runner, self._task, self._sides, self._count = runner, task, sides, count
        self._stream, self._pairing, self.layout = stream, None, sides[0].layout
        if isinstance(task.statistic, Difference):
            self._pairing = Pairing(runner.xp, task.statistic, sides[0].layout, sides[1].layout)
            self.layout = self._pairing.layout
        self.value = self.parameter = self._combined([side.value for side in sides])
        self._compiles = not runner.is_small(_COST_OF_A_CELL * cells)
        shared = (task.plans[0], stream.child(0), [side.counted for side in sides])
        self._shared = runner.place(shared) if self._compiles else shared
        if self._compiles and runner.wide:
            self.lanes = self._at_once = _lanes(runner.batch_bytes // _BYTES_PER_CELL, cells)
        else:
            self.lanes, self._at_once = _lanes(_CELLS_PER_CALL, cells), _lanes(_CACHED_CELLS, cells)

    @abc.abstractmethod
    def shifts(self, side: int) -> Array:
        """How far each component of one side moves on leaving out each unit."""

    def draw(self, numbers: Array) -> Array:
        flat, size = self.counted(numbers), self._sides[0].layout.size
        return self._combined([flat[:, :size], flat[:, size:]])

    def counted(self, numbers: Array) -> Array:
        """Each replicate's components of every side, end to end."""
        if self._compiles:
            static = (self._count, self._at_once if self.runner.wide else 1)
            return self.runner.run(_count_each, static, numbers, *self._shared)
        steps = (numbers[i : i + self._at_once] for i in range(0, len(numbers), self._at_once))
        return np.concatenate([self._count(np, step[:, None], *self._shared) for step in steps])

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        return [self._left_out]

    def brief_left_out(self) -> list[LeftOut]:
        return [self._left_out]

    def influence_sums(self) -> Array:
        xp = self.runner.xp
        return InfluenceSums.of(xp, self._left_out.influence(xp)).stacked()

    @functools.cached_property
    def _left_out(self) -> LeftOut:
        plan, shifts = self._task.plans[0], self.shifts(0)
        if self._pairing is not None:
            values = [side.value for side in self._sides]
            shifts = self._pairing.shifts(values, [shifts, self.shifts(1)])
        return LeftOut(shifts, plan.unit_count(), plan.strata())

    def _combined(self, parts: Sequence[Array]) -> Array:
        return parts[0] if self._pairing is None else self._pairing.contrast(parts)


def _lanes(budget: int, cells: int) -> int:
    return max(1, min(_MOST_LANES, budget // bucket(cells)))


def _count_each(static: tuple[Count, int], numbers: Array, *shared: PyTree) -> jax.Array:
    count, at_once = static
    return jax.lax.map(
        lambda number: count(jnp, number, *shared),
        numbers,
        batch_size=at_once if at_once > 1 else None,
    )
