"""Faster forms, on a CPU, of operations in users' models. Results change by rounding alone.

A rule takes an equation only if it knows all its parameters, and its replacement must have the
same types. So what a later JAX writes differently runs as JAX wrote it.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.extend.random import threefry_prng_impl

from halfwidth._arrays.totals import running_totals
from halfwidth._arrays.tracing import unfused
from halfwidth._arrays.types import PyTree
from halfwidth._inputs.programs import type_of
from halfwidth._random import elementary
from halfwidth._random.generator import threefry

_LONGEST_RUNNING_SUM = 512  # Beyond this, adding in order rounds worse than XLA does.
_BODIES = {"jit", "scan", "while", "cond"}
_KEY_OPERATIONS = {
    "random_bits": ("bit_width", "shape"),
    "random_split": ("shape",),
    "random_fold_in": (),
}

# A rule gives a function to take the place of an equation, or None.
Rule = Callable[[core.JaxprEqn], Callable[..., PyTree] | None]


def rewritten(program: core.ClosedJaxpr, rule: Rule) -> core.ClosedJaxpr:
    """A closed jaxpr with `rule` applied to its equations, and to those of its calls and loops."""
    steps = [_replaced(step, rule) for step in program.jaxpr.eqns]
    if all(new is old for new, old in zip(steps, program.jaxpr.eqns, strict=True)):
        return program
    return core.ClosedJaxpr(program.jaxpr.replace(eqns=steps), program.consts)


def for_models(step: core.JaxprEqn) -> Callable[..., PyTree] | None:
    """A rule for a program that is mapped over many draws."""
    name = step.primitive.name
    if name in _KEY_OPERATIONS and _has_only(step, *_KEY_OPERATIONS[name]):
        keys, *others = map(type_of, step.invars)
        if keys.dtype == _threefry_type() and not any(aval.shape for aval in (keys, *others)):
            options = tuple(step.params[option] for option in _KEY_OPERATIONS[name])
            return functools.partial(_with_rounds_unrolled, name, options)
    if name == "cumsum" and _has_only(step, "axis", "reverse"):
        return functools.partial(_running_sum, step.params["axis"], step.params["reverse"])
    return stored_erf_inv if name == "erf_inv" and _has_only(step) else None


def _has_only(step: core.JaxprEqn, *known: str) -> bool:
    """Whether the parameters are the known ones, apart from any that ask for nothing."""
    asked = {name for name, value in step.params.items() if value is not None}
    return asked - ({"num_streams"} if step.params.get("num_streams") == 1 else set()) == {*known}


def _replaced(step: core.JaxprEqn, rule: Rule) -> core.JaxprEqn:
    def within(value: object) -> object:
        if type(value) is tuple and value and isinstance(value[0], core.ClosedJaxpr):
            branches = tuple(map(within, value))
            return value if branches == value else branches
        return rewritten(value, rule) if isinstance(value, core.ClosedJaxpr) else value

    if step.primitive.name in _BODIES:
        params = {name: within(value) for name, value in step.params.items()}
        is_same = all(params[name] is value for name, value in step.params.items())
        return step if is_same else step.replace(params=params)
    if (faster := rule(step)) is None:
        return step
    with step.ctx.manager:
        calls = jax.make_jaxpr(jax.jit(faster))(*(atom.aval for atom in step.invars)).eqns
    ours, theirs = ([(v.shape, v.dtype) for v in map(type_of, s.outvars)] for s in (calls[0], step))
    if len(calls) > 1 or ours != theirs or len(calls[0].invars) != len(step.invars):
        return step
    return calls[0].replace(invars=step.invars, outvars=step.outvars)


@functools.cache
def _threefry_type() -> object:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype


def _with_rounds_unrolled(
    name: str, options: tuple[object, ...], key: jax.Array, *others: jax.Array
) -> jax.Array:
    """JAX's own recipe, with only its hash replaced. On a CPU it runs the rounds as a loop."""
    recipe = getattr(threefry_prng_impl, name if name == "random_bits" else name[len("random_") :])
    operands = (jax.random.key_data(key), *others)
    program = jax.make_jaxpr(lambda *given: recipe(*given, *options))(*operands)
    unrolled = rewritten(program, _for_recipes)
    (words,) = core.jaxpr_as_fun(unrolled)(*operands)
    if name == "random_bits":
        # Two short loops overlap their iterations in the processor; one long one does not.
        return unfused(words)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _for_recipes(step: core.JaxprEqn) -> Callable[..., PyTree] | None:
    if step.primitive.name == "iota_2x32_shape" and _has_only(step, "shape"):
        shape = step.params["shape"]
        return functools.partial(_positions, shape) if math.prod(shape) < 2**32 else None
    return _hashed if step.primitive.name == "threefry2x32" else None


def _positions(shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """The high and low words of each cell's number, with the first plainly zero."""
    return jnp.zeros(shape, jnp.uint32), jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _hashed(*words: jax.Array) -> PyTree:
    return threefry((words[0], words[1]), (words[2], words[3]), 20)


def stored_erf_inv(x: jax.Array) -> jax.Array:
    """The end of a normal sampler. Two short loops are faster than one fused with the model."""
    return unfused(elementary.erf_inv(x))


def _running_sum(axis: int, reverse: bool, x: jax.Array) -> jax.Array:
    """A step for each position, vectorised over the draws. XLA would add a window for each."""
    if x.dtype.itemsize < 4 or not 1 < x.shape[axis] <= _LONGEST_RUNNING_SUM:
        return jax.lax.cumsum(x, axis, reverse)
    return jnp.moveaxis(running_totals(jnp.moveaxis(x, axis, 0), reverse), 0, axis)
