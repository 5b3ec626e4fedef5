"""Runs of consecutive rows, for a stationary series."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.block_length import optimal_block_length
from halfwidth._inputs import checks, samples, tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._random.variates import exponential
from halfwidth._resampling.schemes.design import Design, Scheme, taken
from halfwidth._resampling.steps import counts_of
from halfwidth._statistics.base import as_matrix


def moving_block(length: int | None = None) -> Scheme:
    """Blocks of `length` rows that lie inside the series (Künsch, 1989).

    With no length, it is chosen from the data as for `circular_block`.
    """
    return Scheme("moving_block", MovingBlocks, (_whole_length(length),))


def circular_block(length: int | None = None) -> Scheme:
    """Blocks of `length` rows that may wrap around the end (Politis and Romano, 1992).

    With no length, Politis and White's rule chooses it from the statistic's influence values.
    """
    return Scheme("circular_block", CircularBlocks, (_whole_length(length),))


def stationary(length: float | None = None) -> Scheme:
    """Wrapping blocks of geometric length with mean `length` (Politis and Romano, 1994).

    With no length, it is chosen from the data as for `circular_block`.
    """
    if length is not None:
        length = checks.number("length", length, "a number of at least 1")
        if not length >= 1:
            raise ValueError(f"length must be a number of at least 1, got {length!r}")
    return Scheme("stationary", GeometricBlocks, (length,))


def _whole_length(length: int | None) -> int | None:
    return None if length is None else checks.count("length", length)


@pytree
class CircularBlocks(Design):
    """A resample is its blocks end to end, cut off at n rows."""

    length: Any
    # If so, `length` suits the data's columns, until the statistic's influence gives a better one.
    is_automatic: bool = dataclasses.field(default=False, metadata=STATIC)

    geometric: ClassVar[bool] = False

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Design:
        (length,) = scheme.options
        if length is None:
            xp = namespace(sample)
            columns = tables.arrays_of(samples.as_arrays(sample))
            numbers = tuple(filter(samples.is_numeric, columns))
            if not numbers:
                raise ValueError("length must be given, since the data have no column of numbers")
            series = as_matrix(xp, tables.as_floats(numbers, xp))
            series = series if xp is np else jax.lax.stop_gradient(series)
            length = cls.length_for(xp, series, every_lag=False)
            return cls(n, n, length.item() if xp is np else length, True)
        if length > n:
            raise ValueError(f"length must be at most the number of rows, {n:,}, got {length:,}")
        return cls(n, n, length)

    @classmethod
    def length_for(cls, xp: Namespace, series: Array, every_lag: bool = True) -> Any:
        """The longest that any column of the series calls for."""
        length = optimal_block_length(xp, series, cls.geometric, every_lag).max()
        return length if cls.geometric else xp.ceil(length).astype(np.int32)

    @classmethod
    def fewest_rows(cls, scheme: Scheme) -> int:
        return max(2, math.ceil(scheme.options[0] or 0))

    def padded(self) -> Self:
        """A design of a common size, so that series of many lengths share a compiled kernel."""
        return dataclasses.replace(self, size=bucket(self.size), is_automatic=False)

    def start(self, stream: Stream, number: Array, block: Array) -> Any:
        return uniform_below(stream.words(number, 2 * block), self.n)

    def span(self, stream: Stream, number: Array, block: Array) -> Any:
        shape = jnp.broadcast_shapes(jnp.shape(number), block.shape)
        return jnp.full(shape, self.length, jnp.int32)

    def placed(self, stream: Stream, number: Array) -> tuple[Any, Any]:
        """For each row of a resample, its block and its place in that block."""
        xp = namespace(stream, number, self)
        return xp.divmod(xp.arange(self.size), self.length)

    def draw(self, stream: Stream, number: Array) -> Any:
        block, place = self.placed(stream, number)
        if not isinstance(block, np.ndarray):
            return wrapped(self.start(stream, number, block) + place, self.n)
        starts = self.start(stream, number, np.arange(block.max() + 1))
        return wrapped(taken(starts, block) + place, self.n)


@pytree
class MovingBlocks(CircularBlocks):
    def start(self, stream: Stream, number: Array, block: Array) -> Any:
        return uniform_below(stream.words(number, 2 * block), self.n - self.length + 1)


@pytree
class GeometricBlocks(CircularBlocks):
    geometric = True

    def span(self, stream: Stream, number: Array, block: Array) -> Any:
        xp = namespace(stream, number, block, self)
        scale = -1 / xp.log1p(-1 / xp.asarray(self.length, float))
        extra = xp.minimum(exponential(stream, number, 2 * block + 1) * scale, self.n - 1)
        return 1 + extra.astype(jnp.int32)

    def placed(self, stream: Stream, number: Array) -> tuple[Any, Any]:
        xp = namespace(stream, number, self)
        row = xp.arange(self.size, dtype=np.int32)
        ends = self._block_ends(stream, number)
        begins_block = counts_of(ends, self.size + 1)[..., :-1] > 0
        firsts = (
            xp.maximum.accumulate(xp.where(begins_block, row, 0), axis=-1)
            if xp is np
            else jax.lax.cummax(xp.where(begins_block, row, 0))
        )
        return xp.cumsum(begins_block, axis=-1), row - firsts

    def _block_ends(self, stream: Stream, number: Array) -> Any:
        """The host draws about as many blocks as it needs; a trace, as many as it might."""
        if namespace(stream, number, self) is not np:
            spans = self.span(stream, number, jnp.arange(self.size, dtype=jnp.int32))
            return capped_running_sum(spans, self.size)
        blocks = 16 + int(1.5 * self.size / self.length)
        while True:
            ends = np.cumsum(self.span(stream, number, np.arange(blocks)), axis=-1)
            if ends[..., -1].min() >= self.size:
                return np.minimum(ends, self.size)
            blocks *= 2


def wrapped(row: Array, n: Integers) -> Any:
    return namespace(row, n).where(row >= n, row - n, row)


def capped_running_sum(spans: Array, cap: Integers) -> Any:
    """Running sums along axis 0 that stop at `cap`, and so cannot overflow."""
    return jax.lax.associative_scan(lambda a, b: jnp.minimum(a + b, cap), spans)
