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
from halfwidth._resampling.calibration.levels import levels_of
from halfwidth._resampling.looping import counts_of
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.products import product
from halfwidth._resampling.schemes.base import Plan
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.means import Features, MeanFunction

_SHARING = 256


class Shapes(NamedTuple):
    """`run` outer resamples are worked on at once, with `tile` of their `inner` ones."""

    run: int
    tile: int
    inner: int
    contrast: Difference | None


@pytree
class Sample:
    """`units` has a row for each feature and a column for each unit. Clusters add their sizes."""

    features: Features = dataclasses.field(metadata=STATIC)
    plan: Plan
    stream: Stream
    origin: Array
    units: Array

    @classmethod
    def of(
        cls, xp: Namespace, features: Features, data: tuple[Table, ...], plan: Plan, stream: Stream
    ) -> "Sample":
        origin = features.origin(xp, data)
        units = features.of_rows(xp, origin, data)
        if isinstance(plan, Clustered):
            sizes = plan.groups.sizes[:, None].astype(units.dtype)
            units = xp.concatenate([plan.groups.sums(xp, units), sizes], axis=1)
        return cls(features, plan, stream, origin, units.T.copy())

    def values(self, xp: Namespace, shapes: Shapes, numbers: Array) -> tuple[Array, Array]:
        """The statistic on a run of resamples, and along axis 1 on the resamples of each."""
        outer = xp.take(self.units, self._chosen(xp, self.stream.child(0), numbers), axis=1)
        size, count, slots = outer.shape
        used = xp.arange(slots) < self.plan.unit_count()  # Traced labels leave empty slots.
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
        if isinstance(self.plan, Clustered):
            words = stream.words(numbers[:, None], xp.arange(self.units.shape[1]))
            return uniform_below(words, self.plan.groups.used)
        if xp is np:
            return self.plan.draw(stream, numbers[:, None], None)
        return jax.vmap(lambda number: self.plan.draw(stream, number, None))(numbers)

    def _from_sums(self, xp: Namespace, sums: Array) -> Array:
        size = self.features.size
        rows = sums[size] if len(sums) > size else self.units.shape[1]
        return self.features.values(xp, self.origin, xp.moveaxis(sums[:size] / rows, 0, -1), rows)


def means_of(task: ResamplingTask) -> list[tuple[Features, tuple[Table, ...]]] | None:
    """Each sample's function of means and its tables, if the statistic needs no more than those."""
    statistic, sides = task.statistic, [task.data]
    if isinstance(statistic, Difference) and len(task.plans) == 2:
        sides = list(statistic.sides(task.data))
        statistic = statistic.inner
    if not isinstance(statistic, MeanFunction):
        return None
    bound = [statistic.bind(side) for side in sides]
    alike = bound[0].form.layout == bound[-1].form.layout
    return list(zip(bound, sides, strict=True)) if alike and not bound[0].is_dense else None


class NestedMeans:
    """Gives each resample's components, and then their levels."""

    def __init__(
        self,
        runner: Runner,
        samples: list[Sample],
        contrast: Difference | None,
        parameter: Array,
        inner: int,
        batch_size: int | None,
    ) -> None:
        size, units = map(max, zip(*(sample.units.shape for sample in samples), strict=True))
        cells = runner.batch_bytes // 16
        fitting = min(cells // (size * max(units, 4 * inner)), batch_size or _SHARING, _SHARING)
        self.lanes = run = 1 << max(fitting, 1).bit_length() - 1
        tile = ceil_div(inner, ceil_div(inner, max(1, cells // (2 * units))))
        self._runner, self._shapes = runner, Shapes(run, tile, inner, contrast)
        # A CPU's own library multiplies matrices as fast as a compiled kernel would.
        self._in_numpy = runner.is_small(units * inner // 16 if runner.wide else 0)
        self._shared = (samples, parameter)
        if not self._in_numpy:
            self._shared = runner.place(self._shared)

    def draw(self, numbers: Array) -> Array:
        """Whole runs are drawn. Under tracing, `numbers` must count up from 0."""
        runner, run = self._runner, self._shapes.run
        if runner.xp is np:
            runs, places = np.unique(numbers // run, return_inverse=True)
            places = places * run + numbers % run
        else:
            runs, places = np.arange(ceil_div(len(numbers), run)), np.arange(len(numbers))
        starts = (runs * run).astype(np.uint32)
        if self._in_numpy:
            drawn = _runs(self._shapes, starts, *self._shared)
        else:
            starts = np.resize(starts, ceil_div(len(starts), runner.devices) * runner.devices)
            drawn = runner.run(_runs, self._shapes, runner.xp.asarray(starts), *self._shared)
        return drawn.reshape(len(starts) * run, -1)[places]


def _runs(shapes: Shapes, starts: Array, samples: list[Sample], parameter: Array) -> Array:
    xp = namespace(starts, samples)

    def of_run(start: Numeric) -> Array:
        numbers = start + xp.arange(shapes.run, dtype=np.uint32)
        sides = zip(*(sample.values(xp, shapes, numbers) for sample in samples), strict=True)
        outer, inner = (
            side[0] if shapes.contrast is None else shapes.contrast.contrast(xp, *side)
            for side in sides
        )
        levels = levels_of(xp, inner, parameter, numbers, float(np.finfo(outer.dtype).eps))
        return xp.concatenate([outer, levels.astype(outer.dtype)], axis=1)

    with jax.default_matmul_precision("highest"):
        return _each(xp, of_run, starts)


def _each(xp: Namespace, function: Callable[[Array], Array], rows: Array) -> Array:
    if len(rows) == 1:
        return function(rows[0])[None]
    return np.stack([function(row) for row in rows]) if xp is np else jax.lax.map(function, rows)
