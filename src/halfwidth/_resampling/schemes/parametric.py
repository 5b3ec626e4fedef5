"""Resamples simulated from a fitted model."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, is_traced, jax_config, namespace
from halfwidth._arrays.types import Array
from halfwidth._inputs import calls, samples
from halfwidth._inputs.calls import Data
from halfwidth._inputs.programs import Program, trace_repeatable
from halfwidth._inputs.tables import Table, arrays_of, as_floats, map_arrays
from halfwidth._random.generator import Stream
from halfwidth._resampling.schemes.design import Design, Scheme, Trait


def parametric(sampler: calls.UserFunction) -> Scheme:
    """Simulate each resample with the JAX function `sampler(key, data)`, which fits and draws.

    Paired samples go to the sampler, and come back, as a tuple. Independent samples go one at a
    time. Like a model, the sampler runs in the caller's x64 mode, since the mode changes its
    draws; but data whose spread float32 would blur are always simulated in float64.
    """
    return Scheme("parametric", Simulated, (calls.checked_function("sampler", sampler),))


@pytree
class Simulated(Design):
    """`sampler` maps a key's two words to a sample. The data are among its constants.

    With `in_float32`, it runs with x64 off inside a call that has turned it on.
    """

    sampler: Program
    in_float32: bool = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    gives = "data"
    traits = Trait.INDEPENDENT | Trait.FROM_MODEL

    @classmethod
    def of(cls, scheme: Scheme, sample: Data, n: int) -> Design:
        arrays = samples.as_arrays(sample)
        numbers = [array for array in arrays_of(arrays) if samples.is_numeric(array)]
        is_wide = jax_config.jax_enable_x64 or not (is_traced() or _survives_float32(numbers))

        def traced(data: Data) -> Program:
            simulate = functools.partial(_simulated, scheme.options[0], data, arrays)
            return trace_repeatable(simulate, np.zeros(2, np.uint32), what="sampler(key, data)")

        with jax.enable_x64(is_wide):
            if has_tracers(sample):
                program = traced(as_floats(sample, jnp))
            else:  # Only the key is traced, so the fit is a plain call on the user's own objects.
                program = calls.plain_call(traced, sample).value
        narrow = all(array.dtype == np.float32 for array in numbers)
        return cls(n, n, program, not is_wide, np.dtype(np.float32 if narrow else np.float64))

    def draw(self, stream: Stream, number: Array) -> Data:
        xp = namespace(stream, number, self)
        words = xp.stack(stream.child(number))
        with jax.enable_x64(False) if self.in_float32 else contextlib.nullcontext():
            drawn = _run(self.sampler, words)
        dtype = self.dtype if xp is np else jax.dtypes.canonicalize_dtype(self.dtype)
        return map_arrays(lambda x: xp.array(x, dtype if x.dtype.kind == "f" else None), drawn)


@jax.jit
def _run(sampler: Program, words: Array) -> Data:
    return sampler(words)


def _simulated(sampler: calls.UserFunction, data: Data, model: Data, words: jax.Array) -> Data:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    drawn = calls.call(sampler, key, data[0] if len(data) == 1 else data)
    drawn = (drawn,) if len(data) == 1 else tuple(drawn)
    if len(jax.tree.leaves(drawn)) != len(jax.tree.leaves(model)):
        raise ValueError("sampler must return data with the structure that it is given")
    return tuple(map(_in_order_of, model, drawn))


def _in_order_of(model: Table, drawn: Table) -> Table:
    if not isinstance(drawn, Mapping):
        return jnp.asarray(samples.as_arrays(drawn))
    labels = model if isinstance(model, Mapping) and model.keys() == drawn.keys() else drawn
    return collections.OrderedDict((k, _in_order_of(labels[k], drawn[k])) for k in labels)


def _survives_float32(columns: list[Array]) -> bool:
    """Whether rounding to float32 would move each column by under a thousandth of its spread."""
    eps = np.finfo(np.float32).eps
    return all(
        np.all((eps * abs(x.mean(axis=0)) <= 1e-3 * x.std(axis=0)) | (np.ptp(x, axis=0) == 0))
        for x in as_floats(tuple(columns), np)
    )
