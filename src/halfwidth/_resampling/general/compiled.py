"""A statistic as a JAX program, and the kernel that maps it over drawings."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.tracing import unfused
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import Template
from halfwidth._inputs.programs import Program, Untraceable, equations, trace, trace_repeatable
from halfwidth._resampling.general import counting_sort
from halfwidth._resampling.general.drawings import Drawing
from halfwidth._resampling.looping import stored
from halfwidth._results.components import Layout
from halfwidth._running.runner import quick_to_compile
from halfwidth._statistics.base import Statistic

_MOST_EQUATIONS = 5000
_FEW_ROWS = 64
_JUMPS = {
    *("lt", "le", "gt", "ge", "eq", "ne", "is_finite", "floor", "ceil", "round", "sign", "rem"),
    *("max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"),
    *("argmax", "argmin", "sort"),
}


@pytree
class TracedFunction(Statistic):
    """A statistic that holds a user's function, as the program that it traced to in this call."""

    program: Program

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        return self.program(data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        return self.program(prepared, weights)

    @property
    def sorts(self) -> bool:
        return any(step.primitive.name == "sort" for step in self._steps)

    @property
    def forgives(self) -> bool:
        """Whether it may pass over what NumPy would not: an index out of range, or `n // 0`."""

        def is_lenient(step: core.JaxprEqn) -> bool:
            if step.primitive.name in ("div", "rem"):
                return jnp.issubdtype(getattr(step.outvars[0].aval, "dtype", float), jnp.integer)
            return step.primitive.name in ("gather", "dynamic_slice")

        return any(map(is_lenient, self._steps))

    @property
    def compares_results(self) -> bool:
        """Whether it compares, sorts or rounds a float that it has computed.

        That would hide, on all but a few resamples, that pandas skips a NaN or has another divisor.
        """
        jaxpr = self.program.jaxpr.jaxpr
        given, computed = set(jaxpr.invars), set[core.Var]()
        for step in jaxpr.eqns:
            read = {atom for atom in step.invars if isinstance(atom, core.Var)}
            if read & computed and any(map(_jumps, _with_inner_steps(step))):
                return True
            if read & given:
                given.update(step.outvars)
                if read & computed or step.primitive.name != "convert_element_type":
                    computed.update(filter(_is_float, step.outvars))
        return False

    @functools.cached_property
    def _steps(self) -> list[core.JaxprEqn]:
        return list(equations(self.program.jaxpr.jaxpr))


def _with_inner_steps(step: core.JaxprEqn) -> list[core.JaxprEqn]:
    return [
        step,
        *(own for inner in core.jaxprs_in_params(step.params) for own in equations(inner)),
    ]


def _jumps(step: core.JaxprEqn) -> bool:
    if step.primitive.name == "convert_element_type":
        return _is_float(step.invars[0]) and not _is_float(step.outvars[0])
    return step.primitive.name in _JUMPS


def _is_float(atom: core.Var | core.Literal) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


class _Tracing(Statistic):
    """Stands in for a statistic, and traces it on the shapes that a drawing gives it."""

    program: Program | None = None

    def __init__(self, statistic: Statistic, is_concrete: bool) -> None:
        self._statistic, self._is_concrete = statistic, is_concrete

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        return self._result(functools.partial(self._statistic.evaluate, jnp), data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        return self._result(functools.partial(_weighted, self._statistic), prepared, weights)

    def _result(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if self.program is None:
            self.program = _program_of(function, arguments, self._is_concrete)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.program.shapes)


def _weighted(statistic: Statistic, data: Data, weights: tuple[Array, ...]) -> PyTree:
    return statistic.weighted(jnp, statistic.prepare(jnp, data), weights)


def _program_of(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], is_concrete: bool
) -> Program:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    with jax.default_matmul_precision("highest"):
        if is_concrete:
            _refuse_a_step_for_each_row(function, shapes)
        program = trace_repeatable(
            function, *shapes, what="the statistic", trials=None if is_concrete else ()
        )
    if is_concrete and program.size > _MOST_EQUATIONS:
        raise Untraceable("the statistic's program is too long to compile")
    return program


def traced_function(
    statistic: Statistic, drawing: Drawing, data: PyTree, is_concrete: bool
) -> TracedFunction:
    """Raises `Untraceable` if JAX cannot trace the statistic, or should not."""
    tracing = _Tracing(statistic, is_concrete)

    def evaluate(drawing: Drawing, data: PyTree, number: Array) -> PyTree:
        return drawing.evaluate(jnp, tracing, data, drawing.draw(jnp, number, data), lambda x: x)

    jax.eval_shape(evaluate, drawing, data, np.uint32(0))
    assert tracing.program is not None
    return TracedFunction(tracing.program)


def digest_of(statistic: Statistic, data: Data) -> str | None:
    """Of the program on data of these shapes, with all its constants. None if there is none."""
    arrays = samples.numbers_only(samples.as_arrays(data))
    if not all(map(samples.is_numeric, tables.arrays_of(arrays))) or not tables.arrays_of(arrays):
        return None
    for form in calls.array_forms(arrays):
        with contextlib.suppress(Untraceable), jax.enable_x64(True):
            return _program_of(functools.partial(statistic.evaluate, jnp), (form,), True).digest()
    return None


def _refuse_a_step_for_each_row(function: Callable[..., PyTree], shapes: PyTree) -> None:
    """Tracing a Python loop over all rows, as in `sum(x)`, would take longer than the job."""

    def size_for(rows: int) -> int:
        def cut(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((rows, *like.shape[1:]), like.dtype)

        try:
            return trace(function, *jax.tree.map(cut, shapes)).size
        except Untraceable:  # It may need all its rows.
            return 0

    if max(like.shape[0] for like in jax.tree.leaves(shapes)) > 4 * _FEW_ROWS:
        size = size_for(_FEW_ROWS)
        if size >= _FEW_ROWS // 2 and size_for(2 * _FEW_ROWS) >= size + _FEW_ROWS // 2:
            raise Untraceable("the statistic loops over the rows in Python")


@dataclasses.dataclass(frozen=True)
class Kernel:
    """What the compiled code depends on, besides its arguments.

    Attributes:
        built_in: the statistic, unless it is passed as a `TracedFunction`.
        at_once: the drawings in one step.
    """

    built_in: Statistic | None
    layout: Layout
    dtype: np.dtype
    wide: bool
    at_once: int
    is_float64: bool


def evaluate_each(
    kernel: Kernel,
    numbers: Array,
    used: Array | None,
    function: TracedFunction | None,
    drawing: Drawing,
    data: PyTree,
    orders: list[Array | None] | None,
) -> Array:
    """The flat result for each number, or the first `used`. `counting_sort` explains `orders`."""
    statistic = kernel.built_in or function
    assert statistic is not None
    template = Template.of_layout(kernel.layout, kernel.dtype)

    def hold(array: jax.Array) -> Array:
        """Or a CPU would draw and gather again for each use that the statistic makes of them."""
        if kernel.wide:
            return array
        return stored(False, array) if array.dtype.kind == "i" else unfused(array)

    def evaluate(number: Array) -> Array:
        hold_all = functools.partial(jax.tree.map, hold)
        drawn = hold_all(drawing.draw(jnp, number, data))
        own = statistic if orders is None else counting_sort.Sparing(statistic, data, orders, drawn)
        with jax.default_matmul_precision("highest"):
            return template.flat(jnp, drawing.evaluate(jnp, own, data, drawn, hold_all))

    if len(numbers) <= kernel.at_once:
        return jax.vmap(evaluate)(numbers)
    if used is None:
        return jax.lax.map(evaluate, numbers, batch_size=kernel.at_once)
    steps = numbers.reshape(-1, kernel.at_once)
    of_step = jax.jit(jax.vmap(evaluate))  # Traced once for both uses.
    like = jax.eval_shape(of_step, steps[0])
    results = jax.lax.fori_loop(
        0,
        -(-used // kernel.at_once),
        lambda step, results: results.at[step].set(of_step(steps[step])),
        jnp.zeros((len(steps), *like.shape), like.dtype),
    )
    return results.reshape(len(numbers), -1)


@quick_to_compile
def evaluate_in_float64(kernel: Kernel, numbers: Array, *shared: PyTree) -> Array:
    """XLA then adds in vector lanes and not as a tree: twice as fast, but too rough for float32."""
    return evaluate_each(kernel, numbers, *shared)
