"""Whole clusters drawn with replacement."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import frames, identifiers
from halfwidth._inputs.calls import Data
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.schemes.design import Design, Scheme, Trait, spread_about_mean, taken
from halfwidth._resampling.steps import counts_of


def cluster(labels: object, *, relabel: Hashable = None) -> Scheme:
    """Resample whole clusters, of any sizes. `labels` has a number or text for each row.

    The grouping is done here, once: keep the scheme to use it again.

    Args:
        relabel: for a function that groups by the cluster's id, the name or the place of the
            column that holds it, or True if only one column does. Each copy of a cluster then
            gets an id of its own. False keeps the ids, and silences the warning about them.
    """
    if not isinstance(relabel, Hashable):
        raise TypeError(f"relabel must be a column's name or place, or True, got {relabel!r}")
    return Scheme("cluster", Clustered, (relabel,), Groups.of(labels), frames.index_order(labels))


@pytree
class Clustered(Design):
    """Its rows are the drawn clusters, one after another.

    Attributes:
        cluster_size: the rows of each cluster, if all are known to have as many.
        id_columns: the columns in which each copy of a cluster gets its own id. None if the user
            has not said, and should hear if it matters.
    """

    groups: Groups
    cluster_size: int | None = dataclasses.field(default=None, kw_only=True, metadata=STATIC)
    id_columns: tuple[identifiers.Column, ...] | None = dataclasses.field(
        default=None, kw_only=True, metadata=STATIC
    )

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

    def _chosen(self, stream: Stream, number: Array) -> Any:
        slots = namespace(stream, number).arange(len(self.groups.sizes))
        return uniform_below(stream.words(number, slots), self.groups.used)

    def _counts(self, chosen: Array) -> Any:
        slots = chosen.shape[-1]
        return counts_of(chosen, slots, namespace(chosen).arange(slots) < self.groups.used)

    def _weights(self, chosen: Array) -> Any:
        return self._counts(chosen).astype(float)[..., self.groups.codes]
