"""The ways to disturb the data before a statistic is evaluated, numbered from 0."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.general.counting_sort import call_with_sorted, sorted_resample
from halfwidth._resampling.looping import rows_at
from halfwidth._resampling.path import samples_of
from halfwidth._resampling.schemes.base import Plan
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic

Hold = Callable[[Any], Any]  # Marks arrays that are worth keeping rather than computing again.


class Drawing:
    """A pytree. With `gives == "weights"`, `data` is what the statistic's `prepare` made."""

    gives: Any = "rows"

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        """For each sample, its rows, its weights or its new tables."""
        raise NotImplementedError

    def draw_on_host(self, runner: Runner, numbers: np.ndarray, data: Any) -> list[Any]:
        return [self.draw(np, int(number), data) for number in numbers]

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: Any, drawn: Any, hold: Hold
    ) -> Any:
        if self.gives == "weights":
            return statistic.weighted(xp, data, drawn)
        if self.gives == "rows":
            drawn = tuple(map(resampled, samples_of(data, len(drawn)), drawn))
        return statistic.evaluate(xp, hold(sum(drawn, ())))


class RandomDrawing(Drawing):
    """Its draws are made by a compiled kernel even for a statistic that runs on the host."""

    def draw_on_host(self, runner: Runner, numbers: np.ndarray, data: Any) -> list[Any]:
        drawn = runner.run(_draw_each, None, numbers, self, data if self.gives == "data" else None)
        return [jax.tree.map(lambda x, i=i: np.array(x[i]), drawn) for i in range(len(numbers))]


@pytree
class Whole(Drawing):
    gives = "data"

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        return (tables.map_arrays(np.array, data) if xp is np else data,)  # A function may write.


@pytree
class Resamples(RandomDrawing):
    plans: tuple[Plan, ...]
    streams: tuple[Stream, ...]

    @property
    def gives(self) -> str:  # type: ignore[override]
        return self.plans[0].gives

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        count = len(self.plans)
        samples = samples_of(data, count) if self.gives == "data" else [None] * count
        return tuple(
            plan.draw(stream, number, sample)
            for plan, stream, sample in zip(self.plans, self.streams, samples, strict=True)
        )

    def draw_on_host(self, runner: Runner, numbers: np.ndarray, data: Any) -> list[Any]:
        if self.gives == "data":
            return super().draw_on_host(runner, numbers, data)
        return list(zip(*self.draw(np, numbers[:, None], data), strict=True))


@pytree
class RowsLeftOut(Drawing):
    """Group g is `size` consecutive places of `order` in one sample; the last may overlap."""

    order: Any
    sample: int = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    size: int = dataclasses.field(metadata=STATIC)

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        kept = len(self.order) - self.size
        start = xp.minimum(xp.asarray(number).astype(np.int32) * self.size, kept)
        rows = xp.where(xp.arange(kept) < start, self.order[:kept], self.order[self.size :])
        return tuple(
            rows if i == self.sample else slice(None) if xp is not np else np.arange(n)
            for i, n in enumerate(self.lengths)
        )


@pytree
class WeightsLeftOut(Drawing):
    """The rows of one sample whose `group` is g get no weight."""

    group: Any
    sample: int = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    gives = "weights"

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        kept = (self.group != xp.asarray(number).astype(np.int32)).astype(float)
        return tuple(kept if i == self.sample else xp.ones(n) for i, n in enumerate(self.lengths))


@pytree
class SortedByCounting(Drawing):
    """A drawing of rows, which spares the statistic its sorts of the resampled columns.

    `orders` has an entry for each leaf of the data: the order that sorts it, if it is a column.
    """

    drawing: Drawing
    orders: list[Any]

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        return self.drawing.draw(xp, number, data)

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: Any, drawn: Any, hold: Hold
    ) -> Any:
        samples = samples_of(data, len(drawn))
        leaves = [
            (array, rows)
            for sample, rows in zip(samples, drawn, strict=True)
            for array in jax.tree.leaves(sample)
        ]
        ordered = [
            None if order is None else sorted_resample(array, order, rows)
            for (array, rows), order in zip(leaves, self.orders, strict=True)
        ]
        resample = hold(sum(map(resampled, samples, drawn), ()))
        return call_with_sorted(functools.partial(statistic.evaluate, xp), resample, ordered)


def resampled(sample: tuple[Table, ...], rows: Any) -> tuple[Table, ...]:
    if isinstance(rows, jax.Array):
        return tables.map_arrays(lambda array: rows_at(jnp.asarray(array), rows), sample)
    return tables.take_rows(sample, rows)


def each(xp: Namespace, function: Callable[[Any], Any], stacked: Any) -> Any:
    """`function` along axis 0 of a pytree, with the results stacked."""
    if xp is not np:
        return jax.lax.map(function, stacked)
    count = len(jax.tree.leaves(stacked)[0])
    results = [function(jax.tree.map(lambda x, i=i: x[i], stacked)) for i in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _draw_each(_: None, numbers: Any, drawing: Drawing, data: tuple[Table, ...] | None) -> Any:
    return jax.vmap(lambda number: drawing.draw(jnp, number, data))(numbers)
