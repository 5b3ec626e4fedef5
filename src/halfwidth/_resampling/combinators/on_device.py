"""A replicator whose data stay on an accelerator. Only summaries and replicates come back."""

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
from halfwidth._resampling.core import Columns, Point, Problem, Replicator
from halfwidth._resampling.influence import InfluenceSums, KeptLeftOut, LeftOut, kept
from halfwidth._resampling.schemes.design import Trait
from halfwidth._results.components import Layout
from halfwidth._running.backend import Backend
from halfwidth._running.inline import Inline

Planner = Callable[[Backend, Stream, Problem], Replicator]


class _Recipe(NamedTuple):
    """How a kernel makes the replicator that the same call would have under `jit`."""

    plan: Planner
    batch_size: int | None

    def replicator(self, stream: Stream, problem: Problem) -> Replicator:
        data = tables.map_arrays(lambda array: array.astype(np.float64), problem.data)
        backend = Backend(Inline(None, wide=True), batch_size=self.batch_size)
        return self.plan(backend, stream, dataclasses.replace(problem, data=data))


@pytree
class _OnData:
    value: Array
    parameter: Array
    influence: InfluenceSums | None
    layout: Layout = dataclasses.field(metadata=STATIC)
    lanes: int = dataclasses.field(metadata=STATIC)


class OnDevice(Replicator):
    """Each batch makes its features again, which is little beside thousands of resamples."""

    def __init__(self, backend: Backend, stream: Stream, problem: Problem, plan: Planner) -> None:
        self.backend, self._recipe = backend, _Recipe(plan, backend.batch_size)
        self._shared = backend.place((stream, dataclasses.replace(problem, parameter=None)))
        found = self._fetched(_on_data)
        self.point = Point.of(found.layout, found.value, found.parameter)
        self.batching, self._influence = backend.batching(found.lanes), found.influence

    def draw(self, numbers: Array) -> Columns:
        return self.batching.map(
            lambda batch: self.backend.run(_draw, self._recipe, batch, *self._shared), numbers
        )

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        samples = self._fetched(_leave_out)
        return [sample._replace(used=int(sample.used), eps=float(sample.eps)) for sample in samples]

    def quick_leave_out(self) -> list[LeftOut] | None:
        samples = self._fetched(_quick_leave_out)
        return [LeftOut(s, round(repeats.sum()), repeats=repeats) for s, repeats in samples] or None

    def influence(self) -> InfluenceSums:
        return self._influence

    @own_settings()
    def _fetched(self, question: Callable[..., PyTree]) -> PyTree:
        return jax.tree.map(np.asarray, question(self._recipe, *self._shared))


def _draw(recipe: _Recipe, numbers: Array, stream: Stream, problem: Problem) -> Columns:
    return recipe.replicator(stream, problem).draw(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _on_data(recipe: _Recipe, stream: Stream, problem: Problem) -> _OnData:
    inner = recipe.replicator(stream, problem)
    influence = inner.influence() if Trait.ACCELERATES in problem.designs[0].traits else None
    point = inner.point
    return _OnData(point.value, point.parameter, influence, point.layout, inner.batching.size)


@functools.partial(jax.jit, static_argnums=0)
def _leave_out(recipe: _Recipe, stream: Stream, problem: Problem) -> list[LeftOut]:
    return recipe.replicator(stream, problem).leave_out()


@functools.partial(jax.jit, static_argnums=0)
def _quick_leave_out(recipe: _Recipe, stream: Stream, problem: Problem) -> list[KeptLeftOut]:
    samples = recipe.replicator(stream, problem).quick_leave_out()
    return [kept(jnp, sample) for sample in samples or []]
