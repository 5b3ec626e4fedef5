"""Sums under independent random weights, which depend on a row's number or a cluster's id."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Namespace
from halfwidth._random.generator import Stream
from halfwidth._random.variates import exponential, poisson_one
from halfwidth._resampling.looping import step_depth, stored, summed_steps
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.means.uniform_sums import lane_count, placed_pieces, slab_rows
from halfwidth._running.runner import Runner

# law(wide, stream, numbers, pair) gives the weights of rows 2 * pair and 2 * pair + 1.
WeightLaw = Callable[[bool, Stream, Any, Any], tuple[Any, Any]]

_ROWS_PER_STREAM = 2**30  # A multiple of every slab, so that none straddles two streams.
_MOST_DEPTH = 2**11


def poisson_weights(wide: bool, stream: Stream, numbers: Any, pair: Any) -> tuple[Any, Any]:
    even, odd = (poisson_one(word) for word in stream.words(numbers, pair))
    both = stored(wide, even | (odd << 16))
    return both & 0xFFFF, both >> 16


def exponential_weights(wide: bool, stream: Stream, numbers: Any, pair: Any) -> tuple[Any, Any]:
    return exponential(stream, numbers, 2 * pair), exponential(stream, numbers, 2 * pair + 1)


def row_weights(law: WeightLaw, stream: Stream, number: Any, length: int) -> jax.Array:
    """One replicate's weights of the first `length` rows."""
    xp = namespace(stream, number)
    pairs = xp.stack(law(True, stream.child(0), number, xp.arange(ceil_div(length, 2))), axis=-1)
    return pairs.reshape(*pairs.shape[:-2], -1)[..., :length].astype(float)


def with_counts(xp: Namespace, features: Any) -> Any:
    """The features and a last column of ones, whose sum is the size of a resample."""
    return xp.concatenate([features, xp.ones((len(features), 1), features.dtype)], axis=1)


def row_piece(
    runner: Runner, law: WeightLaw, stream: Stream, start: int, features: Any
) -> Callable[[Any], Any]:
    """A function from replicate numbers to their sums over the rows from `start` on."""
    xp, odd = runner.xp, start % 2
    table = xp.pad(features, [(odd, 0), (0, 0)])
    pairs = ceil_div(len(table), 2)
    table = _padded(runner, table, 2 * _MOST_DEPTH, slab_rows(features.shape[1]))
    era, row = divmod(start, _ROWS_PER_STREAM)
    shared = runner.place((stream.child(era), table, row // 2))
    return lambda numbers: runner.run(_row_sums, (runner.wide, law), numbers, *shared, pairs)


def cluster_piece(runner: Runner, stream: Stream, ids: Any, sums: Any) -> Callable[[Any], Any]:
    """Like `row_piece`, for the sums of clusters with uint64 `ids`, under Poisson weights."""
    most = slab_rows(sums.shape[1])
    padded = _padded(runner, ids, _MOST_DEPTH, most)
    streams = stream.child(padded.astype(np.uint32), (padded >> np.uint64(32)).astype(np.uint32))
    shared = runner.place((streams, _padded(runner, sums, _MOST_DEPTH, most)))
    return lambda numbers: runner.run(_cluster_sums, runner.wide, numbers, *shared, len(ids))


class WeightedSums:
    """A `Summer` for a weight law. With `normalise`, each replicate's weights add up to n."""

    def __init__(
        self, runner: Runner, stream: Stream, rows: FeatureRows, law: WeightLaw, normalise: bool
    ) -> None:
        self.lanes = lane_count(runner, rows.n, rows.width)
        self._stream, self._law, self._n, self._normalise = stream, law, rows.n, normalise
        self._pieces = placed_pieces(
            runner,
            rows,
            lambda start, part: row_piece(runner, law, stream, start, with_counts(runner.xp, part)),
        )

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        total: Any = sum(piece(numbers) for piece in self._pieces())
        if self._normalise:
            total = total * (self._n / total[:, -1:])
        return total[:, :-1], total[:, -1]

    def weights(self, number: Any) -> Any:
        weights = row_weights(self._law, self._stream, number, self._n)
        return weights / weights.mean() if self._normalise else weights


def _padded(runner: Runner, table: Any, multiple: int, most: int) -> Any:
    if runner.xp is not np:
        return pad_rows(table, ceil_div(len(table), multiple) * multiple)
    return pad_rows(table, multiple if len(table) <= multiple else max(most, bucket(len(table))))


def _depth(wide: bool, lanes: int) -> int:
    """A power of two, so that steps never overrun a padded table."""
    return bucket(step_depth(wide, lanes, 1, _MOST_DEPTH), 32)


def _product(weights: Any, features: Any) -> jax.Array:
    return jnp.einsum("pr,pf->rf", weights.astype(features.dtype), features, precision="highest")


def _row_sums(
    static: tuple[bool, WeightLaw], numbers: Any, stream: Stream, table: Any, first: Any, pairs: Any
) -> jax.Array:
    wide, law = static
    depth = _depth(wide, len(numbers))
    paired = table.reshape(-1, 2, table.shape[1])

    def term(pair: Any) -> jax.Array:
        even, odd = law(wide, stream, numbers, first + pair[:, None])
        rows = jax.lax.dynamic_slice_in_dim(paired, pair[0], depth)
        return _product(even, rows[:, 0]) + _product(odd, rows[:, 1])

    return summed_steps(term, pairs, depth)


def _cluster_sums(wide: bool, numbers: Any, streams: Stream, table: Any, count: Any) -> jax.Array:
    depth = _depth(wide, len(numbers))

    def term(cluster: Any) -> jax.Array:
        *keys, rows = (
            jax.lax.dynamic_slice_in_dim(x, cluster[0], depth) for x in (*streams, table)
        )
        words = Stream(*(key[:, None] for key in keys)).words(numbers, 0)
        return _product(poisson_one(words[0]), rows)

    return summed_steps(term, count, depth)
