"""An estimator as one program inside the caller's `jit`, `vmap` or `grad`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp

from halfwidth._arrays.sharding import unsharded
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import samples, tables
from halfwidth._inputs.programs import Untraceable, call_compiled
from halfwidth._resampling.core import Options, Problem


def call_traced(
    body: Callable[..., PyTree], static: Hashable, problem: Problem, *arguments: PyTree
) -> PyTree:
    """`body(static, problem, *arguments)`, traced anew if the problem holds a user's function."""
    problem, arguments = unsharded((problem, arguments))
    data, own = tables.for_tracing(problem.data), problem.own_data
    problem = dataclasses.replace(problem, data=data, own_data=own and tables.for_tracing(own))
    if not problem.holds_function:
        return _jitted(body)(static, problem, *arguments)

    def run(bare: Problem, *arguments: PyTree) -> PyTree:
        whole = dataclasses.replace(bare, statistic=problem.statistic, options=problem.options)
        return body(static, whole, *arguments)

    # No cache may be keyed on a user's function, whose results can change.
    data = samples.as_arrays(data) if problem.statistic.holds_function else data
    bare = dataclasses.replace(problem, data=data, statistic=None, options=Options())  # type: ignore[arg-type]
    with contextlib.suppress(Untraceable):
        return call_compiled(run, bare, *arguments)
    return jax.jit(run)(bare, *arguments)  # Raises the error again, as what it was.


def is_usable(problem: Problem) -> Array:
    """Whether traced data hold only values that a concrete call would accept."""
    is_fine = (lambda x: ~jnp.isnan(x)) if problem.statistic.takes_infinity else jnp.isfinite
    return jnp.stack([is_fine(array).all() for array in tables.arrays_of(problem.data)]).all()


@functools.cache
def _jitted(body: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.jit(body, static_argnums=0)
