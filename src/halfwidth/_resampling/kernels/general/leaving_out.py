"""Drawings that leave out one unit, or one group of units, at a time."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._inputs.groups import Groups
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.kernels.general.drawings import Drawing, Drawn, SideBySide
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Design

_GROUPING = Stream(*np.zeros(2, np.uint32))  # Fixed: the acceleration is a function of the data.
_MOST_REPLACED_ROWS, _REPLACED_GROUPS = 4096, 1024


@pytree
class LeavingOut(Drawing):
    """Disturbs one sample, and keeps the others, of these `lengths`, whole."""

    sample: int = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def describe(self, number: int) -> str:
        return f"the data without unit, or group of units, {number} (counting from 0)"

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        kept = self._kept(xp, xp.asarray(number).astype(np.int32))
        whole = xp.ones if self.gives == "weights" else xp.arange
        return tuple(kept if i == self.sample else whole(n) for i, n in enumerate(self.lengths))

    def draw_on_host(self, numbers: Array, data: PyTree) -> Sequence[Drawn]:
        drawn = self.draw(np, numbers[:, None], data)
        return SideBySide(tuple(x if x.ndim > 1 else np.tile(x, (len(numbers), 1)) for x in drawn))

    def _kept(self, xp: Namespace, group: Array) -> Array:
        raise NotImplementedError


@pytree
class _RunLeftOut(LeavingOut):
    """Group g is `size` consecutive places of `order`; the last may overlap."""

    order: Array
    size: int = dataclasses.field(metadata=STATIC)

    def _kept(self, xp: Namespace, group: Array) -> Array:
        kept = len(self.order) - self.size
        start = xp.minimum(group * self.size, kept)
        return xp.where(xp.arange(kept) < start, self.order[:kept], self.order[self.size :])


@pytree
class _Unweighted(LeavingOut):
    """The rows whose `group` is g get no weight."""

    group: Array

    @property
    def gives(self) -> str:
        return "weights"

    def _kept(self, xp: Namespace, group: Array) -> Array:
        return (self.group != group).astype(float)


@pytree
class _Replaced(LeavingOut):
    """The rows of group g give their places to one row of their stratum, so no other row moves."""

    group: Array
    substitute: Array

    def _kept(self, xp: Namespace, group: Array) -> Array:
        return xp.where(self.group == group, self.substitute, xp.arange(len(self.group)))


@dataclasses.dataclass(frozen=True)
class Units:
    """A drawing with `count` numbers, of which the first `used` matter, and their strata."""

    drawing: LeavingOut
    count: int
    used: Numeric
    strata: Groups | None = None


def left_out_units(
    xp: Namespace, design: Design, sample: int, lengths: tuple[int, ...], most: int, as_rows: bool
) -> Units:
    """Each unit of a sample, or `most` random groups of them."""
    n = lengths[sample]
    if as_rows and isinstance(design, Clustered) and design.cluster_size:
        size = ceil_div(design.most_units, most)
        members = design.groups.order.reshape(-1, design.cluster_size)
        order = members[_grouped_order(xp, None, len(members), size)].reshape(-1)
        count = ceil_div(len(members), size)
        return Units(_RunLeftOut(sample, lengths, order, size * design.cluster_size), count, count)
    strata = design.strata
    if as_rows and design.gives == "rows":
        size = ceil_div(n, most)
        drawing = _RunLeftOut(sample, lengths, _grouped_order(xp, strata, n, size), size)
        return Units(drawing, ceil_div(n, size), ceil_div(n, size), strata if size == 1 else None)
    unit, units = xp.arange(n) if design.clusters is None else design.clusters.codes, design.units
    if strata is not None and most < (count := design.most_units):
        size = ceil_div(count, most)
        group = (xp.argsort(_grouped_order(xp, strata, count, size)) // size)[unit]
        most = ceil_div(count, size)
        return Units(_Unweighted(sample, lengths, group), most, most)
    group = xp.where(units <= most, unit, uniform_below(_GROUPING.words(0, unit), most))
    used = min(units, most) if xp is np else xp.minimum(units, most)
    return Units(_Unweighted(sample, lengths, group), most, used, strata)


def replaced_units(
    xp: Namespace, strata: Groups, sample: int, lengths: tuple[int, ...]
) -> Units | None:
    """For a statistic that finds the strata by position. None if there is no way under tracing."""
    n = lengths[sample]
    substitute = strata.order[strata.starts][strata.codes]
    if n <= _MOST_REPLACED_ROWS:
        return Units(_Replaced(sample, lengths, np.arange(n), substitute), n, n, strata)
    if xp is not np:
        return None
    size, order = ceil_div(n, _REPLACED_GROUPS), np.random.default_rng(0).permutation(n)
    order = order[np.argsort(strata.codes[order], stable=True)]
    stratum, counts = strata.codes[order], np.asarray(strata.sizes) // size
    within = (np.arange(n) - strata.starts[stratum]) // size
    group = np.empty(n, np.int32)
    group[order] = np.where(
        within < counts[stratum], (counts.cumsum() - counts)[stratum] + within, -1
    )
    if counts.max() < 2:
        return None
    of_group = Groups.of(np.repeat(np.arange(len(counts)), counts))
    total = int(counts.sum())
    return Units(_Replaced(sample, lengths, group, substitute), total, total, of_group)


def _grouped_order(xp: Namespace, strata: Groups | None, n: int, size: int) -> Array:
    """Units in an order whose runs of `size` are random groups, balanced over any strata.

    Groups of neighbouring rows would misjudge the skewness of data that are sorted.
    """
    if size == 1:
        return np.arange(n, dtype=np.int32)
    order = np.random.default_rng(0).permutation(n).astype(np.int32)
    if strata is None:
        return order
    order = xp.asarray(order)[xp.argsort(strata.codes[order], stable=True)]
    return order[np.argsort(np.arange(n) % ceil_div(n, size), kind="stable")]
