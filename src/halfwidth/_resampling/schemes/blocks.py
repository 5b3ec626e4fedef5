"""Runs of consecutive rows, for a stationary series."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._formulas.block_length import optimal_block_length
from halfwidth._inputs import checks, tables
from halfwidth._inputs.groups import running_sums
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._random.variates import exponential
from halfwidth._resampling.looping import counts_of, rows_at, step_depth, stored
from halfwidth._resampling.means.summer import FeatureRows, Runner, Summer
from halfwidth._resampling.means.uniform_sums import gather_lanes
from halfwidth._resampling.schemes.base import Plan, Scheme, pytree
from halfwidth._statistics.base import as_matrix

_NARROW_CELLS = 2**10


def moving_block(length: int | None = None) -> Scheme:
    """Blocks of `length` rows that lie inside the series (Künsch, 1989).

    With no length, it is chosen from the data as for `circular_block`.
    """
    return Scheme("moving_block", MovingBlocks, (_whole_length(length),))


def circular_block(length: int | None = None) -> Scheme:
    """Blocks of `length` rows that may wrap around the end (Politis and Romano, 1992).

    With no length, it is the longest that Politis and White's rule gives any column, rounded up.
    """
    return Scheme("circular_block", CircularBlocks, (_whole_length(length),))


def stationary(length: float | None = None) -> Scheme:
    """Wrapping blocks of geometric length with mean `length` (Politis and Romano, 1994).

    With no length, it is the longest that Politis and White's rule gives any column.
    """
    if length is not None:
        length = checks.number("length", length, "a number of at least 1")
        if not length >= 1:
            raise ValueError(f"length must be a number of at least 1, got {length!r}")
    return Scheme("stationary", GeometricBlocks, (length,))


def _whole_length(length: int | None) -> int | None:
    return None if length is None else checks.count("length", length)


@pytree
class CircularBlocks(Plan):
    """A resample is its blocks end to end, cut off at n rows."""

    length: Any

    independent_units = False
    geometric: ClassVar[bool] = False

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Plan:
        (length,) = scheme.options
        if length is None:
            xp = namespace(sample)
            series = as_matrix(xp, tables.as_floats(sample, xp))
            series = series if xp is np else jax.lax.stop_gradient(series)
            length = optimal_block_length(xp, series, cls.geometric).max()
            length = length if cls.geometric else xp.ceil(length).astype(np.int32)
            length = length.item() if xp is np else length
        elif length > n:
            raise ValueError(f"length must be at most the number of rows, {n:,}, got {length:,}")
        return cls(n, n, length)

    def start(self, stream: Stream, number: Any, block: Any) -> Any:
        return uniform_below(stream.words(number, 2 * block), self.n)

    def span(self, stream: Stream, number: Any, block: Any) -> Any:
        shape = jnp.broadcast_shapes(jnp.shape(number), block.shape)
        return jnp.full(shape, self.length, jnp.int32)

    def placed(self, stream: Stream, number: Any) -> tuple[Any, Any]:
        """For each row of a resample, its block and its place in that block."""
        return jnp.divmod(jnp.arange(self.size), self.length)

    def draw(self, stream: Stream, number: Any, sample: tuple[Table, ...] | None) -> Any:
        block, place = self.placed(stream, number)
        return _wrapped(self.start(stream, number, block) + place, self.n)

    def summer(self, runner: Runner, stream: Stream, units: FeatureRows) -> Summer:
        return _BlockSums(runner, stream, self, units)


@pytree
class MovingBlocks(CircularBlocks):
    def start(self, stream: Stream, number: Any, block: Any) -> Any:
        return uniform_below(stream.words(number, 2 * block), self.n - self.length + 1)


@pytree
class GeometricBlocks(CircularBlocks):
    geometric = True

    def span(self, stream: Stream, number: Any, block: Any) -> Any:
        scale = -1 / jnp.log1p(-1 / jnp.asarray(self.length, float))
        extra = jnp.minimum(exponential(stream, number, 2 * block + 1) * scale, self.n - 1)
        return 1 + extra.astype(jnp.int32)

    def placed(self, stream: Stream, number: Any) -> tuple[Any, Any]:
        row = jnp.arange(self.size, dtype=jnp.int32)
        ends = _capped_running_sum(self.span(stream, number, row), self.size)
        begins_block = counts_of(ends, self.size + 1)[:-1] > 0
        return jnp.cumsum(begins_block), row - jax.lax.cummax(jnp.where(begins_block, row, 0))


class _BlockSums:
    """A block's sum is the difference of two running sums, so a resample costs its blocks."""

    def __init__(
        self, runner: Runner, stream: Stream, plan: CircularBlocks, rows: FeatureRows
    ) -> None:
        self.lanes = gather_lanes(runner, rows.n // 8, rows.width)
        self._runner, self._stream, self._plan, self._n = runner, stream, plan, rows.n
        self._mean, running = running_sums(runner.xp, rows.whole())
        largest = abs(running).max(axis=0) * rows.n**0.5 + rows.n * abs(self._mean)
        self._noise = 16 * np.finfo(np.float64).eps * largest
        if runner.xp is np:
            running, plan = pad_rows(running, bucket(rows.n + 1)), plan.padded()
        self._shared = runner.place((stream, running, plan))

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        runner = self._runner
        sums = runner.run(_block_sums, runner.wide, numbers, *self._shared) + self._n * self._mean
        return runner.xp.where(abs(sums) < self._noise, 0, sums), self._n  # Zeros stay zeros.

    def weights(self, number: Any) -> Any:
        return counts_of(self._plan.draw(self._stream, number, None), self._n)


def _block_sums(
    wide: bool, numbers: Any, stream: Stream, running: Any, plan: CircularBlocks
) -> Any:
    in_cache = min(8, _NARROW_CELLS // (len(numbers) * running.shape[1]))
    depth = step_depth(wide, len(numbers), running.shape[1], plan.size if wide else in_cache)
    n = jnp.int32(plan.n)

    def add_blocks(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        first, filled, sums = state
        block = first + jnp.arange(depth, dtype=jnp.int32)[:, None]
        spans = stored(wide, plan.span(stream, numbers, block))
        ends = jnp.minimum(filled + _capped_running_sum(spans, n), n)
        spans = ends - jnp.concatenate([filled[None], ends[:-1]])
        start = stored(wide, plan.start(stream, numbers, block))
        # The running sums are about the mean, so they are back at zero where a block wraps.
        gains = rows_at(running, _wrapped(start + spans, n)) - rows_at(running, start)
        return first + depth, ends[-1], sums + (gains.sum(axis=0) if wide else sum(gains))

    empty = jnp.zeros((len(numbers), running.shape[1]), running.dtype)
    start = (jnp.int32(0), jnp.zeros(len(numbers), jnp.int32), empty)
    return jax.lax.while_loop(lambda state: (state[1] < n).any(), add_blocks, start)[2]


def _wrapped(row: Any, n: Any) -> Any:
    return jnp.where(row >= n, row - n, row)


def _capped_running_sum(spans: Any, cap: Any) -> Any:
    """Running sums along axis 0 that stop at `cap`, and so cannot overflow."""
    return jax.lax.associative_scan(lambda a, b: jnp.minimum(a + b, cap), spans)
