"""A jaxpr with its constants taken out, and how to run it with others in their place.

The user's own calls, loops and branches are opened, so that their constants come out too. Any other
equation stays whole, and the constants inside it count towards its signature.
"""

import functools
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from halfwidth._arrays.types import Array
from halfwidth._inputs.programs import signatures
from halfwidth._inputs.programs.reading import type_of
from halfwidth._inputs.programs.signatures import Signature

_LIBRARIES = tuple(
    f" at {folder}{os.sep}"
    for folder in (os.path.dirname(jax.__file__), __file__.rsplit(os.sep, 3)[0])
)
_CHEAP_POWERS = (-1, -0.5, 0.5, 1, 2, 3)  # XLA needs no logarithm for these, if it can see them.
_BODIES = {
    "jit": ("jaxpr",),
    "remat2": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}

# From 0 up, a variable in order of definition. From -1 down, a constant. Or a number left in place.
Operand = int | core.Literal


class Step(NamedTuple):
    """`equation` has no operands, and none of the parameters that became `bodies`."""

    equation: core.JaxprEqn
    operands: tuple[Operand, ...]
    bodies: tuple["Outline", ...]


class Outline(NamedTuple):
    steps: tuple[Step, ...]
    results: tuple[Operand, ...]
    signature: Signature


class Outliner:
    """Makes the outlines of one trace, and gathers their `constants`."""

    def __init__(self) -> None:
        self.constants: list[Array] = []
        self._made: dict[int, Outline] = {}

    def outline(self, program: core.Jaxpr | core.ClosedJaxpr) -> Outline:
        if id(program) not in self._made:
            self._made[id(program)] = self._outline(program)
        return self._made[id(program)]

    def _outline(self, program: core.Jaxpr | core.ClosedJaxpr) -> Outline:
        jaxpr = getattr(program, "jaxpr", program)
        places = {variable: place for place, variable in enumerate(jaxpr.invars)}
        defined = len(places)
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            places[variable] = self._lifted(value, variable)

        def operands_of(atoms: Sequence[core.Var | core.Literal]) -> tuple[int, ...]:
            return tuple(
                self._lifted(a.val, a) if isinstance(a, core.Literal) else places[a] for a in atoms
            )

        steps, parts = [], []
        for equation in jaxpr.eqns:
            operands: tuple[Operand, ...]
            described: tuple[object, ...]
            if (power := _cheap_power_of(equation)) is not None:
                (base,) = operands_of(equation.invars[:1])
                operands = base, power
                described = base, str(power.aval), float(power.val)
            else:
                operands = described = operands_of(equation.invars)
            opened = _BODIES[equation.primitive.name] if _opens(equation) else ()
            inner = jax.tree.leaves([equation.params[name] for name in opened])
            bodies = tuple(map(self.outline, inner))
            steps.append(Step(_stripped(equation, opened), operands, bodies))
            # The name of a user's function is no part of what it computes.
            operation = signatures.of_operation(equation, (*opened, "name") if opened else ())
            parts.append((operation, described, tuple(body.signature for body in bodies)))
            for variable in equation.outvars:
                places[variable], defined = defined, defined + 1
        results = operands_of(jaxpr.outvars)
        signature = Signature((signatures.of_types(jaxpr.invars), tuple(parts), results))
        return Outline(tuple(steps), results, signature)

    def _lifted(self, value: Array, atom: core.Var | core.Literal) -> int:
        # A tracer, a key or a large array stays as it is.
        is_kept = isinstance(value, jax.Array) and (
            isinstance(value, jax.core.Tracer) or not isinstance(atom, core.Literal)
        )
        self.constants.append(value if is_kept else np.asarray(value, type_of(atom).dtype))
        return -len(self.constants)


def run(outline: Outline, constants: Sequence[Array], *arguments: Array) -> list[Array]:
    """The results of an outline, for use under tracing."""
    variables = list(arguments)

    def read(operand: Operand) -> Array:
        if isinstance(operand, core.Literal):
            return operand.val
        return variables[operand] if operand >= 0 else constants[-1 - operand]

    for equation, operands, bodies in outline.steps:
        values, primitive = list(map(read, operands)), equation.primitive
        if bodies:
            variables += _run_opened(equation, bodies, constants, values)
            continue
        with equation.ctx.manager:
            found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        variables += found if primitive.multiple_results else [found]
    return [jax.numpy.asarray(read(result)) for result in outline.results]


def _run_opened(
    equation: core.JaxprEqn,
    bodies: Sequence[Outline],
    constants: Sequence[Array],
    values: list[Array],
) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    calls = [functools.partial(run, body, constants) for body in bodies]
    if name == "jit":
        return calls[0](*values)
    if name == "remat2":
        return jax.checkpoint(calls[0], policy=params["policy"])(*values)
    if name == "cond":
        return jax.lax.switch(values[0], calls, *values[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: calls[0](*values[:first], *state)[0],
            lambda state: calls[1](*values[first:second], *state),
            values[second:],
        )
    first, carried = params["fixed"], params["carried"]

    def step(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        found = calls[0](*values[:first], *state, *row)
        return found[:carried], found[carried:]

    options = {option: params[option] for option in ("length", "reverse", "unroll")}
    start, rows = values[first : first + carried], values[first + carried :]
    state, stacked = jax.lax.scan(step, start, rows, **options)
    return [*state, *stacked]


def _opens(equation: core.JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if name not in _BODIES or not all(body in params for body in _BODIES[name]):
        return False
    if name == "jit":
        source = params["jaxpr"].jaxpr.debug_info.func_src_info or ""
        return bool(params["jaxpr"].consts) or not any(path in source for path in _LIBRARIES)
    if name == "while":  # Under vmap each lane may have its own condition.
        return not params["cond_jaxpr"].out_avals[0].shape
    return params.get("branches_platforms") is None and not params.get("differentiated")


def _cheap_power_of(equation: core.JaxprEqn) -> core.Literal | None:
    power = equation.invars[1] if equation.primitive.name == "pow" else None
    if isinstance(power, core.Literal) and not np.ndim(power.val) and power.val in _CHEAP_POWERS:
        return power
    return None


def _stripped(equation: core.JaxprEqn, opened: tuple[str, ...]) -> core.JaxprEqn:
    params = equation.params
    if opened:
        params = {name: value for name, value in params.items() if name not in opened}
    if opened and equation.primitive.name == "scan":
        # JAX's versions record these counts differently. What is scanned has one more axis.
        body = equation.params["jaxpr"]
        whole_in, whole_out = (
            sum(type_of(atom).ndim == aval.ndim for atom, aval in zip(atoms, avals, strict=True))
            for atoms, avals in (
                (equation.invars, body.in_avals),
                (equation.outvars, body.out_avals),
            )
        )
        params |= {"fixed": whole_in - whole_out, "carried": whole_out}
    return equation.replace(invars=[], outvars=[], params=params)
