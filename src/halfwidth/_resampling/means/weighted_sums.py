"""Sums under independent random weights, which depend on a row's number or a cluster's id."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.loops import rows_from
from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._random.generator import Stream
from halfwidth._random.variates import exponential, poisson_one
from halfwidth._resampling.looping import step_depth, stored, summed_steps
from halfwidth._resampling.means.sizes import lane_count, slab_rows, weighting_cost
from halfwidth._resampling.means.summer import FeatureRows, placed_pieces
from halfwidth._running.host import Host, host_if_small
from halfwidth._running.runner import Runner

# law(wide, stream, numbers, pair) gives the weights of rows 2 * pair and 2 * pair + 1.
WeightLaw = Callable[[bool, Stream, Array, Array], tuple[Array, Array]]

_ROWS_PER_STREAM = 2**30  # A multiple of every slab, so that none straddles two streams.
_MOST_DEPTH = 2**11


def poisson_weights(wide: bool, stream: Stream, numbers: Array, pair: Array) -> tuple[Array, Array]:
    even, odd = (poisson_one(word) for word in stream.words(numbers, pair))
    both = stored(wide, even | (odd << 16))
    return both & 0xFFFF, both >> 16


def exponential_weights(
    wide: bool, stream: Stream, numbers: Array, pair: Array
) -> tuple[Array, Array]:
    return exponential(stream, numbers, 2 * pair), exponential(stream, numbers, 2 * pair + 1)


def row_weights(law: WeightLaw, stream: Stream, number: Array, length: int) -> Array:
    """One replicate's weights of the first `length` rows."""
    xp = namespace(stream, number)
    pairs = xp.stack(law(True, stream.child(0), number, xp.arange(ceil_div(length, 2))), axis=-1)
    return pairs.reshape(*pairs.shape[:-2], -1)[..., :length].astype(float)


def with_counts(xp: Namespace, features: Array) -> Array:
    """The features and a last column of ones, whose sum is the size of a resample."""
    return xp.concatenate([features, xp.ones((len(features), 1), features.dtype)], axis=1)


def row_piece(
    runner: Runner, law: WeightLaw, stream: Stream, start: int, features: Array
) -> Callable[[Array], Array]:
    """A function from replicate numbers to their sums over the rows from `start` on."""
    odd, width = start % 2, features.shape[1]
    length = _padded_length(runner, odd + len(features), 2 * _MOST_DEPTH, width)
    paired = pad_rows(features, length, before=odd).reshape(-1, 2, width)
    era, row = divmod(start, _ROWS_PER_STREAM)
    shared = runner.place((stream.child(era), paired, row // 2))
    pairs = ceil_div(odd + len(features), 2)
    return lambda numbers: runner.run(_row_sums, (runner.wide, law), numbers, *shared, pairs)


def cluster_piece(
    runner: Runner, stream: Stream, ids: np.ndarray, sums: np.ndarray
) -> Callable[[Array], Array]:
    """Like `row_piece`, for the sums of clusters with uint64 `ids`, under Poisson weights."""
    length = _padded_length(runner, len(ids), _MOST_DEPTH, sums.shape[1])
    padded = pad_rows(ids, length)
    streams = stream.child(padded.astype(np.uint32), (padded >> np.uint64(32)).astype(np.uint32))
    shared = runner.place((streams, pad_rows(sums, length)))
    return lambda numbers: runner.run(_cluster_sums, runner.wide, numbers, *shared, len(ids))


class WeightedSums:
    """A `Summer` for a weight law. With `normalise`, each replicate's weights add up to n."""

    def __init__(
        self, runner: Runner, stream: Stream, rows: FeatureRows, law: WeightLaw, normalise: bool
    ) -> None:
        runner = host_if_small(runner, weighting_cost(rows.n, rows.width))
        self.runner = runner = runner.elastic(rows.n, rows.width)
        self.lanes = lane_count(runner, rows.n, rows.width)
        self._stream, self._law, self._n, self._normalise = stream, law, rows.n, normalise
        self._pieces = placed_pieces(
            runner,
            rows,
            lambda start, part: row_piece(runner, law, stream, start, with_counts(runner.xp, part)),
        )

    def __call__(self, numbers: Array) -> tuple[Array, Array]:
        total = self.runner.xp.asarray(sum(piece(numbers) for piece in self._pieces()))
        if self._normalise:
            total = total * (self._n / total[:, -1:])
        return total[:, :-1], total[:, -1]

    def weights(self, number: Array) -> Array:
        weights = row_weights(self._law, self._stream, number, self._n)
        return weights / weights.mean() if self._normalise else weights


def _padded_length(runner: Runner, rows: int, multiple: int, width: int) -> int:
    if runner.xp is not np or isinstance(runner, Host):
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
