"""Functions of means, for which an arrangement is a subset of the rows: no shuffle, no gather."""

import dataclasses
import functools

import jax
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._random import subsets
from halfwidth._random.generator import Stream
from halfwidth._resampling.permutation.arrangements import Arrangements, Partitions, Swaps
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.enumeration import ranked_subset
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import Difference, for_paired_rows
from halfwidth._statistics.means import Features, MeanFunction

_CELLS_IN_NUMPY, _CELLS_IN_CACHE = 2**19, 2**16
_CELLS_PER_CALL = 2**24


def features_for(comparison: Comparison) -> Features | None:
    """The features whose sums give the statistic, if it has them."""
    statistic, kind = comparison.statistic, type(comparison.arrangements)
    if kind is Partitions and isinstance(statistic, Difference):
        statistic, data = statistic.inner, comparison.moving[:1]
    elif kind is Swaps and len(comparison.moving) == 2:
        statistic, data = for_paired_rows(statistic), comparison.data
    else:
        return None
    features = statistic.bind(data) if isinstance(statistic, MeanFunction) else None
    return None if features is None or features.is_dense else features


class SubsetSums(NullPath):
    """Sums one table over a subset of the rows, and another over the rest.

    For independent samples the tables are one, and the subset is the first sample. For paired
    ones the subset is the swapped rows, and the first table has every row swapped.
    """

    def __init__(
        self, runner: Runner, stream: Stream, comparison: Comparison, features: Features
    ) -> None:
        xp, arrangements = runner.xp, comparison.arrangements
        comparison = dataclasses.replace(comparison, data=tables.as_floats(comparison.data, xp))
        self.runner, self._comparison, self._features = runner, comparison, features
        self._splits = isinstance(arrangements, Partitions)
        versions = (
            [comparison.sources(xp)[:1]]
            if self._splits
            else [comparison.swapped(), comparison.data]
        )
        self._origin = features.origin(xp, versions[-1])
        n = tables.row_count(versions[0])
        self._in_numpy = xp is np and runner.is_small(n * (self._splits + 0.1 * features.size))
        # Eight sizes to an octave, so that data of a new length seldom compile.
        step = subsets.ROWS_PER_DRAW
        step = max(step, bucket(n) // 16) if xp is np and not self._in_numpy else step
        room = ceil_div(n, step) * step
        rows = tuple(pad_rows(features.of_rows(xp, self._origin, data), room) for data in versions)
        shared = (stream, rows, np.int32(n), np.int32(arrangements.lengths[0]))
        self._shared = shared if self._in_numpy else runner.place(shared)

        if runner.wide and not self._in_numpy:
            group = self.lanes = min(4096, bucket(1 + runner.batch_bytes // (32 * room), 2) // 2)
        else:
            cells = _CELLS_IN_NUMPY if self._in_numpy else _CELLS_IN_CACHE
            group = min(2048, max(bucket(ceil_div(cells, room), 1), bucket(features.size // 4, 1)))
            self.lanes = group if self._in_numpy else max(group, bucket(_CELLS_PER_CALL // room, 1))
            self.lanes = min(self.lanes, 2048)
        self._static = _Kernel(self._splits, arrangements if arrangements.exact else None, group)
        self.draw, self.compiled = self._draw, not self._in_numpy
        self.layout = features.form.layout
        self.value = self.layout.flatten(xp, comparison.statistic.evaluate(xp, comparison.data))
        self.dtype = rows[0].dtype

    def _draw(self, numbers: Array) -> Array:
        xp, values = self.runner.xp, self._features.values
        if self._in_numpy:
            inside, outside = _of_group(self._static, numbers, *self._shared)
        else:
            inside, outside = self.runner.run(_subset_sums, self._static, numbers, *self._shared)
        first, second = self._comparison.arrangements.lengths
        statistic = self._comparison.statistic
        if not self._splits:
            return values(xp, self._origin, (inside + outside) / first, first)
        assert isinstance(statistic, Difference)
        return statistic.contrast(
            xp,
            values(xp, self._origin, inside / first, first),
            values(xp, self._origin, outside / second, second),
        )


@dataclasses.dataclass(frozen=True)
class _Kernel:
    splits: bool
    listed: Arrangements | None
    group: int


def _subset_sums(static: _Kernel, numbers: Array, *shared: PyTree) -> tuple[Array, Array]:
    group = min(static.group, len(numbers))
    groups = pad_rows(numbers, ceil_div(len(numbers), group) * group).reshape(-1, group)
    sums = jax.lax.map(lambda own: _of_group(static, own, *shared), groups)
    return jax.tree.map(lambda side: side.reshape(groups.size, -1)[: len(numbers)], sums)


def _of_group(
    static: _Kernel,
    numbers: Array,
    stream: Stream,
    rows: tuple[Array, ...],
    n: Integers,
    size: Integers,
) -> tuple[Array, Array]:
    xp, room, column = namespace(numbers, stream), len(rows[0]), numbers[:, None]
    if static.listed is not None:
        inside = _listed(xp, static.listed, column.astype(np.int32))
        rows = tuple(table[: inside.shape[1]] for table in rows)
    elif static.splits:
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
