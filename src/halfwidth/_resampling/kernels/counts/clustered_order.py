"""Quantiles and expected shortfall under clusters, from one sort of each column."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem
from halfwidth._resampling.kernels.counts.base import Counts, Side
from halfwidth._resampling.kernels.counts.windows import SortedColumn, Window
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._results.components import Layout
from halfwidth._running.backend import Backend
from halfwidth._statistics.base import only_table
from halfwidth._statistics.counter import at
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.order import OrderStatistic


class ClusteredRanks(Counts):
    """A resample nearly always needs only a window of ranks. The others go over all of them."""

    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        problem: Problem,
        statistic: OrderStatistic,
        contrast: Difference | None,
    ) -> None:
        xp, (design,) = backend.xp, problem.designs
        assert isinstance(design, Clustered)
        self._clustered, self._statistic = design, statistic
        self._components: list[list[tuple[SortedColumn, float]]] = []
        sides = []
        for data in contrast.sides(problem.data) if contrast else [problem.data]:
            table = tables.as_floats(only_table("a quantile or expected shortfall", data), xp)
            leaves, structure = jax.tree.flatten(table)
            components = []
            for leaf in leaves:
                columns = [
                    SortedColumn.of(xp, x, design.groups) for x in leaf.reshape(len(leaf), -1).T
                ]
                components += [(column, level) for level in statistic.levels for column in columns]
            self._components.append(components)
            layout = Layout(structure, tuple(statistic.shape + leaf.shape[1:] for leaf in leaves))
            value = xp.stack([column.value(statistic, level) for column, level in components])
            windows = [column.window(xp, statistic, level) for column, level in components]
            sides.append(Side(layout, value, windows))
        slots = len(design.groups.sizes)
        cells = slots + sum(slots // 2 + len(w.values) for side in sides for w in side.counted)
        super().__init__(backend, stream, design, contrast, sides, _count_windows, cells)

    def shifts(self, side: int) -> Array:
        xp, components = self.backend.xp, self._components[side]
        values = [column.left_out(xp, self._statistic, level) for column, level in components]
        return xp.stack(values, axis=1) - self._sides[side].value

    def counted(self, numbers: Array) -> Array:
        flat = super().counted(numbers)
        if self.backend.xp is np:
            flat = flat.copy()
            for lane in np.flatnonzero(np.isnan(flat).any(axis=1)):
                flat[lane] = self._over_all_ranks(np, numbers[lane])
            return flat

        def mended(lane: tuple[Array, Array]) -> Array:
            number, found = lane
            missed = in_any_lane(jnp.isnan(found))
            return jax.lax.cond(missed, lambda: self._over_all_ranks(jnp, number), lambda: found)

        return jax.lax.map(mended, (numbers, flat))

    def _over_all_ranks(self, xp: Namespace, number: Array) -> Array:
        repeats = self._clustered.repeats(self._stream.child(0), number)
        values = [
            self._statistic.weighted_mean(xp, level, column.values, at(xp, repeats, column.codes))
            for components in self._components
            for column, level in components
        ]
        return xp.stack(values)


def _count_windows(
    xp: Namespace, number: Array, design: Clustered, stream: Stream, sides: list[list[Window]]
) -> Array:
    repeats = design.repeats(stream, number)
    total = (repeats * design.groups.sizes).sum(axis=-1, dtype=repeats.dtype)
    values = [window.value(xp, repeats, total) for windows in sides for window in windows]
    return xp.stack(values, axis=-1)
