"""Sums over resamples of blocks."""

import numpy as np

from halfwidth._arrays.loops import while_loop
from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._inputs.groups import running_sums
from halfwidth._random.generator import Stream
from halfwidth._resampling.looping import counts_of, rows_at, step_depth, stored
from halfwidth._resampling.means.sizes import gather_lanes, gathering_cost
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.schemes.blocks import CircularBlocks, capped_running_sum, wrapped
from halfwidth._running.host import host_if_small
from halfwidth._running.runner import Runner

_NARROW_CELLS = 2**10
_DRAWS_PER_BLOCK = 4  # In cost: a start, a length, and a row at each end.


class BlockSums:
    """A block's sum is the difference of two running sums, so a resample costs its blocks."""

    def __init__(
        self, runner: Runner, stream: Stream, plan: CircularBlocks, rows: FeatureRows
    ) -> None:
        if runner.xp is np:
            draws = _DRAWS_PER_BLOCK * rows.n / plan.length
            runner = host_if_small(runner, gathering_cost(draws, rows.width))
        # Short blocks miss the cache twice each.
        self.runner = runner = runner.elastic(2 * rows.n, rows.width)
        self.lanes = gather_lanes(runner, rows.n // 8, rows.width)
        self._stream, self._plan, self._n = stream, plan, rows.n
        self._mean, running = running_sums(runner.xp, rows.whole())
        largest = abs(running).max(axis=0) * rows.n**0.5 + rows.n * abs(self._mean)
        self._noise = 16 * np.finfo(np.float64).eps * largest
        if runner.xp is np:
            running, plan = pad_rows(running, bucket(rows.n + 1)), plan.padded()
        self._shared = runner.place((stream, running, plan))

    def __call__(self, numbers: Array) -> tuple[Array, int]:
        runner = self.runner
        sums = runner.run(_block_sums, runner.wide, numbers, *self._shared) + self._n * self._mean
        return runner.xp.where(abs(sums) < self._noise, 0, sums), self._n  # Zeros stay zeros.

    def weights(self, number: Array) -> Array:
        return counts_of(self._plan.draw(self._stream, number, None), self._n)


def _block_sums(
    wide: bool, numbers: Array, stream: Stream, running: Array, plan: CircularBlocks
) -> Array:
    xp, width = namespace(numbers), running.shape[1]
    in_cache = min(8, _NARROW_CELLS // (len(numbers) * width))
    depth, n = step_depth(wide, numbers, width, plan.size if wide else in_cache), xp.int32(plan.n)
    if xp is np:
        depth = max(1, min(depth // width, 1 + int(n / plan.length)))
        running = np.ascontiguousarray(running)

    def add_blocks(state: tuple[Integers, Array, Array]) -> tuple[Integers, Array, Array]:
        first, filled, sums = state
        block = first + xp.arange(depth, dtype=np.int32)[:, None]
        if plan.geometric:
            spans = stored(wide, plan.span(stream, numbers, block))
        else:
            spans = xp.full((depth, len(numbers)), plan.length, np.int32)
        spanned = spans.cumsum(axis=0, dtype=np.int64) if xp is np else capped_running_sum(spans, n)
        ends = xp.minimum(filled + spanned, n)
        spans = ends - xp.concatenate([filled[None], ends[:-1]])
        start = stored(wide, plan.start(stream, numbers, block))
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
