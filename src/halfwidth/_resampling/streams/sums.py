"""The sums that a stream keeps: of every replicate, and of groups of rows for the acceleration."""

from typing import Any, NamedTuple

import numpy as np

from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.means.tiles import TILE
from halfwidth._resampling.means.uniform_sums import UniformDraws, lane_count
from halfwidth._resampling.means.weighted_sums import (
    cluster_piece,
    poisson_weights,
    row_piece,
    with_counts,
)
from halfwidth._resampling.streams.chunks import Rows
from halfwidth._running.workers import Workers
from halfwidth._statistics.means import Features

_GROUPS = 1024
_GROUPING = Stream(np.uint32(0), np.uint32(0))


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


def sums_of_slab(
    workers: Workers,
    stream: Stream,
    features: Features,
    origin: np.ndarray | None,
    rows: Rows,
    start: int,
    n_resamples: int,
    n_rows: int | None,
) -> Sums | None:
    """The sums of rows numbered from `start`, or None if all are to be omitted."""
    finite = tables.finite_rows(rows.data)
    if not finite.any():
        return None
    data = rows.data if finite.all() else tables.take_rows(rows.data, finite)
    origin = features.origin(np, data) if origin is None else origin
    table = with_counts(np, features.of_rows(np, origin, data))
    if rows.ids is not None:
        ids, cluster = np.unique(rows.ids[finite], return_inverse=True)
        table = _sums_by(cluster, table, len(ids))
        group = _GROUPING.words(ids >> np.uint64(32), ids)[0] % _GROUPS
        piece = cluster_piece(workers, stream, ids, table)
    else:
        if not finite.all():  # Omitted rows keep their numbers, and so the others their weights.
            table, kept = np.zeros((rows.size, table.shape[1])), table
            table[finite] = kept
        group = _row_groups(start, rows.size)
        piece = _row_piece(workers, stream, table, start, n_rows)
    batch = lane_count(workers, len(table), table.shape[1]) * workers.devices
    batches = (
        np.arange(first, first + batch, dtype=np.uint32) for first in range(0, n_resamples, batch)
    )
    replicates = np.concatenate(list(workers.in_order(piece, batches)))[:n_resamples]
    return Sums(origin, replicates, _sums_by(group, table, _GROUPS))


def _row_piece(
    workers: Workers, stream: Stream, table: np.ndarray, start: int, n_rows: int | None
) -> Any:
    if n_rows is None:
        return row_piece(workers, poisson_weights, stream, start, table)
    draws, stop = UniformDraws.of(workers, stream, n_rows, n_rows), start + len(table)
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
