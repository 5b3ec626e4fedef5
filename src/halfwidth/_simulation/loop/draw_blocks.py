"""Simulated draws, made a block at a time and reduced to a tally.

A piece is a run of consecutive draws, as three uint32: the two words of its base and its length.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace, widest_float
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.tally import Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._simulation.features import RowFeatures
from halfwidth._simulation.models import HostSource, Source
from halfwidth._simulation.models.shapes import Drawer

_HOST_MODEL_BLOCK = 64
# From 4,096 cells on, XLA hands a reduction to its thread pool, which costs more than it saves.
_NARROW_CELLS = 4095
_UNPOOLED_MODEL_CELLS = 2**14 - 1  # Without that pool, a model's arrays need only fit the cache.
_NARROW_WORK, _NARROW_LANES = 2**21, 8
_WIDE_WORK = 2**30
_LIVE_ARRAYS = 8  # Of the largest size, at once.


@pytree
class Sampler:
    """Tallies the draws of `source`, or their `features` about an origin."""

    source: Source
    features: RowFeatures | None
    block: int = dataclasses.field(metadata=STATIC)
    wide: bool = dataclasses.field(metadata=STATIC)
    crossed: bool = dataclasses.field(metadata=STATIC)

    @property
    def width(self) -> int:
        columns = self.source.layout.size if self.features is None else self.features.size
        return columns * self.source.lanes

    def empty(self) -> Tally:
        return Tally.empty(self.width, widest_float(jnp), self.crossed)

    def rows(self, xp: Namespace, draws: Array, origin: Array | None) -> Array:
        if self.features is None or origin is None:
            return draws
        return self.features.rows(xp, draws, origin)

    def tally(
        self, drawer: Drawer, origin: Array | None, blocks: int | None, piece: jax.Array
    ) -> Tally:
        """With a static number of `blocks`, this has a reverse-mode derivative."""
        count, lanes = piece[2].astype(np.int32), self.source.lanes
        shape = (self.block // lanes, self.width)

        def add(number: Integers, total: Tally) -> Tally:
            start = jnp.int32(number) * self.block
            used = jnp.clip(count - start, 0, self.block)

            def made() -> Array:
                draws = drawer(advanced(piece, start), self.block, used)
                return self.rows(jnp, draws, origin).reshape(shape)

            # A branch is stored whole, where XLA would otherwise repeat the model inside each sum.
            rows = jax.lax.cond(used > 0, made, lambda: jnp.zeros(shape, widest_float(jnp)))
            return total.merge(jnp, Tally.of(jnp, rows, self.crossed, used // lanes))

        if blocks is None:
            return jax.lax.fori_loop(0, ceil_div(count, self.block), add, self.empty())
        return jax.lax.fori_loop(0, blocks, jax.checkpoint(add), self.empty())


def block_size_for(
    source: Source, width: int, wide: bool, most: int, memory: int, pooled: bool
) -> int:
    """A power of two up to `most`, smaller for a costly or large model, within `memory` bytes.

    `pooled` is whether XLA may use its own threads, as it does under a caller's `jit`.
    """
    if isinstance(source, HostSource):
        return _HOST_MODEL_BLOCK
    cells = max(source.footprint, width)
    if wide:
        size = max(_WIDE_WORK // max(source.work, 1), _NARROW_LANES)
    else:
        model_cells = _NARROW_CELLS if pooled else _UNPOOLED_MODEL_CELLS
        size = min(_NARROW_CELLS // width, model_cells // cells)
        size = max(min(size, _NARROW_WORK // max(source.work, 1)), _NARROW_LANES)
    size = max(1, min(size, most, memory // (8 * _LIVE_ARRAYS * cells)))
    return 1 << (size.bit_length() - 1)


def pieces_of(base: Array, starts: Array, counts: Array) -> Array:
    xp = namespace(base, starts, counts)
    lengths = xp.asarray(counts).astype(np.uint32)[..., None]
    return xp.concatenate([advanced(base, starts), lengths], axis=-1)


def tally_each(_: None, pieces: jax.Array, sampler: Sampler, origin: Array | None) -> Tally:
    """A kernel: the tally of each piece."""
    drawer = sampler.source.drawer(sampler.wide)
    return jax.lax.map(functools.partial(sampler.tally, drawer, origin, None), pieces)


def tally_rows(
    blocks: int | None, rows: jax.Array, sampler: Sampler, origin: Array | None
) -> Tally:
    """A kernel: for a (1, pieces, 3) array, the tally of all its pieces, on an axis of length 1."""
    of_piece = functools.partial(sampler.tally, sampler.source.drawer(sampler.wide), origin, blocks)
    if rows.shape[1] == 1:
        total = of_piece(rows[0, 0])
    else:
        total, _ = jax.lax.scan(
            lambda total, piece: (total.merge(jnp, jax.checkpoint(of_piece)(piece)), None),
            sampler.empty(),
            rows[0],
        )
    return jax.tree.map(lambda field: field[None], total)


def merged(tallies: Tally) -> Tally:
    """The tallies along axis 0 as one."""
    each = [jax.tree.map(lambda f, i=i: f[i], tallies) for i in range(len(tallies.count))]
    return functools.reduce(lambda a, b: a.merge(jnp, b), each)


def draw(static: tuple[int, int, bool], pieces: jax.Array, source: Source) -> Array:
    """A kernel: the draws of one piece, at the start of an array of a fixed number of blocks."""
    size, blocks, wide = static
    drawer, piece, count = source.drawer(wide), pieces[0], pieces[0, 2].astype(np.int32)
    if blocks == 1:
        return drawer(piece, size, count)

    def write(number: Integers, draws: jax.Array) -> jax.Array:
        start = jnp.int32(number) * size
        more = drawer(advanced(piece, start), size, count - start)
        return jax.lax.dynamic_update_slice_in_dim(draws, more, start, axis=0)

    empty = jnp.zeros((blocks * size, source.layout.size), widest_float(jnp))
    return jax.lax.fori_loop(0, ceil_div(count, size), write, empty)
