"""Resamples simulated from a fitted model."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import is_traced, jax_config
from halfwidth._inputs.tables import Table, arrays_of, as_floats
from halfwidth._random.generator import Stream
from halfwidth._resampling.schemes.base import Plan, Scheme
from halfwidth._statistics.functions import Function, tracing


def parametric(sampler: Callable[[jax.Array, Any], Any]) -> Scheme:
    """Simulate each resample with the JAX function `sampler(key, data)`, which fits and draws.

    Paired samples go to the sampler, and come back, as a tuple. Independent samples go one at a
    time. Like a model, the sampler runs in the caller's x64 mode, since the mode changes its
    draws; but data whose spread float32 would blur are always simulated in float64.
    """
    return Scheme("parametric", Simulated, (Function("sampler", sampler),))


@pytree
class Simulated(Plan):
    """With `in_float32`, the sampler runs with x64 off inside a call that has turned it on."""

    sampler: Function = dataclasses.field(metadata=STATIC)
    in_float32: bool = dataclasses.field(metadata=STATIC)

    gives = "data"

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Plan:
        narrow = not (is_traced() or jax_config.jax_enable_x64) and _survives_float32(sample)
        return cls(n, n, Function("sampler", scheme.options[0]), narrow)

    def draw(self, stream: Stream, number: Any, sample: Any) -> Any:
        key = jax.random.wrap_key_data(jnp.stack(stream.child(number)), impl="threefry2x32")
        given = _cast_floats(sample, jnp.float32) if self.in_float32 else sample
        mode = jax.enable_x64(False) if self.in_float32 else contextlib.nullcontext()
        with tracing("sampler(key, data)"), mode:
            drawn = self.sampler(key, given[0] if len(given) == 1 else given)
        drawn = (drawn,) if len(sample) == 1 else tuple(drawn)
        if len(jax.tree.leaves(drawn)) != len(jax.tree.leaves(sample)):
            raise ValueError("sampler must return data with the structure that it is given")
        return _cast_floats(drawn, jnp.result_type(*jax.tree.leaves(sample), jnp.float32))


def _cast_floats(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def _survives_float32(sample: tuple[Table, ...]) -> bool:
    """Whether rounding to float32 would move each column by under a thousandth of its spread."""
    eps = np.finfo(np.float32).eps
    columns = as_floats(tuple(arrays_of(sample)), np)
    return all(
        np.all((eps * abs(x.mean(axis=0)) <= 1e-3 * x.std(axis=0)) | (np.ptp(x, axis=0) == 0))
        for x in columns
    )
