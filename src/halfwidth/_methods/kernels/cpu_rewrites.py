"""Faster forms, on a CPU, of two operations that most models use."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

_LONGEST_RUNNING_SUM = 512  # Beyond this, adding in order rounds worse than XLA does.


def for_cpu(program: Any) -> Any:
    """A closed jaxpr that gives the same results up to rounding, when mapped over many draws."""
    steps = [_rewritten(step) for step in program.jaxpr.eqns]
    if all(new is old for new, old in zip(steps, program.jaxpr.eqns, strict=True)):
        return program
    return type(program)(program.jaxpr.replace(eqns=steps), program.consts)


def _rewritten(step: Any) -> Any:
    name = step.primitive.name
    if name == "jit":
        inner = for_cpu(step.params["jaxpr"])
        is_same = inner is step.params["jaxpr"]
        return step if is_same else step.replace(params={**step.params, "jaxpr": inner})
    if name == "erf_inv":
        faster: Any = _stored_erf_inv
    elif name == "cumsum":
        options = {option: step.params[option] for option in ("axis", "reverse")}
        faster = functools.partial(_running_sum, **options)
    else:
        return step
    (call,) = jax.make_jaxpr(faster)(step.invars[0].aval).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


@jax.jit
def _stored_erf_inv(x: jax.Array) -> jax.Array:
    """The end of a normal sampler. Two short loops are faster than one fused with the model."""
    return jax.lax.optimization_barrier(jax.lax.erf_inv(x))


@functools.partial(jax.jit, static_argnames=("axis", "reverse"))
def _running_sum(x: jax.Array, axis: int, reverse: bool) -> jax.Array:
    """A step for each position, vectorised over the draws. XLA would add a window for each."""
    if x.dtype.itemsize < 4 or not 1 < x.shape[axis] <= _LONGEST_RUNNING_SUM:
        return jax.lax.cumsum(x, axis, reverse)
    rows = jnp.moveaxis(x, axis, 0)
    _, sums = jax.lax.scan(
        lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse
    )
    return jnp.moveaxis(sums, 0, axis)
