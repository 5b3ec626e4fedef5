"""Replicates together with a standard error from each resample, for the bootstrap-t interval."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ChangedShape
from halfwidth._random.generator import Stream
from halfwidth._resampling.general.drawings import (
    Drawing,
    Drawn,
    Hold,
    Resamples,
    each,
    resampled,
)
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Plan
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.recognition import holds_function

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
        own: Data | None,
        batch_size: int | None,
    ) -> None:
        self._main = main = GeneralPath(runner, stream, task, batch_size)
        self.runner, self.layout, self.names = runner, main.layout, main.names
        self.labels = main.labels
        self.value, self.parameter = main.value, main.parameter
        self.value_error: Array | None = None
        evaluator, is_built_in = main.evaluator, not holds_function(task.statistic)
        if error is not None:
            data = own if own and runner.xp is np and error.reads_own_objects else task.data
            of_errors = Evaluator(runner, error, data, batch_size)
            try:
                of_errors.match(evaluator.template)
            except ChangedShape:
                raise ValueError(
                    "studentize must return a standard error for each component, "
                    "in the statistic's shape"
                ) from None
            self._errors = of_errors.over(Resamples.of(task.plans, stream, error))
            self.value_error = of_errors.value
        elif has_derivative(task.statistic) and (is_built_in or main.is_compiled):
            delta, on_data = (_DeltaErrors(main.resamples, same) for same in (False, True))
            self._errors = evaluator.over(delta, evaluator.data, main.layout.size)
            numbers = np.zeros(runner.devices, np.uint32)
            self.value_error = evaluator.over(on_data, evaluator.data)(numbers)[0]
        elif any(type(plan).draw_within is Plan.draw_within for plan in task.plans):
            raise ValueError(
                "studentize=True needs of_means' functions written for JAX under this scheme; "
                "or pass a function of the data that gives the standard error"
            )
        else:
            inner = tuple(stream.child(_INNER_STREAMS, i) for i in range(len(task.plans)))
            nested = _NestedErrors(main.resamples, inner)
            self._errors = evaluator.over(nested, copies=INNER_RESAMPLES)
        self.lanes = min(main.lanes, self._errors.lanes)
        self.threaded = main.threaded and self._errors.threaded

    @property
    def eps(self) -> float:
        return self._main.eps

    def draw(self, numbers: Array) -> Array:
        return self.runner.xp.concatenate([self._main.draw(numbers), self._errors(numbers)], axis=1)

    def brief_left_out(self) -> list[LeftOut] | None:
        return self._main.brief_left_out()

    def influence_sums(self) -> Array:
        return self._main.influence_sums()


@pytree
class _DeltaErrors(Drawing):
    """The delta method: a row's influence is the statistic's derivative by that row's weight."""

    resamples: Resamples
    undisturbed: bool = dataclasses.field(metadata=STATIC)

    @property
    def gives(self) -> str:
        return "data"

    @property
    def needs_tracing(self) -> bool:
        return True

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        if self.undisturbed:
            plans = self.resamples.plans
            lengths = map(tables.row_count, samples_of(data, len(plans)))
            return tuple(map(xp.arange if self.resamples.gives == "rows" else xp.ones, lengths))
        return self.resamples.draw(xp, number, data)

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        plans: tuple[Plan, ...] = self.resamples.plans
        if self.resamples.gives == "weights":
            weights = drawn
        else:
            if self.resamples.gives == "rows":
                drawn = tuple(map(resampled, samples_of(data, len(plans)), drawn))
            elif self.undisturbed:
                drawn = tuple(samples_of(data, len(plans)))
            data, weights = (
                hold(sum(drawn, ())),
                tuple(jnp.ones(tables.row_count(s)) for s in drawn),
            )

        def error(*influences: Array) -> Array:
            variance = sum(
                plan.variance_of_sum(jnp, influence.reshape(-1, len(weight)).T, weight)
                for plan, influence, weight in zip(plans, influences, weights, strict=True)
            )
            return jnp.sqrt(variance).reshape(influences[0].shape[:-1])

        prepared = statistic.prepare(jnp, data)
        slopes = jax.jacrev(lambda w: statistic.weighted(jnp, prepared, w))(weights)
        shape: PyTree = jax.tree.structure(
            jax.eval_shape(lambda: statistic.weighted(jnp, prepared, weights))
        )
        return shape.unflatten(error(*leaf) for leaf in shape.flatten_up_to(slopes))


@pytree
class _NestedErrors(Drawing):
    """The spread of the statistic over resamples of the resample."""

    resamples: Resamples
    inner_streams: tuple[Stream, ...]

    @property
    def gives(self) -> str:
        return self.resamples.gives

    @property
    def is_traceable(self) -> bool:
        return self.resamples.is_traceable

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        def within(inner: Array) -> Drawn:
            streams = tuple(stream.child(inner) for stream in self.inner_streams)
            return self.resamples.draw_within(number, streams)

        inner = xp.arange(INNER_RESAMPLES)
        return within(inner[:, None]) if xp is np else jax.vmap(within)(inner)

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        def spread(values: Array) -> Array:
            values = xp.asarray(values).astype(xp.result_type(values, np.float32))
            defined = xp.isfinite(values)
            count = defined.sum(axis=0)
            mean = xp.where(defined, values, 0).sum(axis=0) / count
            return xp.sqrt(xp.where(defined, (values - mean) ** 2, 0).sum(axis=0) / (count - 1))

        inner = each(xp, lambda one: self.resamples.evaluate(xp, statistic, data, one, hold), drawn)
        return jax.tree.map(spread, inner)
