"""Functions of means: the inner resamples of many resamples are one product of matrices.

An inner resample is a count for each place in the outer one. Each run of `_SHARING` outer
resamples uses the same counts. Every outer resample still gets independent, exact resamples of
itself, and since its places are filled at random the sharing adds next to no Monte Carlo error.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.core import Columns, Replicator, Wrapper
from halfwidth._resampling.levels import levels_of
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Design
from halfwidth._resampling.steps import counts_of, product
from halfwidth._running.batching import Batching
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.means import Features

_SHARING = 256


class _Shapes(NamedTuple):
    """`run` outer resamples are worked on at once, with `tile` of their `inner` ones."""

    run: int
    tile: int
    inner: int
    contrast: Difference | None


@pytree
class _Units:
    """`units` has a row for each feature and a column for each unit. Clusters add their sizes."""

    features: Features = dataclasses.field(metadata=STATIC)
    design: Design
    stream: Stream
    origin: Array
    units: Array

    @classmethod
    def of(
        cls,
        xp: Namespace,
        features: Features,
        data: tuple[Table, ...],
        design: Design,
        stream: Stream,
    ) -> "_Units":
        origin = features.origin(xp, data)
        units = features.of_rows(xp, origin, data)
        if isinstance(design, Clustered):
            sizes = design.groups.sizes[:, None].astype(units.dtype)
            units = xp.concatenate([design.groups.sums(xp, units), sizes], axis=1)
        return cls(features, design, stream, origin, units.T.copy())

    def values(self, xp: Namespace, shapes: _Shapes, numbers: Array) -> tuple[Array, Array]:
        """The statistic on a run of resamples, and along axis 1 on the resamples of each."""
        outer = xp.take(self.units, self._chosen(xp, self.stream.child(0), numbers), axis=1)
        size, count, slots = outer.shape
        used = xp.arange(slots) < self.design.units  # Traced labels leave empty slots.
        stream = self.stream.child(1, numbers[0] // np.uint32(_SHARING))

        def sums_of_tile(inner: Array) -> Array:
            places = self._chosen(xp, stream, inner)
            if xp is np:
                counts = counts_of(places, slots)
            else:
                counts = jax.vmap(lambda row: counts_of(row, slots, used))(places)
            return product(outer.reshape(-1, slots), counts.T.astype(outer.dtype).copy())

        tiles = xp.arange(ceil_div(shapes.inner, shapes.tile) * shapes.tile, dtype=np.uint32)
        sums = xp.moveaxis(_each(xp, sums_of_tile, tiles.reshape(-1, shapes.tile)), 0, 1)
        sums = sums.reshape(size, count, -1)[..., : shapes.inner]
        return self._from_sums(xp, outer @ used.astype(outer.dtype)), self._from_sums(xp, sums)

    def _chosen(self, xp: Namespace, stream: Stream, numbers: Array) -> Array:
        if isinstance(self.design, Clustered):
            words = stream.words(numbers[:, None], xp.arange(self.units.shape[1]))
            return uniform_below(words, self.design.groups.used)
        if xp is np:
            return self.design.draw(stream, numbers[:, None])
        return jax.vmap(lambda number: self.design.draw(stream, number))(numbers)

    def _from_sums(self, xp: Namespace, sums: Array) -> Array:
        size = self.features.size
        rows = sums[size] if len(sums) > size else self.units.shape[1]
        return self.features.values(xp, self.origin, xp.moveaxis(sums[:size] / rows, 0, -1), rows)


class NestedMeans(Wrapper):
    """Draws the values and their levels together. `inner` serves for all but the draws.

    `sides` has the features, the tables and the design of each independent sample.
    """

    def __init__(
        self,
        inner: Replicator,
        stream: Stream,
        sides: list[tuple[Features, tuple[Table, ...], Design]],
        contrast: Difference | None,
        count: int,
    ) -> None:
        super().__init__(inner)
        self.columns, backend = ("values", "levels"), inner.backend
        own = [_Units.of(backend.xp, *side, stream.child(i)) for i, side in enumerate(sides)]
        size, units = map(max, zip(*(side.units.shape for side in own), strict=True))
        cells = backend.batch_bytes // 16
        fitting = min(cells // (size * max(units, 4 * count)), backend.batch_size or _SHARING)
        run = 1 << max(min(fitting, _SHARING), 1).bit_length() - 1
        tile = ceil_div(count, ceil_div(count, max(1, cells // (2 * units))))
        self._shapes = _Shapes(run, tile, count, contrast)
        # A CPU's own library multiplies matrices as fast as a compiled kernel would.
        self._prepared = backend = backend.prepare(units * count // 16 if backend.wide else 0)
        self._shared = backend.place((own, self.point.parameter))
        batch = run * backend.devices
        self.batching = Batching(batch, batch, inner.batching.shared_among, backend.is_traced)

    def draw(self, numbers: Array) -> Columns:
        """Whole runs are drawn. Under tracing, `numbers` must count up from 0."""
        backend, run = self._prepared, self._shapes.run
        if backend.is_traced:
            runs, places = np.arange(ceil_div(len(numbers), run)), np.arange(len(numbers))
        else:
            runs, places = np.unique(numbers // run, return_inverse=True)
            places = places * run + numbers % run
        starts = np.resize(runs * run, ceil_div(len(runs), backend.devices) * backend.devices)
        drawn = backend.run(
            _runs, self._shapes, backend.xp.asarray(starts, np.uint32), *self._shared
        )
        halves = backend.xp.split(drawn.reshape(len(starts) * run, -1)[places], 2, axis=1)
        return dict(zip(self.columns, halves, strict=True))


def _runs(shapes: _Shapes, starts: Array, sides: list[_Units], parameter: Array) -> Array:
    xp = namespace(starts, sides)

    def of_run(start: Numeric) -> Array:
        numbers = start + xp.arange(shapes.run, dtype=np.uint32)
        both = zip(*(side.values(xp, shapes, numbers) for side in sides), strict=True)
        outer, inner = (
            each[0] if shapes.contrast is None else shapes.contrast.contrast(xp, *each)
            for each in both
        )
        levels = levels_of(xp, inner, parameter, numbers, float(np.finfo(outer.dtype).eps))
        return xp.concatenate([outer, levels.astype(outer.dtype)], axis=1)

    with jax.default_matmul_precision("highest"):
        return _each(xp, of_run, starts)


def _each(xp: Namespace, function: Callable[[Array], Array], rows: Array) -> Array:
    if len(rows) == 1:
        return function(rows[0])[None]
    return np.stack([function(row) for row in rows]) if xp is np else jax.lax.map(function, rows)
