"""Sums over uniform resamples of any number of rows, a slab of tiles at a time."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._random.generator import Stream
from halfwidth._random.multinomial import EvenCells, cell_counts
from halfwidth._resampling.looping import counts_of
from halfwidth._resampling.means import tiles
from halfwidth._resampling.means.summer import FeatureRows
from halfwidth._resampling.means.tiles import TILE
from halfwidth._running.runner import Runner
from halfwidth._statistics.means import Pairs

_MOST_SLAB_TILES = 64
_TREE, _TILES = 0, 1


def slab_rows(width: int) -> int:
    """The rows in one call of a kernel: a few megabytes, and a fraction of a second."""
    return TILE * max(1, min(_MOST_SLAB_TILES, 256 // bucket(width, 1)))


def lane_count(runner: Runner, rows: int, width: int) -> int:
    """Small data take more lanes, to spread the cost of a call."""
    if runner.wide:
        return max(128, min(4096, runner.batch_bytes // (2**14 * bucket(width, 1))))
    return 1024 if rows <= TILE and width <= 8 else 128


def gather_lanes(runner: Runner, rows: int, width: int) -> int:
    """Lanes for a kernel that covers all rows in one call, which must stay short for Ctrl-C."""
    lanes = lane_count(runner, rows, width)
    return lanes if runner.wide else max(8, min(lanes, 2**26 // bucket(rows * width)))


def placed_pieces(
    runner: Runner, rows: FeatureRows, make: Callable[[int, Any], Any]
) -> Callable[[], Iterator[Any]]:
    """`make(start, features)` for each slab: kept if they fit the budget, else made each time."""
    step = slab_rows(rows.width) if runner.xp is np else rows.n

    def pieces() -> Iterator[Any]:
        return (make(at, rows.read(slice(at, at + step))) for at in range(0, rows.n, step))

    if runner.xp is np and 8 * rows.n * rows.width > 2 * runner.batch_bytes:
        return pieces
    return list(pieces()).__iter__


@dataclasses.dataclass(frozen=True)
class UniformDraws:
    """`draws` uniform draws from the first `n` rows, for each replicate. Both may be traced."""

    runner: Runner
    tree: Stream
    tiles: Stream
    n: Any
    draws: Any
    pairs: Pairs

    @classmethod
    def of(
        cls, runner: Runner, stream: Stream, n: Any, draws: Any, pairs: Pairs = ()
    ) -> "UniformDraws":
        return cls(runner, stream.child(_TREE), stream.child(_TILES), n, draws, pairs)

    def piece(self, start: int, features: Any) -> Callable[[Any], Any]:
        """A function from replicate numbers to their sums over the rows from `start` on.

        It also gives the draws that fell in those rows' tiles. Sums are linear, so a tile that is
        only partly here is filled with zeros.
        """
        if self.runner.xp is not np:
            return self._traced_piece(features)
        first, last = start // TILE, (start + len(features) - 1) // TILE
        full = min(last + 1, self.n // TILE) - first
        capacity = slab_rows(features.shape[1]) // TILE
        capacity = min(capacity, 8) if last - first < 8 else capacity
        short_rows = tiles.short_tile_length(self.n % TILE, features.shape[1])
        features = features[:, : features.shape[1] - len(self.pairs)]
        slab = np.zeros((capacity * TILE if full else short_rows, features.shape[1]))
        slab[start - first * TILE :][: len(features)] = features
        placed = self.runner.place(slab) if full else None
        short = (
            self.runner.place(slab[full * TILE :][:short_rows]) if first + full <= last else None
        )
        return self._sums(placed, short, first, full, last - first + 1, _MOST_SLAB_TILES)

    def weights(self, number: Any, length: int, most_draws: int) -> Any:
        """How often one replicate draws each of `length` rows."""
        capacity = ceil_div(length, TILE)
        cells = EvenCells(self.n, TILE)
        counts = cell_counts(
            (capacity, True), number[None], self.tree, self.draws, cells, 0, cells.cell_count()
        )[0]
        ends, position = jnp.cumsum(counts), jnp.arange(most_draws)
        tile = jnp.minimum(jnp.searchsorted(ends, position, side="right"), capacity - 1)
        full = self.n // TILE
        index = tiles.full_tile_index(
            self.tiles.child(tile), number, position - (ends - counts)[tile]
        )
        weights = counts_of(
            tile * TILE + index, (capacity + 1) * TILE, (position < self.draws) & (tile < full)
        )
        in_last = jnp.append(counts, 0)[full]
        short = tiles.short_tile_counts(
            self.tiles.child(full), self.n % TILE, TILE, number, in_last
        )
        return jax.lax.dynamic_update_slice_in_dim(weights, short, full * TILE, 0)[:length]

    def _traced_piece(self, features: Any) -> Callable[[Any], Any]:
        capacity = ceil_div(len(features), TILE)
        length = TILE if capacity > 1 else tiles.short_tile_length(*features.shape)
        slab = pad_rows(features, capacity * length)
        full, short = self.n // TILE, None
        if not isinstance(self.n, int) or self.n % TILE:
            short = slab.reshape(capacity, length, -1)[jnp.minimum(full, capacity - 1)]
        placed = slab if len(features) >= TILE else None
        return self._sums(placed, short, 0, full, ceil_div(self.n, TILE), capacity)

    def _sums(
        self, slab: Any, short: Any, first: int, full: Any, count: Any, capacity: int
    ) -> Callable[[Any], Any]:
        runner, xp = self.runner, self.runner.xp
        form = tiles.Form(runner.wide, self.pairs)
        short_stream = None if short is None else self.tiles.child(first + full)
        is_one_tile = capacity == 1 or (isinstance(self.n, int) and self.n <= TILE)

        def sums(numbers: Any) -> Any:
            if is_one_tile:  # Spares compiling the multinomial.
                counts = xp.full((len(numbers), 1), self.draws, np.int32)
            else:
                static = (capacity, runner.wide)
                cells = EvenCells(self.n, TILE)
                counts = runner.run(
                    cell_counts, static, numbers, self.tree, self.draws, cells, first, count
                )
            total: Any = 0
            if slab is not None:
                shared = (self.tiles, slab, first, full)
                total += runner.run(tiles.full_tile_sums, form, (numbers, counts), *shared)
            if short is not None:
                rows = self.n % TILE
                own = xp.where(rows > 0, counts[:, xp.minimum(full, counts.shape[1] - 1)], 0)
                total += runner.run(
                    tiles.short_tile_sums, form, (numbers, own), short_stream, short, rows
                )
            return total, counts.sum(axis=1)

        return sums


class UniformSums:
    """A `Summer` for uniform draws from the first `n` of `rows`."""

    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        rows: FeatureRows,
        n: Any,
        draws: Any,
        most_draws: int | None = None,
    ) -> None:
        self.lanes = lane_count(runner, rows.n, rows.width)
        self._length = rows.n
        self._most_draws = most_draws or (draws if isinstance(draws, int) else rows.n)
        pairs = rows.pairs if rows.width <= tiles.MOST_GATHERED else ()
        self._draws = UniformDraws.of(runner, stream, n, draws, pairs)
        self._pieces = placed_pieces(runner, rows, self._draws.piece)

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        return sum(piece(numbers)[0] for piece in self._pieces()), self._draws.draws

    def weights(self, number: Any) -> Any:
        return self._draws.weights(number, self._length, self._most_draws)
