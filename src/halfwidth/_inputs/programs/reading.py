"""Reading a jaxpr: its equations, its parts and its cost."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.extend import core

from halfwidth._arrays.types import Array

CALLBACK_WORK = 2**20
_ASSUMED_LOOP_STEPS = 32


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of a program, those in its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def excerpt(
    jaxpr: core.Jaxpr,
    steps: Sequence[core.JaxprEqn],
    inputs: Sequence[core.Var],
    outputs: Sequence[core.Var | core.Literal],
) -> Callable[..., Sequence[jax.Array]]:
    """Some equations of a program, as a function from their `inputs` to their `outputs`."""
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    part = core.Jaxpr([], inputs, outputs, steps, jaxpr.effects, names)
    return core.jaxpr_as_fun(core.ClosedJaxpr(part, []))


def with_invariants_done(program: core.ClosedJaxpr) -> Callable[..., Sequence[jax.Array]]:
    """A program as a function, once the equations that need none of its arguments are evaluated.

    Called outside a loop, it spares each step work such as factoring a constant matrix.
    """
    jaxpr, varying = program.jaxpr, set(program.jaxpr.invars)
    once, each_time = [], []
    for step in jaxpr.eqns:
        if step.effects or any(isinstance(a, core.Var) and a in varying for a in step.invars):
            varying.update(step.outvars)
            each_time.append(step)
        else:
            once.append(step)
    read = [*(atom for step in each_time for atom in step.invars), *jaxpr.outvars]
    shared = list(dict.fromkeys(a for a in read if isinstance(a, core.Var) and a not in varying))
    values = excerpt(jaxpr, once, jaxpr.constvars, shared)(*program.consts)
    rest = excerpt(jaxpr, each_time, [*shared, *jaxpr.invars], jaxpr.outvars)
    return functools.partial(rest, *values)


def program_cost(jaxpr: core.Jaxpr) -> tuple[int, int]:
    """Roughly the operations of a program, and the cells of its largest result."""
    work, footprint = 0, 1
    for step in jaxpr.eqns:
        cells, name = _cells(step), step.primitive.name
        repeats = _ASSUMED_LOOP_STEPS if name == "while" else step.params.get("length", 1)
        work += CALLBACK_WORK if "callback" in name else cells
        footprint = max(footprint, cells)
        for inner in core.jaxprs_in_params(step.params):
            inner_work, inner_footprint = program_cost(inner)
            work, footprint = work + repeats * inner_work, max(footprint, inner_footprint)
    return work, footprint


def _cells(step: core.JaxprEqn) -> int:
    return sum(math.prod(getattr(result.aval, "shape", ())) for result in step.outvars)


def type_of(atom: core.Var | core.Literal) -> jax.core.ShapedArray:
    """For an atom that is an array, as all are but those that order side effects."""
    assert isinstance(atom.aval, jax.core.ShapedArray)
    return atom.aval


def bits_of(value: Array) -> np.ndarray:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.ascontiguousarray(value).reshape(-1).view(np.uint8)
