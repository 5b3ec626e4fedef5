"""An estimator as one program inside the caller's `jit`, `vmap` or `grad`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp

from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import samples, tables
from halfwidth._inputs.programs import Untraceable, call_compiled
from halfwidth._resampling.path import ResamplingTask
from halfwidth._statistics.recognition import holds_function
from halfwidth._statistics.suiting import takes_infinity


def call_traced(
    body: Callable[..., PyTree],
    static: Hashable,
    task: ResamplingTask,
    *arguments: PyTree,
    fresh: bool = False,
) -> PyTree:
    """`body(static, task, *arguments)`, traced anew if it is `fresh` or holds a user's function."""
    data = tables.for_tracing(task.data)
    if not (fresh or holds_function(task.statistic)):
        return _jitted(body)(static, dataclasses.replace(task, data=data), *arguments)

    def run(data: PyTree, plans: PyTree, *arguments: PyTree) -> PyTree:
        return body(static, ResamplingTask(data, plans, task.statistic), *arguments)

    given = (samples.as_arrays(data) if holds_function(task.statistic) else data, task.plans)
    try:
        return call_compiled(run, *given, *arguments)
    except Untraceable:
        pass
    return jax.jit(run)(*given, *arguments)  # Raises the error again, as what it was.


def is_usable(task: ResamplingTask) -> Array:
    """Whether traced data hold only values that a concrete call would accept."""
    is_fine = (lambda x: ~jnp.isnan(x)) if takes_infinity(task.statistic) else jnp.isfinite
    return jnp.stack([is_fine(array).all() for array in tables.arrays_of(task.data)]).all()


@functools.cache
def _jitted(body: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.jit(body, static_argnums=0)
