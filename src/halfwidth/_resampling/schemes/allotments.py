"""Arrangements of an experiment that allotted whole clusters, or did so within strata."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._inputs.groups import Groups
from halfwidth._random.generator import Stream
from halfwidth._random.subsets import shuffled
from halfwidth._resampling.schemes.arrangements import Arrangements, Partitions, Swaps
from halfwidth._resampling.schemes.design import taken
from halfwidth._resampling.schemes.enumeration import ranked_partition


@pytree
class Allotments(Arrangements):
    """Units change samples within their stratum, where each sample keeps its number of them.

    Units are numbered stratum by stratum, and within one by sample. `draw` gives the sample that
    each unit is in.

    Attributes:
        unit: the rows of the pooled samples, by unit.
        stratum, sample: those of each unit.
        counts: for each stratum, the units of each sample that has some there.
    """

    unit: Groups = dataclasses.field(kw_only=True)
    stratum: Array = dataclasses.field(kw_only=True)
    sample: Array = dataclasses.field(kw_only=True)
    counts: tuple[tuple[int, ...], ...] = dataclasses.field(kw_only=True, metadata=STATIC)

    @classmethod
    def of_samples(
        cls, labels: Sequence[Mapping[str, Array]], lengths: tuple[int, ...]
    ) -> "Allotments":
        """`labels` has each sample's "cluster", its "strata", or both."""
        n, sample = sum(lengths), np.repeat(np.arange(len(lengths)), lengths)
        pooled = {name: np.concatenate([own[name] for own in labels]) for name in labels[0]}
        if len({own["strata"].dtype.kind in "US" for own in labels if "strata" in own}) > 1:
            raise TypeError("strata must be all text or all numbers, not a mixture")
        strata = Groups.of(pooled.get("strata", np.zeros(n, int)))
        cells, _ = Groups.of(sample).within(strata)
        units, of_cells = Groups.of(pooled.get("cluster", np.arange(n))).within(cells)
        first_rows, counts = units.order[units.starts], [[] for _ in range(strata.used)]  # type: ignore[var-annotated]
        for own, size in zip(strata.codes[cells.order[cells.starts]], of_cells.sizes, strict=True):
            counts[own].append(int(size))
        if max(map(len, counts)) < 2:
            raise ValueError("no stratum has rows of two samples, so nothing can be rearranged")
        return cls(
            n,
            n,
            lengths,
            unit=units,
            stratum=strata.codes[first_rows],
            sample=sample[first_rows].astype(np.int32),
            counts=tuple(map(tuple, counts)),
        )

    @property
    def keeps_lengths(self) -> bool:
        return len(self.sample) == self.size

    def listed(self, xp: Namespace, rank: Array) -> tuple[Array, ...]:
        places, start = [], 0
        for counts in self.counts:
            rank, own = xp.divmod(rank, Partitions.over(counts)._count())
            order = xp.concatenate(ranked_partition(xp, own, counts), axis=-1)
            places.append(start + xp.argsort(order, axis=-1))
            start += sum(counts)
        return (xp.asarray(self.sample)[xp.concatenate(places, axis=-1)],)

    def _drawn(self, xp: Namespace, stream: Stream, number: Integers) -> tuple[Array, ...]:
        order = shuffled(stream, number, (len(self.sample),))
        if len(self.counts) > 1:
            order = taken(order, xp.argsort(xp.asarray(self.stratum)[order], axis=-1, stable=True))
        return (xp.asarray(self.sample)[order],)

    def _log_count(self) -> float:
        return sum(Partitions.over(counts)._log_count() for counts in self.counts)

    def _count(self) -> int:
        return math.prod(Partitions.over(counts)._count() for counts in self.counts)


@pytree
class ClusterSwaps(Arrangements):
    """Paired rows change samples a cluster at a time. `codes` has the cluster of each row."""

    codes: Array = dataclasses.field(kw_only=True)
    clusters_used: int = dataclasses.field(kw_only=True, metadata=STATIC)

    @classmethod
    def of_rows(cls, labels: Array, lengths: tuple[int, ...], staying: int) -> "ClusterSwaps":
        n, groups = sum(lengths), Groups.of(labels)
        return cls(n, n, lengths, staying, codes=groups.codes, clusters_used=groups.used)

    @property
    def _of_clusters(self) -> Swaps:
        return Swaps.over((self.clusters_used,) * len(self.lengths))

    @property
    def sorts(self) -> bool:
        return self._of_clusters.sorts

    def listed(self, xp: Namespace, rank: Array) -> tuple[Array, ...]:
        return self._rows(xp, self._of_clusters.listed(xp, rank))

    def _drawn(self, xp: Namespace, stream: Stream, number: Integers) -> tuple[Array, ...]:
        return self._rows(xp, self._of_clusters._drawn(xp, stream, number))

    def _rows(self, xp: Namespace, clusters: tuple[Array, ...]) -> tuple[Array, ...]:
        n = self.lengths[0]
        return tuple(
            own[..., self.codes] // self.clusters_used * n + xp.arange(n) for own in clusters
        )

    def _log_count(self) -> float:
        return self._of_clusters._log_count()

    def _count(self) -> int:
        return self._of_clusters._count()
