"""Sums over resamples of blocks."""

import numpy as np

from halfwidth._arrays.loops import while_loop
from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._inputs.groups import running_sums
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.means.sizes import gather_lanes, gathering_cost
from halfwidth._resampling.kernels.means.summer import FeatureRows
from halfwidth._resampling.schemes.blocks import CircularBlocks, capped_running_sum, wrapped
from halfwidth._resampling.steps import counts_of, rows_at, step_depth, stored
from halfwidth._running.backend import Backend

_NARROW_CELLS = 2**10
_DRAWS_PER_BLOCK = 4  # In cost: a start, a length, and a row at each end.


class BlockSums:
    """A block's sum is the difference of two running sums, so a resample costs its blocks."""

    def __init__(
        self, backend: Backend, stream: Stream, design: CircularBlocks, rows: FeatureRows
    ) -> None:
        draws = 0 if backend.is_traced else _DRAWS_PER_BLOCK * rows.n / design.length
        table = 2 * rows.n, rows.width  # Short blocks miss the cache twice each.
        self.backend = backend = backend.prepare(gathering_cost(draws, rows.width), table)
        self.lanes = gather_lanes(backend, rows.n // 8, rows.width)
        self._stream, self._design, self._n = stream, design, rows.n
        self._mean, running = running_sums(backend.xp, rows.whole())
        largest = abs(running).max(axis=0) * rows.n**0.5 + rows.n * abs(self._mean)
        self._noise = 16 * np.finfo(np.float64).eps * largest
        if backend.xp is np:
            running, design = pad_rows(running, bucket(rows.n + 1)), design.padded()
        self._shared = backend.place((stream, running, design))

    def __call__(self, numbers: Array) -> tuple[Array, int]:
        backend = self.backend
        sums = backend.run(_block_sums, backend.wide, numbers, *self._shared) + self._n * self._mean
        return backend.xp.where(abs(sums) < self._noise, 0, sums), self._n  # Zeros stay zeros.

    def weights(self, number: Array) -> Array:
        return counts_of(self._design.draw(self._stream, number), self._n)


def _block_sums(
    wide: bool, numbers: Array, stream: Stream, running: Array, design: CircularBlocks
) -> Array:
    xp, width = namespace(numbers), running.shape[1]
    in_cache = min(8, _NARROW_CELLS // (len(numbers) * width))
    depth, n = (
        step_depth(wide, numbers, width, design.size if wide else in_cache),
        xp.int32(design.n),
    )
    if xp is np:
        depth = max(1, min(depth // width, 1 + int(n / design.length)))
        running = np.ascontiguousarray(running)

    def add_blocks(state: tuple[Integers, Array, Array]) -> tuple[Integers, Array, Array]:
        first, filled, sums = state
        block = first + xp.arange(depth, dtype=np.int32)[:, None]
        if design.geometric:
            spans = stored(wide, design.span(stream, numbers, block))
        else:
            spans = xp.full((depth, len(numbers)), design.length, np.int32)
        spanned = spans.cumsum(axis=0, dtype=np.int64) if xp is np else capped_running_sum(spans, n)
        ends = xp.minimum(filled + spanned, n)
        spans = ends - xp.concatenate([filled[None], ends[:-1]])
        start = stored(wide, design.start(stream, numbers, block))
        # The running sums are about the mean, so they are back at zero where a block wraps.
        gains = rows_at(running, wrapped(start + spans, n)) - rows_at(running, start)
        return (
            first + depth,
            ends[-1],
            sums + (gains.sum(axis=0) if wide or xp is np else sum(gains)),
        )

    empty = xp.zeros((len(numbers), width), running.dtype)
    start = (xp.int32(0), xp.zeros(len(numbers), np.int32), empty)
    return while_loop(xp, lambda state: (state[1] < n).any(), add_blocks, start)[2]
