"""Telling a concrete call from a traced one, so that one formula serves both."""

import concurrent.futures
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Namespace, PyTree

jax_config: Any = jax.config  # JAX 0.10 does not declare its options to type checkers.

_trace_state = jax.extend.core.get_opaque_trace_state

# A new thread is outside every transformation, even if this import is not.
with concurrent.futures.ThreadPoolExecutor(1) as _thread:
    _UNTRANSFORMED = _thread.submit(_trace_state).result()


def is_traced() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or another transformation.

    The arguments cannot tell: a model may close over a tracer while its key is concrete.
    """
    return bool(_trace_state() != _UNTRANSFORMED)


def has_tracers(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> Namespace:
    """`jax.numpy` if any leaf is traced, else NumPy, which keeps float64 and compiles nothing."""
    return jnp if has_tracers(*trees) else np


def unfused(array: jax.Array) -> jax.Array:
    """The same array, computed in a loop of its own and not inside those that use it."""
    if jax.__version_info__ >= (0, 12):
        return jax.lax.optimization_barrier(array)
    never = jax.lax.optimization_barrier(jnp.bool_(False))  # Older versions fuse across a barrier.
    return jax.lax.cond(never, jnp.zeros_like, lambda same: same, array)


def widest_float(xp: Namespace) -> np.dtype:
    """float64, unless `xp` is `jax.numpy` with x64 off."""
    return np.dtype(np.float64 if xp is np or jax_config.jax_enable_x64 else np.float32)
