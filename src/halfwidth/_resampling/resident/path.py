"""A path whose data are on an accelerator. Only summaries and replicates come back to the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.left_out import KeptLeftOut, kept
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask
from halfwidth._resampling.ranks import path as ranks
from halfwidth._resampling.resident.setup import is_built_in, shapes_of
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._results.components import Layout
from halfwidth._running.inline import Inline
from halfwidth._running.runner import Runner
from halfwidth._statistics.order import OrderStatistic

Chooser = Callable[[Runner, Stream, ResamplingTask, int | None], Path]


def resident_path(
    runner: Runner, stream: Stream, task: ResamplingTask, batch_size: int | None, choose: Chooser
) -> Path | None:
    """The path for one sample that `set_up_in_place` left on the device, or None for any other."""
    statistic, (plan, *others) = task.statistic, task.plans
    on_device = all(isinstance(array, jax.Array) for array in tables.arrays_of(task.data))
    if (
        runner.xp is not np
        or not runner.wide
        or others
        or not (on_device and is_built_in(statistic))
    ):
        return None
    if (
        isinstance(statistic, OrderStatistic)
        and isinstance(plan, Uniform)
        and ranks.fits(statistic, task.data)
    ):
        spans = tuple(ranks.likely_spans(statistic, plan.size, plan.n))
        runs = _sorted_runs(tables.arrays_of(task.data)[0], spans)
        return ranks.OrderPath(runner, stream, statistic, shapes_of(task.data[0]), plan.size, runs)
    return ResidentPath(runner, stream, task, _Recipe(choose, batch_size))


@own_settings()
def _sorted_runs(column: jax.Array, spans: tuple[tuple[int, int], ...]) -> list[Array]:
    return [np.asarray(run, np.float64) for run in _windows(column, spans)]


@functools.partial(jax.jit, static_argnums=1)
def _windows(column: jax.Array, spans: tuple[tuple[int, int], ...]) -> list[jax.Array]:
    ordered = jnp.sort(column.ravel(), stable=False)
    return [ordered[start:stop] for start, stop in spans]


class _Recipe(NamedTuple):
    """How a kernel makes the path that the same call would take under `jit`."""

    choose: Chooser
    batch_size: int | None

    def path(self, stream: Stream, task: ResamplingTask) -> Path:
        data = tables.map_arrays(lambda array: array.astype(np.float64), task.data)
        in_float64 = dataclasses.replace(task, data=data)
        return self.choose(Inline(None, wide=True), stream, in_float64, self.batch_size)


@pytree
class _Point:
    value: Array
    parameter: Array
    influence_sums: Array
    layout: Layout = dataclasses.field(metadata=STATIC)
    lanes: int = dataclasses.field(metadata=STATIC)


class ResidentPath(Path):
    """Each batch makes its features again, which is little beside thousands of resamples."""

    def __init__(
        self, runner: Runner, stream: Stream, task: ResamplingTask, recipe: _Recipe
    ) -> None:
        self.runner, self._recipe = runner, recipe
        self._shared = runner.place((stream, task))
        self._point = point = self._fetched(_point)
        self.value, self.parameter = point.value, point.parameter
        self.layout, self.lanes = point.layout, point.lanes

    def draw(self, numbers: Array) -> Array:
        return self.runner.run(_draw, self._recipe, numbers, *self._shared)

    def influence_sums(self) -> Array:
        return self._point.influence_sums

    def left_out(self, groups: int | None = None) -> list[LeftOut]:
        samples = self._fetched(_left_out)
        return [sample._replace(used=int(sample.used), eps=float(sample.eps)) for sample in samples]

    def brief_left_out(self) -> list[LeftOut] | None:
        samples = self._fetched(_brief_left_out)
        return [LeftOut(s, round(repeats.sum()), repeats=repeats) for s, repeats in samples] or None

    @own_settings()
    def _fetched(self, question: Callable[..., PyTree]) -> PyTree:
        return jax.tree.map(np.asarray, question(self._recipe, *self._shared))


def _draw(recipe: _Recipe, numbers: Array, stream: Stream, task: ResamplingTask) -> Array:
    return recipe.path(stream, task).draw(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _point(recipe: _Recipe, stream: Stream, task: ResamplingTask) -> _Point:
    path = recipe.path(stream, task)
    sums = path.influence_sums() if task.plans[0].has_acceleration else jnp.zeros(0)
    return _Point(path.value, path.parameter, sums, path.layout, path.lanes)


@functools.partial(jax.jit, static_argnums=0)
def _left_out(recipe: _Recipe, stream: Stream, task: ResamplingTask) -> list[LeftOut]:
    return recipe.path(stream, task).left_out()


@functools.partial(jax.jit, static_argnums=0)
def _brief_left_out(recipe: _Recipe, stream: Stream, task: ResamplingTask) -> list[KeptLeftOut]:
    return [kept(jnp, sample) for sample in recipe.path(stream, task).brief_left_out() or []]
