"""Three ways to replicate a standard error on the resamples of an `AnyStatistic`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.outputs import ChangedShape
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem, samples_of
from halfwidth._resampling.kernels.general.any_statistic import AnyStatistic
from halfwidth._resampling.kernels.general.drawings import (
    Drawing,
    Drawn,
    Hold,
    Resamples,
    each,
    resampled,
)
from halfwidth._resampling.kernels.general.evaluator import Evaluated, Evaluator
from halfwidth._resampling.schemes.design import Design
from halfwidth._statistics.base import Statistic

INNER_RESAMPLES = 100
_INNER_STREAMS = 2**16  # Beyond the children that the samples take.


def by_function(
    main: AnyStatistic, stream: Stream, problem: Problem, error: Statistic
) -> Evaluated:
    evaluator = Evaluator(main.backend, error, problem.own_data or problem.data)
    try:
        evaluator.match(main.evaluator.template)
    except ChangedShape:
        raise ValueError(
            "studentize must return a standard error for each component, in the statistic's shape"
        ) from None
    evaluation = evaluator.over(Resamples.of(problem.designs, stream, error))
    return Evaluated(evaluator, evaluation, evaluator.value)


def by_delta_method(main: AnyStatistic) -> Evaluated:
    """Only JAX can take the derivative, so this raises `Untraceable` where JAX cannot trace."""
    evaluator, components = main.evaluator, main.point.layout.size
    on_resamples, on_data = (_DeltaErrors(main.resamples, same) for same in (False, True))
    evaluation = evaluator.compiled_over(on_resamples, evaluator.data, components)
    error = evaluator.compiled_over(on_data, evaluator.data)(np.zeros(1, np.uint32))[0]
    return Evaluated(evaluator, evaluation, error)


def by_nested_resamples(main: AnyStatistic, stream: Stream) -> Evaluated:
    inner = tuple(stream.child(_INNER_STREAMS, i) for i in range(len(main.resamples.designs)))
    nested = _NestedErrors(main.resamples, inner)
    return Evaluated(main.evaluator, main.evaluator.over(nested, copies=INNER_RESAMPLES))


@pytree
class _DeltaErrors(Drawing):
    """The delta method: a row's influence is the statistic's derivative by that row's weight."""

    resamples: Resamples
    undisturbed: bool = dataclasses.field(metadata=STATIC)

    @property
    def gives(self) -> str:
        return "data"

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        if self.undisturbed:
            designs = self.resamples.designs
            lengths = map(tables.row_count, samples_of(data, len(designs)))
            return tuple(map(xp.arange if self.resamples.gives == "rows" else xp.ones, lengths))
        return self.resamples.draw(xp, number, data)

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        designs: tuple[Design, ...] = self.resamples.designs
        if self.resamples.gives == "weights":
            weights = drawn
        else:
            if self.resamples.gives == "rows":
                drawn = tuple(map(resampled, samples_of(data, len(designs)), drawn))
            elif self.undisturbed:
                drawn = tuple(samples_of(data, len(designs)))
            data, weights = (
                hold(sum(drawn, ())),
                tuple(jnp.ones(tables.row_count(s)) for s in drawn),
            )

        def error(*influences: Array) -> Array:
            variance = sum(
                design.variance_of_sum(jnp, influence.reshape(-1, len(weight)).T, weight)
                for design, influence, weight in zip(designs, influences, weights, strict=True)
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
    def has_one_length(self) -> bool:
        return self.resamples.has_one_length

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
