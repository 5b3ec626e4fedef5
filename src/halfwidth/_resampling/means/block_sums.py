"""Sums over resamples of blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._inputs.groups import running_sums
from halfwidth._random.generator import Stream
from halfwidth._resampling.looping import counts_of, rows_at, step_depth, stored
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.means.uniform_sums import gather_lanes
from halfwidth._resampling.schemes.blocks import CircularBlocks, capped_running_sum, wrapped
from halfwidth._running.runner import Runner

_NARROW_CELLS = 2**10


class BlockSums:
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
        ends = jnp.minimum(filled + capped_running_sum(spans, n), n)
        spans = ends - jnp.concatenate([filled[None], ends[:-1]])
        start = stored(wide, plan.start(stream, numbers, block))
        # The running sums are about the mean, so they are back at zero where a block wraps.
        gains = rows_at(running, wrapped(start + spans, n)) - rows_at(running, start)
        return first + depth, ends[-1], sums + (gains.sum(axis=0) if wide else sum(gains))

    empty = jnp.zeros((len(numbers), running.shape[1]), running.dtype)
    start = (jnp.int32(0), jnp.zeros(len(numbers), jnp.int32), empty)
    return jax.lax.while_loop(lambda state: (state[1] < n).any(), add_blocks, start)[2]
