"""Whole clusters drawn with replacement."""

from typing import Any

import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Namespace
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.looping import counts_of
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.schemes.base import Plan, Scheme, spread_about_mean, taken


def cluster(labels: Any) -> Scheme:
    """Resample whole clusters, of any sizes. `labels` has a number or text for each row.

    The grouping is done here, once: keep the scheme to use it again.
    """
    return Scheme("cluster", Clustered, groups=Groups.of(labels))


@pytree
class Clustered(Plan):
    groups: Groups

    gives = "weights"
    has_acceleration = True

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Plan:
        groups: Any = scheme.groups
        if isinstance(groups.used, int) and groups.used < 2:
            raise ValueError("labels must name at least 2 clusters, got 1")
        return cls(n, n, groups)

    def draw(self, stream: Stream, number: Any, sample: tuple[Table, ...] | None) -> Any:
        return self._weights(self._chosen(stream, number))

    def repeats(self, stream: Stream, number: Any) -> Any:
        """How often each cluster is drawn."""
        return self._counts(self._chosen(stream, number))

    def draw_within(self, stream: Stream, number: Any, inner: Stream) -> Any:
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

    def variance_of_sum(self, xp: Namespace, terms: Any, weights: Any) -> Any:
        groups = self.groups
        repeats = xp.where(groups.sizes > 0, weights[groups.order[groups.starts]], 0)
        per_row = terms - (weights[:, None] * terms).sum(axis=0) / weights.sum()
        return spread_about_mean(groups.sums(xp, per_row), repeats)

    def _chosen(self, stream: Stream, number: Any) -> Any:
        slots = namespace(stream, number).arange(len(self.groups.sizes))
        return uniform_below(stream.words(number, slots), self.groups.used)

    def _counts(self, chosen: Any) -> Any:
        slots = chosen.shape[-1]
        return counts_of(chosen, slots, namespace(chosen).arange(slots) < self.groups.used)

    def _weights(self, chosen: Any) -> Any:
        return self._counts(chosen).astype(float)[..., self.groups.codes]
