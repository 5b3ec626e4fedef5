"""The sums that a stream keeps: of every replicate, and of groups of rows for the acceleration."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.effective_units import equal_clusters_worth
from halfwidth._resampling.influence import LeftOut
from halfwidth._resampling.kernels.means.mean_functions import from_sums
from halfwidth._resampling.kernels.means.sizes import lane_count, uniform_cost, weighting_cost
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._resampling.kernels.means.uniform_sums import UniformDraws
from halfwidth._resampling.kernels.means.weighted_sums import (
    cluster_piece,
    row_piece,
    with_counts,
)
from halfwidth._resampling.schemes.weights import poisson_weights
from halfwidth._resampling.streams.results import Reduced
from halfwidth._resampling.streams.rows import Rows
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching, of_range
from halfwidth._statistics.means import Features

_GROUPS = 1024
_GROUPING = Stream(np.zeros((), np.uint32), np.zeros((), np.uint32))


class Sums(NamedTuple):
    """Sums of features about `origin`, with the number of rows in each as a last column."""

    origin: np.ndarray
    replicates: np.ndarray
    groups: np.ndarray

    def plus(self, other: "Sums", features: Features) -> "Sums":
        def moved(sums: np.ndarray) -> np.ndarray:
            about_ours = features.moved(sums[:, :-1], sums[:, -1], other.origin, self.origin)
            return np.column_stack([about_ours, sums[:, -1]])

        return Sums(
            self.origin,
            self.replicates + moved(other.replicates),
            self.groups + moved(other.groups),
        )

    @property
    def is_filled(self) -> np.ndarray:
        """Which groups have rows."""
        return self.groups[:, -1] > 0

    def reduced(
        self, backend: Backend, features: Features, is_clustered: bool, groups: np.ndarray
    ) -> Reduced:
        """`groups` marks those to leave out in turn."""
        n = round(self.groups[:, -1].sum())
        replicator = _FromSums(backend, features, self, groups) if n >= 2 else None
        if not is_clustered:
            return Reduced(n, n, replicator)
        sizes = self.groups[self.is_filled, -1]  # Few clusters seldom share a group.
        return Reduced(n, len(sizes), replicator, float(equal_clusters_worth(sizes)))


class _FromSums(Replicator):
    def __init__(
        self, backend: Backend, features: Features, sums: Sums, groups: np.ndarray
    ) -> None:
        def values(table: np.ndarray) -> Array:
            return from_sums(np, features, sums.origin, table, table[..., -1])

        totals = sums.groups.sum(axis=0)
        parameter = features.values(np, sums.origin, totals[:-1] / totals[-1], math.inf)
        self.point = Point.of(features.form.layout, values(totals), parameter)
        self.backend, self.batching = backend, Batching(len(sums.replicates))
        self._replicates = values(sums.replicates)
        self._shifts = values(totals - sums.groups[groups]) - self.point.value

    def draw(self, numbers: Array) -> Columns:
        return {"values": self._replicates[numbers]}

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        return [LeftOut(self._shifts, len(self._shifts))]


def sums_of_slab(
    backend: Backend,
    stream: Stream,
    features: Features,
    origin: np.ndarray | None,
    rows: Rows,
    kept: np.ndarray,
    start: int,
    n_resamples: int,
    n_rows: int | None,
    job_rows: int,
) -> Sums:
    """The sums of rows numbered from `start`, of which `rows` holds those that are `kept`.

    `job_rows`, the rows that the whole job is known to have, decide whether it pays to compile.
    """
    origin = np.asarray(features.origin(np, rows.data)) if origin is None else origin
    table = np.asarray(with_counts(np, features.of_rows(np, origin, rows.data)))
    cost = weighting_cost if n_rows is None or rows.ids is not None else uniform_cost
    job_rows = max(job_rows, start + len(kept), n_rows or 0)
    backend = backend.prepare(cost(job_rows, table.shape[1]))
    if rows.ids is not None:
        ids, cluster = np.unique(rows.ids, return_inverse=True)
        table = _sums_by(cluster, table, len(ids))
        group = np.asarray(_GROUPING.words(ids >> np.uint64(32), ids)[0]) % _GROUPS
        piece = cluster_piece(backend, stream, ids, table)
    else:
        if not kept.all():  # Omitted rows keep their numbers, and so the others their weights.
            table, of_kept = np.zeros((len(kept), table.shape[1])), table
            table[kept] = of_kept
        group = _row_groups(start, len(kept))
        piece = _row_piece(backend, stream, table, start, n_rows)
    batching = backend.batching(lane_count(backend, *table.shape))
    replicates = np.asarray(
        of_range(backend.workers, functools.partial(batching.map, piece), batching, n_resamples)
    )
    return Sums(origin, replicates, _sums_by(group, table, _GROUPS))


def _row_piece(
    backend: Backend, stream: Stream, table: np.ndarray, start: int, n_rows: int | None
) -> Callable[[Array], Array]:
    if n_rows is None:
        return row_piece(backend, poisson_weights, stream, start, table)
    draws, stop = UniformDraws.of(backend, stream, n_rows, n_rows), start + len(table)
    if start % TILE or (stop % TILE and stop != n_rows):
        piece = draws.piece(start, table)
        return lambda numbers: piece(numbers)[0]
    # Whole tiles' counts are known, which spares summing the column of ones.
    piece = draws.piece(start, table[:, :-1])
    return lambda numbers: np.column_stack(piece(numbers))


def _row_groups(start: int, count: int) -> np.ndarray:
    """Random groups, fixed by the row's number. The first rows get one each, which is exact."""
    quads = np.arange(start // 4, (start + count + 3) // 4)
    words = np.stack(_GROUPING.words(quads >> 32, quads), axis=1)
    groups = words.astype("<u4").view("<u2").ravel()[start % 4 :][:count] % _GROUPS
    own = np.arange(start, min(start + count, _GROUPS))
    groups[: len(own)] = own
    return groups


def _sums_by(group: np.ndarray, table: np.ndarray, groups: int) -> np.ndarray:
    return np.column_stack([np.bincount(group, column, groups) for column in table.T])
