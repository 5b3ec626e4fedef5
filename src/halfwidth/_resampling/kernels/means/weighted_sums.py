"""Sums under independent random weights, which depend on a row's number or a cluster's id."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.loops import rows_from
from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._random.generator import Stream
from halfwidth._random.variates import poisson_one
from halfwidth._resampling.kernels.means.sizes import lane_count, slab_rows, weighting_cost
from halfwidth._resampling.kernels.means.summer import FeatureRows, placed_pieces
from halfwidth._resampling.schemes.weights import WeightLaw, row_weights
from halfwidth._resampling.steps import step_depth, summed_steps
from halfwidth._running.backend import Backend

_ROWS_PER_STREAM = 2**30  # A multiple of every slab, so that none straddles two streams.
_MOST_DEPTH = 2**11


def with_counts(xp: Namespace, features: Array) -> Array:
    """The features and a last column of ones, whose sum is the size of a resample."""
    return xp.concatenate([features, xp.ones((len(features), 1), features.dtype)], axis=1)


def row_piece(
    backend: Backend, law: WeightLaw, stream: Stream, start: int, features: Array
) -> Callable[[Array], Array]:
    """A function from replicate numbers to their sums over the rows from `start` on."""
    odd, width = start % 2, features.shape[1]
    length = _padded_length(backend, odd + len(features), 2 * _MOST_DEPTH, width)
    paired = pad_rows(features, length, before=odd).reshape(-1, 2, width)
    era, row = divmod(start, _ROWS_PER_STREAM)
    shared = backend.place((stream.child(era), paired, row // 2))
    pairs = ceil_div(odd + len(features), 2)
    return lambda numbers: backend.run(_row_sums, (backend.wide, law), numbers, *shared, pairs)


def cluster_piece(
    backend: Backend, stream: Stream, ids: np.ndarray, sums: np.ndarray
) -> Callable[[Array], Array]:
    """Like `row_piece`, for the sums of clusters with uint64 `ids`, under Poisson weights."""
    length = _padded_length(backend, len(ids), _MOST_DEPTH, sums.shape[1])
    padded = pad_rows(ids, length)
    streams = stream.child(padded.astype(np.uint32), (padded >> np.uint64(32)).astype(np.uint32))
    shared = backend.place((streams, pad_rows(sums, length)))
    return lambda numbers: backend.run(_cluster_sums, backend.wide, numbers, *shared, len(ids))


class WeightedSums:
    """A `Summer` for a weight law. With `normalise`, each replicate's weights add up to n."""

    def __init__(
        self, backend: Backend, stream: Stream, rows: FeatureRows, law: WeightLaw, normalise: bool
    ) -> None:
        self.backend = backend = backend.prepare(weighting_cost(*rows.shape), rows.shape)
        self.lanes = lane_count(backend, rows.n, rows.width)
        self._stream, self._law, self._n, self._normalise = stream, law, rows.n, normalise
        self._pieces = placed_pieces(
            backend,
            rows,
            lambda start, part: row_piece(
                backend, law, stream, start, with_counts(backend.xp, part)
            ),
        )

    def __call__(self, numbers: Array) -> tuple[Array, Array]:
        total = self.backend.xp.asarray(sum(piece(numbers) for piece in self._pieces()))
        if self._normalise:
            total = total * (self._n / total[:, -1:])
        return total[:, :-1], total[:, -1]

    def weights(self, number: Array) -> Array:
        weights = row_weights(self._law, self._stream, number, self._n)
        return weights / weights.mean() if self._normalise else weights


def _padded_length(backend: Backend, rows: int, multiple: int, width: int) -> int:
    if backend.is_traced or not backend.compiles:
        return ceil_div(rows, multiple) * multiple
    return multiple if rows <= multiple else max(slab_rows(width), bucket(rows))


def _depth(wide: bool, numbers: Array) -> int:
    """A power of two, so that steps never overrun a padded table."""
    return min(_MOST_DEPTH, bucket(step_depth(wide, numbers, 1, _MOST_DEPTH), 8))


def _product(weights: Array, features: Array) -> Array:
    weights = weights.astype(features.dtype)
    if namespace(weights) is np:
        return (features.T @ weights).T
    return jnp.einsum("pr,pf->rf", weights, features, precision="highest")


def _row_sums(
    static: tuple[bool, WeightLaw],
    numbers: Array,
    stream: Stream,
    paired: Array,
    first: Integers,
    pairs: Integers,
) -> Array:
    wide, law = static

    def term(pair: Array) -> Array:
        even, odd = law(wide, stream, numbers, first + pair[:, None])
        rows = rows_from(paired, pair[0], len(pair))
        return _product(even, rows[:, 0]) + _product(odd, rows[:, 1])

    return summed_steps(namespace(numbers), term, pairs, _depth(wide, numbers))


def _cluster_sums(
    wide: bool, numbers: Array, streams: Stream, table: Array, count: Integers
) -> Array:
    def term(cluster: Array) -> Array:
        *keys, rows = (rows_from(array, cluster[0], len(cluster)) for array in (*streams, table))
        words = Stream(*(key[:, None] for key in keys)).words(numbers, 0)
        return _product(poisson_one(words[0]), rows)

    return summed_steps(namespace(numbers), term, count, _depth(wide, numbers))
