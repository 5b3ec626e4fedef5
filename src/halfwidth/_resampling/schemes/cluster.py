"""Whole clusters drawn with replacement."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import frames, identifiers
from halfwidth._inputs.calls import Data
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.looping import counts_of
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.schemes.base import Plan, Scheme, spread_about_mean, taken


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
class Clustered(Plan):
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
    has_acceleration = True

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Plan:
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

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def has_one_length(self) -> bool:
        return self.cluster_size is not None

    @property
    def renames(self) -> bool:
        return bool(self.id_columns)

    @property
    def watches_ids(self) -> bool:
        return self.id_columns is None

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

    def draw(self, stream: Stream, number: Array, sample: tuple[Table, ...] | None) -> Any:
        return self._weights(self._chosen(stream, number))

    def repeats(self, stream: Stream, number: Array) -> Any:
        """How often each cluster is drawn."""
        return self._counts(self._chosen(stream, number))

    def draw_within(self, stream: Stream, number: Array, inner: Stream) -> Any:
        return self._weights(taken(self._chosen(stream, number), self._chosen(inner, number)))

    def units(self, xp: Namespace, rows: FeatureRows) -> FeatureRows | None:
        groups = self.groups
        if xp is np:
            sums = np.zeros((rows.width, groups.used))
            for part in rows.slices(max(2**17, 4 * sums.size)):
                codes = groups.codes[part].astype(np.intp)
                for total, column in zip(sums, rows.read(part).T, strict=True):
                    total += np.bincount(codes, column, len(total))
            sums = sums.T
        else:
            sums = groups.sums(xp, rows.whole())
        return FeatureRows.of(
            xp.concatenate([sums, groups.sizes[:, None].astype(sums.dtype)], axis=1)
        )

    def unit_count(self) -> Any:
        return self.groups.used

    def most_units(self) -> int:
        return len(self.groups.sizes)

    def unit_of_row(self, xp: Namespace, n: int) -> Any:
        return self.groups.codes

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
