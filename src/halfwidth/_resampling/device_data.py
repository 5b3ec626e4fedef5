"""Setting up a call without fetching its data from the accelerator."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._resampling.core import Problem
from halfwidth._resampling.planner import device_cells
from halfwidth._resampling.schemes.design import Scheme, Trait
from halfwidth._resampling.splitting import Split
from halfwidth._running.workers import Workers
from halfwidth._statistics.base import OfColumns, Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.recognition import as_statistic

FEWEST_ROWS = 2**14  # Fewer are fetched, since NumPy ends such a job before a kernel is compiled.
_WORKING_COPIES = 4
_MADE_ON_THE_HOST = Trait.FROM_MODEL | Trait.FROM_RESIDUALS | Trait.FROM_SUBSETS


def split_in_place(
    split_of: Callable[[Table], Split], data: Table, statistic: object, scheme: object
) -> Split:
    """`split_of(data)`, but with the user's device arrays in it if a kernel can use them there."""
    arrays = [*data] if isinstance(data, tuple) else [data]
    if not (arrays and all(map(_is_large_and_on_a_device, arrays))) or is_traced():
        return split_of(data)
    workers = Workers()
    where = {device.platform for array in arrays for device in array.devices()}
    if workers.wide and where == {workers.platform} and _needs_only_shapes(statistic, scheme):
        split = split_of(shapes_of(data))
        if _fits(split.first, workers) and _all_finite(arrays):
            originals = iter(arrays)
            given = tables.map_arrays(lambda _: next(originals), split.first.data)
            return split.changed(lambda problem: dataclasses.replace(problem, data=given))
    return split_of(data)


def shapes_of(table: Table) -> Table:
    """Zeros of the same shapes, which take no memory."""
    return tables.map_arrays(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), table)


def _is_large_and_on_a_device(array: object) -> bool:
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return False
    return array.ndim > 0 and len(array) >= FEWEST_ROWS and array.is_fully_addressable


def _needs_only_shapes(statistic: object, scheme: object) -> bool:
    schemes = scheme if isinstance(scheme, tuple) else (scheme,)
    is_one = callable(statistic) and not isinstance(statistic, OfColumns)
    return is_one and all(map(_reads_no_data, schemes)) and _stays(as_statistic(statistic))


def _reads_no_data(scheme: object) -> bool:
    if not isinstance(scheme, Scheme):
        return scheme is None
    chooses_a_length = not scheme.has(Trait.INDEPENDENT) and None in scheme.options
    return not (chooses_a_length or scheme.has(_MADE_ON_THE_HOST))


def _stays(statistic: Statistic) -> bool:
    inner = innermost(statistic)
    return (inner.has_derivative or inner.sorts) and not inner.holds_function


def _fits(problem: Problem, workers: Workers) -> bool:
    room = workers.resident_bytes / (8 * _WORKING_COPIES)
    return _stays(problem.statistic) and device_cells(problem) <= room


@own_settings()
def _all_finite(arrays: list[jax.Array]) -> bool:
    return all(map(_is_finite, arrays))


@jax.jit
def _is_finite(array: jax.Array) -> jax.Array:
    return jnp.isfinite(array).all()
