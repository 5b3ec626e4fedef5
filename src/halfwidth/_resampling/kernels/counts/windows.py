"""A sorted column of clustered rows, and the window of its ranks that resamples need."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.groups import Groups
from halfwidth._resampling.steps import counts_of
from halfwidth._statistics.counter import at, totals_before
from halfwidth._statistics.order import OrderStatistic, average, mean_about

_REACH = 4.5  # In standard deviations of the rank that a resample needs.


@pytree
class Window:
    """A run of the sorted rows, and what each cluster has outside it.

    Attributes:
        values, codes: the value and the cluster of each row in the run.
        below: each cluster's rows before the run.
        excess: for a shortfall, each cluster's sum of how far its later rows exceed the run's last.
    """

    values: Array
    codes: Array
    below: Array
    excess: Array | None
    statistic: OrderStatistic = dataclasses.field(metadata=STATIC)
    level: float = dataclasses.field(metadata=STATIC)

    def value(self, xp: Namespace, repeats: Array, total: Array) -> Array:
        """The statistic of a resample of `total` rows; NaN if its ranks fall outside the run."""
        counts = at(xp, repeats, self.codes)
        ends = totals_before(xp, counts)[..., 1:]
        before = (repeats * self.below).sum(axis=-1, dtype=total.dtype)
        ranks, fraction, length = _ranks_needed(xp, self.statistic, self.level, total, self.values)
        ranks = [rank - before for rank in ranks]
        low, high = (at(xp, self.values, self._place(xp, ends, rank)) for rank in ranks)
        if self.excess is None:
            value = _interpolated(xp, low, high, fraction)
        else:
            inside = (counts * xp.maximum(self.values - low[..., None], 0)).sum(axis=-1)
            beyond = (total - before - ends[..., -1]).astype(low.dtype) * (self.values[-1] - low)
            value = low + (inside + beyond + (repeats * self.excess).sum(axis=-1)) / length
        return xp.where((ranks[0] >= 0) & (ranks[1] < ends[..., -1]), value, np.nan)

    def _place(self, xp: Namespace, ends: Array, rank: Array) -> Array:
        return (ends[..., :-1] <= rank[..., None]).sum(axis=-1, dtype=np.int32)


@dataclasses.dataclass(frozen=True)
class SortedColumn:
    """`codes` holds the cluster of each of the sorted `values`."""

    values: Array
    codes: Array
    clusters: Groups

    @classmethod
    def of(cls, xp: Namespace, column: Array, clusters: Groups) -> Self:
        order = xp.argsort(column)
        return cls(column[order], clusters.codes[order], clusters)

    def value(self, statistic: OrderStatistic, level: float) -> Array:
        first, shares = statistic.rank_weights(level, len(self.values))
        return average(self.values[first : first + len(shares)], shares)

    def window(self, xp: Namespace, statistic: OrderStatistic, level: float) -> Window:
        n = len(self.values)
        centre, reach = statistic.rank_weights(level, n)[0], self._reach(xp, level)
        start, stop = max(0, centre - reach), min(n, centre + reach)
        excess = None
        if statistic.averages_a_tail:
            gaps = xp.where(xp.arange(n) < stop, 0, self.values - self.values[stop - 1])
            excess = self._sums(xp, gaps[self._ranks_by_cluster])
        run = (self.values[start:stop], self.codes[start:stop])
        return Window(*run, self._rows_before(xp, start), excess, statistic, level)

    def left_out(self, xp: Namespace, statistic: OrderStatistic, level: float) -> Array:
        """The statistic without each cluster.

        A rank among the other rows moves on by the number of the cluster's rows before it.
        """
        clusters, own, n = self.clusters, self._ranks_by_cluster, len(self.values)
        codes = self.codes[own]
        others_before = own - (xp.arange(n) - clusters.starts[codes])
        total = n - clusters.sizes
        ranks, fraction, length = _ranks_needed(xp, statistic, level, total, self.values)
        places = [r + counts_of(codes, len(total), others_before <= r[codes]) for r in ranks]
        low, high = (self.values[place] for place in places)
        if not statistic.averages_a_tail:
            return _interpolated(xp, low, high, fraction)
        origin = self.values[statistic.rank_weights(level, n)[0]]
        later = xp.cumsum((self.values - origin)[::-1])[::-1][places[0]]
        taken = self._sums(xp, xp.where(own > places[0][codes], self.values[own] - origin, 0))
        rows = (total - ranks[0]).astype(low.dtype)
        return low + (later - taken - rows * (low - origin)) / length

    @functools.cached_property
    def _ranks_by_cluster(self) -> Array:
        return self.codes.argsort(stable=True)

    def _sums(self, xp: Namespace, by_cluster: Array) -> Array:
        return self.clusters.sorted_sums(xp, by_cluster[:, None])[:, 0]

    def _rows_before(self, xp: Namespace, rank: int) -> Array:
        slots = len(self.clusters.sizes)
        counts = counts_of(self.codes[:rank], slots) if rank else xp.zeros(slots)
        return counts.astype(np.int32)

    def _reach(self, xp: Namespace, level: float) -> int:
        """A traced window has a fixed length: that for equal clusters, each with one value."""
        n, sizes = len(self.values), self.clusters.sizes
        if xp is np:
            variance = ((self._rows_before(np, int(level * n)) - level * sizes) ** 2).sum()
        elif len(sizes) == n:  # The labels may be traced, so that nothing is known of the sizes.
            return n
        else:
            variance = level * (1 - level) * n * n / len(sizes)
        return math.ceil(_REACH * math.sqrt(variance) + 8 * n / len(sizes))


def _ranks_needed(
    xp: Namespace, statistic: OrderStatistic, level: float, total: Array, like: Array
) -> tuple[list[Array], Array, Array | int]:
    """The ranks on either side of the start of the statistic's window, the start's fraction, and
    the window's length."""
    start, length = statistic.window(level, total.astype(like.dtype))
    ranks = [xp.minimum(end(start).astype(total.dtype), total - 1) for end in (xp.floor, xp.ceil)]
    return ranks, start - xp.floor(start), length


def _interpolated(xp: Namespace, low: Array, high: Array, fraction: Array) -> Array:
    return mean_about(xp, low, xp.stack([low, high]), xp.stack([1 - fraction, fraction]))
