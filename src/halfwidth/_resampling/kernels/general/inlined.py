"""A statistic inside the caller's trace, where there is no plain call to fall back on."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers, jax_config, widest_float
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import array_functions, calls, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ROUGHLY, ChangedShape, Template, agree
from halfwidth._inputs.programs import Untraceable, tracing
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

_REMEDY = "such a function works outside jit and vmap"


def for_tracing(statistic: Statistic, own: Data) -> Data:
    """The user's objects as tables of numbers, if the function reads those as it does them."""
    arrays = samples.numbers_only(samples.as_arrays(own))
    arrays = tuple(tables.as_table(table) for table in arrays)
    dtype = widest_float(jnp).type
    is_exact = jax_config.jax_enable_x64 or all(
        samples.fits_floats(array, dtype) for array in tables.arrays_of(arrays)
    )
    if has_tracers(arrays) or (is_exact and not samples.has_frames(own)):
        return arrays
    evaluate = functools.partial(statistic.evaluate, np)
    with jax.enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        plain, _ = array_functions.answer_of(evaluate, own)
        if plain.data is not own or has_tracers(plain.value):
            return arrays
        given = arrays if is_exact else tables.map_arrays(lambda x: x.astype(dtype), arrays)
        found = calls.attempt(evaluate, samples.copied(given))
    if not _is_same(plain.value, found):
        raise Untraceable(
            "the statistic gives another result on the arrays that JAX traces than on your own "
            f"frame, series or integers; {_REMEDY}, or under them if you pass it arrays"
        )
    return arrays


def on_data(statistic: Statistic, data: Data) -> tuple[Data, Array, Template]:
    """The form of the data that the statistic takes, and its flat value and template on them."""
    forms = [tables.as_floats(data, jnp)]
    whole = [array for array in tables.arrays_of(data) if array.dtype.kind in "biu"]
    if whole and innermost(statistic).reads_own_objects:
        # JAX averages shorter integers in float32, and floats would round the longest.
        forms.insert(0 if all(array.dtype.itemsize == 8 for array in whole) else 1, data)
    for form in forms:
        try:
            with jax.default_matmul_precision("highest"):
                value = statistic.evaluate(jnp, form)
        except Exception as error:
            if not calls.is_from_user(error):
                raise
            failure = error
        else:
            template = Template.of(value)
            return form, template.flat(jnp, value), template
    try:
        with tracing("the statistic"):
            raise failure
    except Untraceable as error:
        raise Untraceable(f"{error}; {_REMEDY}") from failure


def _is_same(plain: PyTree, found: PyTree) -> bool:
    if found is None:
        return False
    template = Template.of(plain)
    try:
        flat = template.flat(np, found)
    except ChangedShape:
        return False
    return agree(flat, template.flat(np, plain), ROUGHLY)
