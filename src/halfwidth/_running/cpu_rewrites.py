"""Faster forms, on a CPU, of operations in users' programs. Results change by rounding alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from halfwidth._arrays.totals import running_totals
from halfwidth._arrays.tracing import unfused
from halfwidth._random import elementary

_LONGEST_RUNNING_SUM = 512  # Beyond this, adding in order rounds worse than XLA does.
_LEAST_FOLDED, _FOLDS = 2**12, 8

# A rule gives a jitted function to take the place of an equation of one operand, or None.
Rule = Callable[[Any], Any]


def rewritten(program: Any, rule: Rule) -> Any:
    """A closed jaxpr with `rule` applied to its equations, and to those of its calls."""
    steps = [_replaced(step, rule) for step in program.jaxpr.eqns]
    if all(new is old for new, old in zip(steps, program.jaxpr.eqns, strict=True)):
        return program
    return type(program)(program.jaxpr.replace(eqns=steps), program.consts)


def for_models(step: Any) -> Any:
    """A rule for a program that is mapped over many draws."""
    if step.primitive.name == "cumsum":
        options = {option: step.params[option] for option in ("axis", "reverse")}
        return functools.partial(_running_sum, **options)
    return _stored_erf_inv if step.primitive.name == "erf_inv" else None


def for_statistics(step: Any) -> Any:
    """A rule for a program that reduces a long resample."""
    if step.primitive.name != "reduce_sum":
        return None
    array, axes = step.invars[0].aval, tuple(step.params["axes"])
    is_long = bool(axes) and array.shape[axes[0]] >= _LEAST_FOLDED
    return (
        functools.partial(_folded_sum, axes=axes) if is_long and array.dtype.itemsize >= 4 else None
    )


def _replaced(step: Any, rule: Rule) -> Any:
    if step.primitive.name == "jit":
        inner = rewritten(step.params["jaxpr"], rule)
        is_same = inner is step.params["jaxpr"]
        return step if is_same else step.replace(params={**step.params, "jaxpr": inner})
    if (faster := rule(step)) is None:
        return step
    (call,) = jax.make_jaxpr(faster)(step.invars[0].aval).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


@functools.partial(jax.jit, static_argnames="axes")
def _folded_sum(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Adding slices of the array is vectorised, and fused with what makes it. Reducing is not."""
    length = x.shape[axes[0]] // _FOLDS
    *parts, rest = jnp.split(x, [length * (i + 1) for i in range(_FOLDS)], axes[0])
    folded = functools.reduce(jnp.add, parts)
    return jax.lax.reduce_sum(folded, axes) + jax.lax.reduce_sum(rest, axes)


@jax.jit
def _stored_erf_inv(x: jax.Array) -> jax.Array:
    """The end of a normal sampler. Two short loops are faster than one fused with the model."""
    return unfused(elementary.erf_inv(x))


@functools.partial(jax.jit, static_argnames=("axis", "reverse"))
def _running_sum(x: jax.Array, axis: int, reverse: bool) -> jax.Array:
    """A step for each position, vectorised over the draws. XLA would add a window for each."""
    if x.dtype.itemsize < 4 or not 1 < x.shape[axis] <= _LONGEST_RUNNING_SUM:
        return jax.lax.cumsum(x, axis, reverse)
    return jnp.moveaxis(running_totals(jnp.moveaxis(x, axis, 0), reverse), 0, axis)
