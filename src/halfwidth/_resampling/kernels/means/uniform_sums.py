"""Sums over uniform resamples of any number of rows, a slab of tiles at a time."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._random.multinomial import EvenCells, cell_counts
from halfwidth._resampling.kernels.means import tile_draws, tiles
from halfwidth._resampling.kernels.means.in_order import sums_in_order
from halfwidth._resampling.kernels.means.sizes import lane_count, slab_rows, uniform_cost
from halfwidth._resampling.kernels.means.summer import FeatureRows, placed_pieces
from halfwidth._resampling.kernels.means.tile_counts import TileCounts
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._running.backend import Backend
from halfwidth._statistics.means import Pairs

_TREE, _TILES = 0, 1
_FEW_TILES = 8


def tile_streams(stream: Stream) -> Stream:
    """The parent of each tile's stream."""
    return stream.child(_TILES)


@dataclasses.dataclass(frozen=True)
class Slab:
    """Rows from tile number `first` on, ready for the kernel, with room for `capacity` tiles."""

    first: int
    tiles: Integers
    capacity: int
    sums: Callable[[Array, Array], Array]  # Of replicate numbers, and their draws in each tile.


@dataclasses.dataclass(frozen=True)
class UniformDraws:
    """`draws` uniform draws from the first `n` rows, for each replicate. Both may be traced."""

    backend: Backend
    tree: Stream
    tiles: Stream
    n: Integers
    draws: Integers
    pairs: Pairs

    @classmethod
    def of(
        cls, backend: Backend, stream: Stream, n: Integers, draws: Integers, pairs: Pairs = ()
    ) -> "UniformDraws":
        return cls(backend, stream.child(_TREE), tile_streams(stream), n, draws, pairs)

    def piece(self, start: int, features: Array) -> Callable[[Array], tuple[Array, Array]]:
        """A function from replicate numbers to their sums over the rows from `start` on.

        It also gives the draws that fell in those rows' tiles.
        """
        slab = self.slab(start, features)
        shares = self.counts(slab.first, slab.tiles)

        def sums(numbers: Array) -> tuple[Array, Array]:
            counts = shares.of(numbers, slab.first, slab.tiles, slab.capacity)
            return slab.sums(numbers, counts), self.backend.xp.asarray(counts).sum(axis=1)

        return sums

    def slab(self, start: int, features: Array) -> Slab:
        """Sums are linear, so a tile that is only partly here is filled with zeros."""
        backend, width, on_host = self.backend, features.shape[1], not self.backend.compiles
        gathers = width <= (tiles.MOST_GATHERED_ON_HOST if on_host else tiles.MOST_GATHERED)
        form = tiles.SlabShape(backend.wide, gathers, self.pairs if gathers else ())
        first, skipped = divmod(start, TILE)
        capacity = ceil_div(skipped + len(features), TILE)
        rows = backend.xp.minimum(self.n - first * TILE, capacity * TILE)
        if on_host and gathers:
            table = pad_rows(features, capacity * TILE, before=skipped)
            return Slab(first, ceil_div(rows, TILE), capacity, self._in_order(first, table, rows))
        most_rows = int(self.n) if backend.xp is np else len(features)
        if backend.xp is np and not on_host:  # Two shapes serve all data, so that few are compiled.
            capacity = slab_rows(width) // TILE
            capacity = min(capacity, _FEW_TILES) if most_rows <= _FEW_TILES * TILE else capacity
        length = capacity * TILE
        if most_rows <= TILE and not gathers:
            capacity, length = 1, tiles.only_tile_length(most_rows)
        table = pad_rows(features[:, : width - len(form.pairs)], length, before=skipped)
        streams = backend.xp.stack(self.tiles.child(first + np.arange(capacity)), axis=1)
        shared = (streams, backend.place(table), rows)

        def sums(numbers: Array, counts: Array) -> Array:
            return backend.run(tiles.tile_sums, form, (numbers, counts), *shared)

        return Slab(first, ceil_div(rows, TILE), capacity, sums)

    def _in_order(self, first: int, table: Array, rows: Integers) -> Callable[..., Array]:
        """The sums of a small job, which a process that repeats it may compile."""
        each = [
            (
                self.tiles.child(first + at // TILE),
                np.ascontiguousarray(pad_rows(table[at : at + TILE], 2 * TILE).T),
                np.int32(min(rows - at, TILE)),
            )
            for at in range(0, rows, TILE)
        ]

        def sums(numbers: Array, counts: Array) -> Array:
            lanes = ((numbers, column) for column in counts.T[: len(each)])
            run = functools.partial(self.backend.run, sums_in_order, None)
            return np.asarray(sum(run(own, *tile) for own, tile in zip(lanes, each, strict=True)))

        return sums

    def counts(self, first: int, count: Integers) -> TileCounts:
        return TileCounts(self.backend, self.tree, self.n, self.draws, first, count)

    def weights(self, number: Array, length: int) -> Array:
        """Under tracing, how often one replicate draws each of `length` rows."""
        capacity, cells, full = ceil_div(length, TILE), EvenCells(self.n, TILE), self.n // TILE
        shared = (self.tree, self.draws, cells, 0, cells.cell_count())
        counts = jnp.append(cell_counts((capacity, True), number[None], *shared)[0], 0)

        def of_tile(tile: Integers, rows: Integers) -> Array:
            return tile_draws.row_counts(self.tiles.child(tile), rows, TILE, number, counts[tile])

        weights = jax.vmap(lambda tile: of_tile(tile, TILE))(jnp.arange(capacity + 1))
        return jnp.asarray(weights).at[full].set(of_tile(full, self.n % TILE)).ravel()[:length]


class UniformSums:
    """A `Summer` for uniform draws from the first `n` of `rows`."""

    def __init__(
        self, backend: Backend, stream: Stream, rows: FeatureRows, n: Integers, draws: Integers
    ) -> None:
        cost = 0 if backend.is_traced else uniform_cost(*rows.shape, int(draws))
        self.backend = backend = backend.prepare(cost, rows.shape)
        self.lanes, self._length = lane_count(backend, rows.n, rows.width), rows.n
        self.draws = UniformDraws.of(backend, stream, n, draws, rows.pairs)
        self._counts = self.draws.counts(0, ceil_div(rows.n, TILE))
        self._slabs = placed_pieces(backend, rows, self.draws.slab)

    def __call__(self, numbers: Array) -> tuple[Array, Integers]:
        total = sum(
            slab.sums(numbers, self._counts.of(numbers, slab.first, slab.tiles, slab.capacity))
            for slab in self._slabs()
        )
        return self.backend.xp.asarray(total), self.draws.draws

    def of_counts(self, numbers: Array, counts: Array) -> Array:
        """Under tracing, the sums for the given draws in each tile, and perhaps further columns."""
        (slab,) = self._slabs()
        return slab.sums(numbers, counts[:, : slab.capacity])

    def weights(self, number: Array) -> Array:
        return self.draws.weights(number, self._length)
