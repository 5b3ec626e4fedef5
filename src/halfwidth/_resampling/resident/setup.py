"""Setting up a call without fetching its data from the accelerator."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.schemes.base import Scheme
from halfwidth._running.workers import Workers
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.of_means import OfMeans
from halfwidth._statistics.order import OrderStatistic
from halfwidth._statistics.recognition import as_statistic

Summary = TypeVar("Summary")

FEWEST_ROWS = 2**14  # Fewer are fetched, since NumPy ends such a job before a kernel is compiled.

_WORKING_COPIES = 4
_PLANNED_WITHOUT_DATA = {"iid", "m_out_of_n", "stratified", "cluster", "poisson", "bayesian"}
_PLANNED_FROM_A_LENGTH = {"moving_block", "circular_block", "stationary"}


def set_up_in_place(
    set_up: Callable[[Table], tuple[ResamplingTask, Summary]],
    data: Table,
    statistic: object,
    scheme: object,
) -> tuple[ResamplingTask, Summary]:
    """`set_up(data)`, but with the user's device arrays in the task if a path can use them."""
    arrays = [*data] if isinstance(data, tuple) else [data]
    if not (arrays and all(map(_is_large_and_on_a_device, arrays))) or is_traced():
        return set_up(data)
    workers = Workers()
    where = {device.platform for array in arrays for device in array.devices()}
    if workers.wide and where == {workers.platform} and _needs_only_shapes(statistic, scheme):
        task, summary = set_up(shapes_of(data))
        if is_built_in(task.statistic) and _fits(task, workers) and _all_finite(arrays):
            originals = iter(arrays)
            given = tables.map_arrays(lambda _: next(originals), task.data)
            return dataclasses.replace(task, data=given), summary
    return set_up(data)


def shapes_of(table: Table) -> Table:
    """Zeros of the same shapes, which take no memory."""
    return tables.map_arrays(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), table)


def _is_large_and_on_a_device(array: object) -> bool:
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return False
    return array.ndim > 0 and len(array) >= FEWEST_ROWS and array.is_fully_addressable


def _needs_only_shapes(statistic: object, scheme: object) -> bool:
    schemes = scheme if isinstance(scheme, tuple) else (scheme,)
    return all(map(_reads_no_data, schemes)) and is_built_in(as_statistic(statistic))


def _reads_no_data(scheme: object) -> bool:
    if not isinstance(scheme, Scheme):
        return scheme is None
    has_length = scheme.name in _PLANNED_FROM_A_LENGTH and scheme.options[0] is not None
    return has_length or scheme.name in _PLANNED_WITHOUT_DATA


def is_built_in(statistic: Statistic) -> bool:
    inner = innermost(statistic)
    return isinstance(inner, MeanFunction | OrderStatistic) and not isinstance(inner, OfMeans)


def _fits(task: ResamplingTask, workers: Workers) -> bool:
    """A kernel makes all the features at once, where the host makes a slab at a time."""
    cells = sum(array.size for array in tables.arrays_of(task.data))
    if isinstance(task.statistic, MeanFunction):
        cells = max(cells, tables.row_count(task.data) * task.statistic.bind(task.data).size)
    return 8 * cells * _WORKING_COPIES <= workers.resident_bytes


@own_settings()
def _all_finite(arrays: list[jax.Array]) -> bool:
    return all(map(_is_finite, arrays))


@jax.jit
def _is_finite(array: jax.Array) -> jax.Array:
    return jnp.isfinite(array).all()
