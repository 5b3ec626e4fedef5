"""A statistic that holds a user's function, as the JAX program that it traces to."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ChangedShape, Template
from halfwidth._inputs.programs import Program, Untraceable, trace, trace_repeatable
from halfwidth._inputs.stand_ins import standing_in_for
from halfwidth._resampling.kernels.general.drawings import Drawing
from halfwidth._statistics.base import Statistic

_MOST_EQUATIONS = 5000


@pytree
class TracedFunction(Statistic):
    program: Program

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        return self.program(data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        return self.program(prepared, weights)


def as_arguments(statistic: Statistic, data: PyTree) -> PyTree:
    """Concrete data as the arguments of a program: arrays of numbers, with dicts in their order."""
    if type(data) is not tuple or not (
        statistic.holds_function or any(type(t) is dict for t in data)
    ):
        return data  # What a built-in statistic has prepared is not the user's, and stays.
    if not statistic.holds_function:
        return tuple(samples.as_arrays(t) if type(t) is dict else t for t in data)
    arrays = samples.numbers_only(samples.as_arrays(data))
    if not all(map(samples.is_numeric, tables.arrays_of(arrays))) or not tables.arrays_of(arrays):
        raise Untraceable("JAX cannot trace the statistic: its data are not arrays of numbers")
    return arrays


def of(
    statistic: Statistic, drawing: Drawing, data: PyTree, template: Template, own: Data | None
) -> TracedFunction:
    """Raises `Untraceable` if JAX cannot trace the statistic on what the drawing gives it.

    In a concrete call, `own` are the objects that the plain call took, and `template` its result.
    """
    if not drawing.has_one_length or (drawing.gives == "weights" and not statistic.takes_weights):
        raise Untraceable(
            "resamples of varying size cannot be traced: such a function works outside jit and "
            "vmap, or use stats.weighted"
        )
    tracing = _Tracing(statistic, own)

    def evaluate(drawing: Drawing, data: PyTree, number: Array) -> PyTree:
        return drawing.evaluate(jnp, tracing, data, drawing.draw(jnp, number, data), lambda x: x)

    jax.eval_shape(evaluate, drawing, data, np.uint32(0))
    assert tracing.program is not None
    if own is not None:
        _require_usable(tracing.program, template)
    return TracedFunction(tracing.program)


def digest_of(statistic: Statistic, data: Data) -> str | None:
    """Of a JAX function's program on data like these, with all its constants. Otherwise None."""
    if statistic.reads_own_objects:
        answer = calls.plain_call(
            functools.partial(statistic.evaluate, np), data, statistic.given_jax
        )
        data = answer.data if calls.is_jax(answer.value) else ()
    with contextlib.suppress(Untraceable), jax.enable_x64(True):
        evaluate = functools.partial(statistic.evaluate, jnp)
        return trace(evaluate, as_arguments(statistic, data)).digest()
    return None


def _require_usable(program: Program, template: Template) -> None:
    """A program must not lose the plain call's precision, or take far too long to compile."""
    traced = Template.of(program.shapes)
    try:
        template.matched(traced.tree)
    except ChangedShape as error:
        raise Untraceable("the statistic has another shape when it is traced") from error
    if traced.dtype.itemsize < template.dtype.itemsize or program.size > _MOST_EQUATIONS:
        raise Untraceable("the statistic's program is too coarse, or too long, to use")
    program.require_vmap()


class _Tracing(Statistic):
    """Stands in for a statistic, and traces it on the shapes that a drawing gives it."""

    program: Program | None = None

    def __init__(self, statistic: Statistic, own: Data | None) -> None:
        self._statistic, self._own = statistic, own

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        return self._result(lambda data: self._statistic.evaluate(jnp, self._given(data)), data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        def weighted(data: Data, weights: tuple[Array, ...]) -> PyTree:
            statistic = self._statistic
            return statistic.weighted(jnp, statistic.prepare(jnp, self._given(data)), weights)

        return self._result(weighted, prepared, weights)

    def _given(self, data: Data) -> Data:
        return data if self._own is None else standing_in_for(self._own, data)

    def _result(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if self.program is None:
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
            with jax.default_matmul_precision("highest"):
                self.program = trace_repeatable(function, *shapes, what="the statistic")
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.program.shapes)
