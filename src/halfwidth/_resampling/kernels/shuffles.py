"""Functions of means, for which an arrangement is a subset of the rows: no shuffle, no gather."""

import functools

import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._random import subsets
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Problem, Replicator
from halfwidth._resampling.schemes.arrangements import Arrangements, Partitions
from halfwidth._resampling.schemes.enumeration import ranked_subset
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.means import Features

_CELLS_IN_NUMPY, _CELLS_IN_CACHE = 2**19, 2**16
_CELLS_PER_CALL = 2**24


class SubsetSums(Replicator):
    """Sums one table over a subset of the rows, and another over the rest.

    For independent samples the tables are one, the subset is the first sample, and `contrast` sets
    the two against each other. For paired ones the subset is the swapped rows, and the first table
    has every row swapped.
    """

    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        problem: Problem,
        features: Features,
        contrast: Difference | None,
    ) -> None:
        xp, (design,), data = (
            backend.xp,
            problem.designs,
            tables.as_floats(problem.data, backend.xp),
        )
        assert isinstance(design, Arrangements)
        self.backend, self._features, self._contrast = backend, features, contrast
        versions = [design.sources(xp, data)[:1]] if contrast else [design.swapped(data), data]
        self._origin, self._lengths = features.origin(xp, versions[-1]), design.lengths
        layout, n = features.form.layout, tables.row_count(versions[0])
        self.point = Point.of(layout, layout.flatten(xp, problem.statistic.evaluate(xp, data)))

        self._prepared = backend = backend.prepare(n * (bool(contrast) + 0.1 * features.size))
        step = subsets.ROWS_PER_DRAW
        if backend.compiles and not backend.is_traced:
            step = max(step, bucket(n) // 16)  # Eight sizes to an octave, so that few are compiled.
        room = ceil_div(n, step) * step
        rows = tuple(pad_rows(features.of_rows(xp, self._origin, own), room) for own in versions)
        listed = design if design.exact else None
        self._shared = backend.place(
            (stream, listed, rows, np.int32(n), np.int32(self._lengths[0]))
        )
        if backend.wide:
            group = lanes = min(4096, bucket(1 + backend.batch_bytes // (32 * room), 2) // 2)
        else:
            cells = _CELLS_IN_CACHE if backend.compiles else _CELLS_IN_NUMPY
            group = min(2048, max(bucket(ceil_div(cells, room), 1), bucket(features.size // 4, 1)))
            lanes = min(2048, max(group, bucket(_CELLS_PER_CALL // room, 1)))
        self._static = bool(contrast), group
        self.batching = backend.batching(lanes if backend.compiles else group, long_steps=True)

    def draw(self, numbers: Array) -> Columns:
        return {"values": self.batching.map(self._draw_batch, numbers)}

    def _draw_batch(self, numbers: Array) -> Array:
        xp, (first, second) = self.backend.xp, self._lengths
        values = functools.partial(self._features.values, xp, self._origin)
        inside, outside = self._prepared.run(_subset_sums, self._static, numbers, *self._shared)
        if self._contrast is None:
            return values((inside + outside) / first, first)
        return self._contrast.contrast(
            xp, values(inside / first, first), values(outside / second, second)
        )


def _subset_sums(static: tuple[bool, int], numbers: Array, *shared: PyTree) -> tuple[Array, Array]:
    splits, group = static
    steps = Batching(group, is_traced=has_tracers(numbers, shared))
    return steps.map(lambda own: _of_group(splits, own, *shared), numbers)


def _of_group(
    splits: bool,
    numbers: Array,
    stream: Stream,
    listed: Arrangements | None,
    rows: tuple[Array, ...],
    n: Integers,
    size: Integers,
) -> tuple[Array, Array]:
    xp, room, column = namespace(numbers, stream), len(rows[0]), numbers[:, None]
    if listed is not None:
        inside = _listed(xp, listed, listed.rank_of(xp, column))
        rows = tuple(table[: inside.shape[1]] for table in rows)
    elif splits:
        everyone = subsets.first_rows(xp, n, room)
        inside = subsets.members(subsets.subset(stream, column, everyone, size))
    else:
        inside = subsets.members(subsets.coin_flips(stream, column, room))
    product = xp.matmul if xp is np else functools.partial(xp.matmul, precision="highest")
    inside = inside.astype(rows[0].dtype)
    # Taking the rest from the total would lose a small sum beside a large one.
    return product(inside, rows[0]), product(1 - inside, rows[-1])


def _listed(xp: Namespace, arrangements: Arrangements, rank: Array) -> Array:
    first, second = arrangements.lengths
    if isinstance(arrangements, Partitions):
        return ranked_subset(xp, rank, first + second, first)
    return arrangements.listed(xp, rank)[0] >= first
