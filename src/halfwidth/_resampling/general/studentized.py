"""Replicates together with a standard error from each resample, for the bootstrap-t interval."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.general.drawings import (
    Drawing,
    Hold,
    RandomDrawing,
    Resamples,
    each,
    resampled,
)
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.path import Path, ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Plan
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.means import MeanFunction

INNER_RESAMPLES = 100
_INNER_STREAMS = 2**16  # Beyond the children that the samples take.


def has_derivative(statistic: Statistic) -> bool:
    return isinstance(innermost(statistic), MeanFunction)


class StudentizedPath(Path):
    """`draw` gives the components and then their standard errors.

    Attributes:
        value_error: the standard error on the data; None if the replicates' own is to be used.
    """

    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        task: ResamplingTask,
        error: Statistic | None,
        batch_size: int | None,
    ) -> None:
        self._main = main = GeneralPath(runner, stream, task, batch_size)
        self.runner, self.layout, self.value, self.parameter = (
            runner,
            main.layout,
            main.value,
            main.parameter,
        )
        self.lanes, self.threaded, self.notice = main.lanes, main.threaded, main.notice
        self.value_error: Any = None
        self._errors: Callable[[Any], Any]
        if error is not None:
            errors = GeneralPath(
                runner, stream, dataclasses.replace(task, statistic=error), batch_size
            )
            if errors.layout != main.layout:
                raise ValueError(
                    "studentize must return a standard error for each component, "
                    "in the statistic's shape"
                )
            self._errors, self.value_error = errors.draw, errors.value
            self.lanes, self.threaded = (
                min(main.lanes, errors.lanes),
                main.threaded and errors.threaded,
            )
            self.notice = main.notice or errors.notice
        elif has_derivative(task.statistic):
            data, delta = main.evaluator.data, _DeltaErrors(main.resamples, False)
            self._errors = main.evaluator.over(delta, data, main.layout.size)
            on_data = main.evaluator.over(_DeltaErrors(main.resamples, True), data)
            self.value_error = on_data(np.zeros(runner.devices, np.uint32))[0]
            self.lanes = main.evaluator.lanes(delta, copies=main.layout.size)
        else:
            inner = tuple(stream.child(_INNER_STREAMS, i) for i in range(len(task.plans)))
            nested = _NestedErrors(main.resamples, inner)
            self._errors = main.evaluator.over(nested, copies=INNER_RESAMPLES)
            self.lanes = main.evaluator.lanes(nested, copies=INNER_RESAMPLES)

    @property
    def eps(self) -> float:
        return self._main.eps

    def draw(self, numbers: Any) -> Any:
        return self.runner.xp.concatenate([self._main.draw(numbers), self._errors(numbers)], axis=1)

    def influence_sums(self) -> Any:
        return self._main.influence_sums()


@pytree
class _DeltaErrors(Drawing):
    """The delta method: a row's influence is the statistic's derivative by that row's weight."""

    resamples: Resamples
    undisturbed: bool = dataclasses.field(metadata=STATIC)

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        if self.undisturbed:
            plans = self.resamples.plans
            lengths = map(tables.row_count, samples_of(data, len(plans)))
            return tuple(plan.undisturbed(xp, n) for plan, n in zip(plans, lengths, strict=True))
        return self.resamples.draw(xp, number, data)

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: Any, drawn: Any, hold: Hold
    ) -> Any:
        plans: tuple[Plan, ...] = self.resamples.plans
        if self.resamples.gives == "weights":
            weights = drawn
        else:
            if self.resamples.gives == "rows":
                drawn = tuple(map(resampled, samples_of(data, len(plans)), drawn))
            elif self.undisturbed:
                drawn = samples_of(data, len(plans))
            data, weights = (
                hold(sum(drawn, ())),
                tuple(jnp.ones(tables.row_count(s)) for s in drawn),
            )

        def error(*influences: Any) -> Any:
            variance = sum(
                plan.variance_of_sum(jnp, influence.reshape(-1, len(weight)).T, weight)
                for plan, influence, weight in zip(plans, influences, weights, strict=True)
            )
            return jnp.sqrt(variance).reshape(influences[0].shape[:-1])

        prepared = statistic.prepare(jnp, data)
        slopes = jax.jacrev(lambda w: statistic.weighted(jnp, prepared, w))(weights)
        shape: Any = jax.tree.structure(
            jax.eval_shape(lambda: statistic.weighted(jnp, prepared, weights))
        )
        return shape.unflatten(error(*leaf) for leaf in shape.flatten_up_to(slopes))


@pytree
class _NestedErrors(RandomDrawing):
    """The spread of the statistic over resamples of the resample."""

    resamples: Resamples
    inner_streams: tuple[Stream, ...]

    @property
    def gives(self) -> str:  # type: ignore[override]
        return self.resamples.gives

    def draw(self, xp: Namespace, number: Any, data: Any) -> tuple[Any, ...]:
        def within(inner: Any) -> tuple[Any, ...]:
            parts = zip(
                self.resamples.plans, self.resamples.streams, self.inner_streams, strict=True
            )
            return tuple(
                plan.draw_within(outer, number, own.child(inner)) for plan, outer, own in parts
            )

        return jax.vmap(within)(jnp.arange(INNER_RESAMPLES))

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: Any, drawn: Any, hold: Hold
    ) -> Any:
        def spread(values: Any) -> Any:
            values = xp.asarray(values).astype(xp.result_type(values, np.float32))
            defined = xp.isfinite(values)
            count = defined.sum(axis=0)
            mean = xp.where(defined, values, 0).sum(axis=0) / count
            return xp.sqrt(xp.where(defined, (values - mean) ** 2, 0).sum(axis=0) / (count - 1))

        inner = each(xp, lambda one: self.resamples.evaluate(xp, statistic, data, one, hold), drawn)
        return jax.tree.map(spread, inner)
