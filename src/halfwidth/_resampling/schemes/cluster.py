"""Whole clusters drawn with replacement."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import frames, identifiers
from halfwidth._inputs.calls import Data
from halfwidth._inputs.groups import Groups, checked_labels
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.schemes.design import (
    Design,
    Pending,
    Scheme,
    Trait,
    spread_about_mean,
    taken,
)
from halfwidth._resampling.steps import counts_of

_COINS = 2**18  # A child stream that nothing else takes.
_PLACES = ("codes", "starts", "sizes")


def cluster(labels: object, *, strata: object = None, relabel: Hashable = None) -> Scheme:
    """Resample whole clusters, of any sizes. `labels` is a column, or its name.

    The grouping is done here, once: keep the scheme to use it again.

    Args:
        strata: a column, or its name. Clusters are then drawn within their stratum, with the
            variance of a survey's design even where it has two. Ids may repeat across strata.
        relabel: for a function that groups by the cluster's id, the name or the place of the
            column that holds it, or True if only one column does. Each copy of a cluster then
            gets an id of its own. False keeps the ids, and silences the warning about them.
    """
    if not isinstance(relabel, Hashable):
        raise TypeError(f"relabel must be a column's name or place, or True, got {relabel!r}")
    design = Clustered if strata is None else StratifiedClusters
    if isinstance(labels, str) or isinstance(strata, str):
        build = functools.partial(cluster, relabel=relabel)
        return Scheme(
            "cluster", design, pending=Pending(build, {"labels": labels, "strata": strata})
        )
    groups, of_strata = (Groups.of(labels), None) if strata is None else _nested(labels, strata)
    return Scheme("cluster", design, (relabel,), groups, frames.index_order(labels), of_strata)


def _nested(labels: object, strata: object) -> tuple[Groups, Groups]:
    if has_tracers(labels, strata):
        raise TypeError("with strata, the labels must be known when tracing; close over them")
    names = checked_labels(strata, "strata")
    clusters, outer = Groups.of(labels), Groups.of(names)
    if len(outer.codes) != len(clusters.codes):
        raise ValueError(
            f"strata must have one label for each of the {len(clusters.codes):,} rows, "
            f"got {len(outer.codes):,}"
        )
    clusters, of_strata = clusters.within(outer)
    if lonely := names[outer.order[outer.starts]][of_strata.sizes < 2].tolist():
        others = f", as have {len(lonely) - 1:,} more" if lonely[1:] else ""
        raise ValueError(
            f"the stratum {lonely[0]!r} has only one cluster{others}, so its variance cannot be "
            "estimated; join it to a similar stratum"
        )
    return clusters, of_strata


@pytree
class Clustered(Design):
    """Its rows are the drawn clusters, one after another.

    Attributes:
        cluster_size: the rows of each cluster, if all are known to have as many.
        id_columns: the columns in which each copy of a cluster gets its own id. None if the user
            has not said, and should hear if it matters.
        in_turn: whether means too must draw by `chosen_at`, since other statistics share them.
    """

    groups: Groups
    cluster_size: int | None = dataclasses.field(default=None, kw_only=True, metadata=STATIC)
    id_columns: tuple[identifiers.Column, ...] | None = dataclasses.field(
        default=None, kw_only=True, metadata=STATIC
    )

    in_turn: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)
    gives = "weights"
    traits = Trait.ACCELERATES | Trait.INDEPENDENT | Trait.NESTS | Trait.CLUSTERED

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Design:
        groups, relabel = scheme.groups, scheme.options[0] if scheme.options else None
        assert groups is not None
        if isinstance(groups.used, int) and groups.used < 2:
            raise ValueError("labels must name at least 2 clusters, got 1")
        is_even = not has_tracers(groups) and np.ptp(groups.sizes) == 0
        ids: tuple[identifiers.Column, ...] | None = None if relabel is None else ()
        if relabel is not None and relabel is not False:
            if has_tracers(groups, sample):
                raise ValueError("relabel must see the ids, so it does not take traced data")
            ids = identifiers.chosen(sample, groups.codes, relabel)
        size = int(groups.sizes[0]) if is_even else None
        if scheme.strata is not None:
            return StratifiedClusters(n, n, groups, scheme.strata, id_columns=ids)
        return cls(n, n, groups, cluster_size=size, id_columns=ids)

    @classmethod
    def for_groups(cls, designs: list[Self]) -> list[Self]:
        """Equal clusters are left out in another order, and `map` needs one for all groups."""
        if all(design.cluster_size for design in designs):
            return designs
        return [dataclasses.replace(design, cluster_size=None) for design in designs]

    @property
    def clusters(self) -> Groups:
        return self.groups

    def draw_as(self, form: str, stream: Stream, number: Array, inner: Stream | None = None) -> Any:
        chosen = self._chosen(stream, number)
        if inner is not None:
            chosen = taken(chosen, self._chosen(inner, number))
        if form == "weights":
            return self._weights(chosen)
        if self.cluster_size is None:
            return self.rows_of(chosen) if chosen.ndim == 1 else list(map(self.rows_of, chosen))
        members = namespace(chosen).asarray(self.groups.order).reshape(-1, self.cluster_size)
        return members[chosen].reshape(*chosen.shape[:-1], -1)

    def rows_of(self, chosen: Array) -> Array:
        """On the host, the rows of these clusters."""
        sizes = self.groups.sizes[chosen]
        ends = np.cumsum(sizes)
        offsets = np.repeat(self.groups.starts[chosen] - (ends - sizes), sizes)
        return self.groups.order[offsets + np.arange(len(offsets))]

    def id_rows(self, rows: Array) -> Array:
        """For each row of a resample, a row of the data whose id its copy of a cluster gets."""
        xp, groups = namespace(rows, self), self.groups
        order, starts, codes = map(xp.asarray, (groups.order, groups.starts, groups.codes))
        copy = xp.cumsum(rows == order[starts[codes[rows]]]) - 1
        if xp is np:
            starts = starts[groups.sizes > 0]
        return order[starts[copy % len(starts)]]

    def renamed(self, sample: Data, resample: Data, rows: Array) -> Data:
        sources = self.id_rows(rows)
        for column in self.id_columns or ():
            resample = identifiers.replaced(resample, column, sample, sources)
        return resample

    def draw(self, stream: Stream, number: Array) -> Any:
        return self._weights(self._chosen(stream, number))

    def repeats(self, stream: Stream, number: Array) -> Any:
        """How often each cluster is drawn."""
        return self._counts(self._chosen(stream, number))

    def variance_of_sum(self, xp: Namespace, terms: Array, weights: Array) -> Any:
        groups = self.groups
        repeats = xp.where(groups.sizes > 0, weights[groups.order[groups.starts]], 0)
        per_row = terms - (weights[:, None] * terms).sum(axis=0) / weights.sum()
        return spread_about_mean(groups.sums(xp, per_row), repeats)

    def chosen_at(self, stream: Stream, number: Array, slots: Array) -> Any:
        """The cluster that a resample has in each of these slots."""
        return uniform_below(stream.words(number, slots), self.groups.used)

    def _chosen(self, stream: Stream, number: Array) -> Any:
        slots = namespace(stream, number).arange(len(self.groups.sizes))
        return self.chosen_at(stream, number, slots)

    def _counts(self, chosen: Array) -> Any:
        slots = chosen.shape[-1]
        return counts_of(chosen, slots, namespace(chosen).arange(slots) < self.groups.used)

    def _weights(self, chosen: Array) -> Any:
        return self._counts(chosen).astype(float)[..., self.groups.codes]


@pytree
class StratifiedClusters(Clustered):
    """Each stratum draws its k clusters from its own, which are numbered one after another.

    Independent draws would give (k - 1) / k of the design's variance. So with probability
    k / (2 (k - 1)) the second draw repeats the first, which adds just what is missing. For k = 2
    that is Rao and Wu's rescaling. Unlike theirs, the counts stay whole, so any function works.
    """

    of_strata: Groups
    traits = Trait.ACCELERATES | Trait.CLUSTERED

    @property
    def strata(self) -> Groups:
        return self.of_strata

    def chosen_at(self, stream: Stream, number: Array, slots: Array) -> Any:
        xp = namespace(stream, number, slots, self)
        codes, starts, sizes = (xp.asarray(getattr(self.strata, x)) for x in _PLACES)
        start, size = starts[codes[slots]], sizes[codes[slots]]
        coin = uniform_below(stream.child(_COINS).words(number, slots), 2 * (size - 1))
        source = xp.where((slots == start + 1) & (coin < size), start, slots)
        return start + uniform_below(stream.words(number, source), size)
