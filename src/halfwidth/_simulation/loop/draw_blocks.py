"""Simulated draws, made a block at a time and reduced to a tally.

A piece is a run of consecutive draws, as three uint32: the two words of its base and its length.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace, widest_float
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.tally import Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._results.components import Layout
from halfwidth._simulation.models import HostSource, Source
from halfwidth._statistics.means import Features

_HOST_MODEL_BLOCK = 64
# From 4,096 cells on, XLA hands a reduction to its thread pool, which costs more than it saves.
_NARROW_CELLS = 4095
_UNPOOLED_MODEL_CELLS = 2**14 - 1  # Without that pool, a model's arrays need only fit the cache.
_NARROW_WORK, _NARROW_LANES = 2**21, 8
_WIDE_WORK = 2**30
_LIVE_ARRAYS = 8  # Of the largest size, at once.


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Tallies the draws of `source`, or their `features` about an origin."""

    source: Source
    block: int
    wide: bool
    features: Features | None
    crossed: bool

    @property
    def width(self) -> int:
        return self.source.layout.size if self.features is None else self.features.size

    def empty(self, xp: Namespace) -> Tally:
        return Tally.empty(self.width, widest_float(xp), self.crossed)

    def rows(self, xp: Namespace, draws: Any, origin: Any) -> Any:
        if self.features is None:
            return draws
        return self.features.of_rows(xp, origin, as_data(self.source.layout, draws))

    def tally(self, piece: jax.Array, origin: Any, blocks: int | None = None) -> Tally:
        """With a static number of `blocks`, this has a reverse-mode derivative."""
        count = piece[2].astype(np.int32)

        def add(number: Any, total: Tally) -> Tally:
            start = jnp.int32(number) * self.block
            used = jnp.clip(count - start, 0, self.block)

            def made() -> jax.Array:
                draws = self.source.block(advanced(piece, start), self.block, used, self.wide)
                return self.rows(jnp, draws, origin)

            # A branch is stored whole, where XLA would otherwise repeat the model inside each sum.
            rows = jax.lax.cond(
                used > 0, made, lambda: jnp.zeros((self.block, self.width), widest_float(jnp))
            )
            return total.merge(jnp, Tally.of(jnp, rows, self.crossed, used))

        if blocks is None:
            return jax.lax.fori_loop(0, ceil_div(count, self.block), add, self.empty(jnp))
        return jax.lax.fori_loop(0, blocks, jax.checkpoint(add), self.empty(jnp))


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


def pieces_of(base: Any, starts: Any, counts: Any) -> Any:
    xp = namespace(base, starts, counts)
    lengths = xp.asarray(counts).astype(np.uint32)[..., None]
    return xp.concatenate([advanced(base, starts), lengths], axis=-1)


def as_data(layout: Layout, draws: Any) -> tuple[Any, ...]:
    """Flat draws as the tables that a statistic takes. A tuple is several tables."""
    data = layout.unflatten(draws)
    return tuple(data) if isinstance(data, tuple | list) else (data,)


def tally_each(sampler: Sampler, pieces: jax.Array, origin: Any) -> Tally:
    """A kernel: the tally of each piece."""
    return jax.lax.map(lambda piece: sampler.tally(piece, origin), pieces)


def tally_rows(static: tuple[Sampler, int | None], rows: jax.Array, origin: Any) -> Tally:
    """A kernel: for a (1, pieces, 3) array, the tally of all its pieces, on an axis of length 1."""
    sampler, blocks = static
    if rows.shape[1] == 1:
        total = sampler.tally(rows[0, 0], origin, blocks)
    else:
        of_piece = jax.checkpoint(lambda piece: sampler.tally(piece, origin, blocks))
        total, _ = jax.lax.scan(
            lambda total, piece: (total.merge(jnp, of_piece(piece)), None),
            sampler.empty(jnp),
            rows[0],
        )
    return jax.tree.map(lambda field: field[None], total)


def merged(tallies: Tally) -> Tally:
    """The tallies along axis 0 as one."""
    each = [jax.tree.map(lambda f, i=i: f[i], tallies) for i in range(len(tallies.count))]
    return functools.reduce(lambda a, b: a.merge(jnp, b), each)


def draw_one_block(static: tuple[Source, int, bool], pieces: jax.Array) -> jax.Array:
    """A kernel: for one piece, a whole block of its draws."""
    source, size, wide = static
    return source.block(pieces[0], size, pieces[0, 2], wide)
