"""How each replicate's draws are shared among a run of tiles."""

import threading

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._random.multinomial import EvenCells, cell_counts
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._running.backend import Backend
from halfwidth._running.elastic import GROUP

# NumPy draws the counts while that takes less time than compiling the multinomial, which is slow.
_BINOMIAL_COST = 32
_MOST_KEPT = 2**21


class TileCounts:
    """Of `draws` uniform draws from `n` rows, those in each of `count` tiles from `first` on."""

    def __init__(
        self,
        backend: Backend,
        tree: Stream,
        n: Integers,
        draws: Integers,
        first: int,
        count: Integers,
    ) -> None:
        self._backend, self._draws, self._first = backend, draws, first
        self._shared = (tree, draws, EvenCells(n, TILE))
        self._is_one_tile = isinstance(n, int) and n <= TILE
        self._at_once = 0
        if backend.resamples and not backend.wide:
            group = GROUP if backend.compiles else 1
            lanes = group * ceil_div(backend.resamples, group)
            cost = _BINOMIAL_COST * ceil_div(int(n), TILE) * lanes / backend.resamples
            if not backend.prepare(cost).compiles:
                self._at_once = min(lanes, GROUP * max(1, _MOST_KEPT // (GROUP * int(count))))
        self._count, self._lock = count, threading.Lock()
        self._kept: dict[int, np.ndarray] = {}

    def of(self, numbers: Array, first: int, count: Integers, capacity: int) -> Array:
        """The counts in some of the tiles, followed by room up to `capacity`."""
        xp = self._backend.xp
        if self._is_one_tile or (xp is not np and capacity == 1):  # Spares the multinomial.
            counts = xp.where(xp.arange(capacity) == 0, self._draws, 0).astype(np.int32)
            return xp.broadcast_to(counts, (len(numbers), capacity))
        if not self._at_once:
            static = (capacity, self._backend.wide)
            return self._backend.launch(cell_counts, static, numbers, *self._shared, first, count)
        counts = np.zeros((len(numbers), capacity), np.int32)
        runs, lanes = np.divmod(numbers, self._at_once)
        tiles = slice(first - self._first, first - self._first + int(count))
        for run in range(runs.min(), runs.max() + 1):
            counts[runs == run, :count] = self._of_run(run)[lanes[runs == run], tiles]
        return counts

    def _of_run(self, run: int) -> np.ndarray:
        """Each level of the tree costs NumPy a millisecond, so many batches share one descent."""
        with self._lock:
            if run not in self._kept:
                numbers = np.arange(self._at_once, dtype=np.uint32) + np.uint32(run * self._at_once)
                static, tiles = (int(self._count), False), (self._first, self._count)
                counts = np.asarray(cell_counts(static, numbers, *self._shared, *tiles))
                self._kept = dict([*self._kept.items(), (run, counts)][-2:])
            return self._kept[run]
