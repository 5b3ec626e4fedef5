"""Users' data as tables: an array, or a dict of arrays, with rows along axis 0."""

import collections
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import frames

Table = Any
NAN_POLICIES = ("raise", "omit")
_CELLS_PER_SCAN = 2**18


def as_table(data: frames.Own, name: str = "data") -> Table:
    """Arrays of numbers with equally many rows. Nothing is copied or cast that need not be.

    A data frame becomes an `OrderedDict`, whose order JAX keeps.
    """
    if hasattr(type(data), "collect"):
        raise TypeError(f"{name} is a lazy frame; call its collect() first")
    if labels := column_labels(data):
        if len(set(labels)) < len(labels):
            raise ValueError(f"{name} has two columns of the same name; rename one")
        data = collections.OrderedDict((label, data[label]) for label in labels)
    if not isinstance(data, Mapping):
        return _as_array(data, name)
    items = [(k, as_table(v, f"{name}[{k!r}]")) for k, v in data.items()]
    return of_one_length(mapping_like(data, items), name)


def of_one_length(table: Table, name: str) -> Table:
    lengths = sorted({frames.length(array) for array in arrays_of(table)})
    if len(lengths) != 1:
        raise ValueError(f"{name} must have columns of one length, got lengths {lengths}")
    return table


def column_labels(data: frames.Own) -> list[Hashable]:
    """Those of a pandas or Polars frame, or of an Arrow table or batch."""
    if isinstance(data, Mapping):
        return []
    return list(getattr(data, "column_names" if hasattr(type(data), "num_rows") else "columns", ()))


def arrays_of(table: Table) -> list[frames.Own]:
    """The arrays of a table, or of a tuple of tables, in the user's order."""
    if isinstance(table, Mapping | tuple):
        parts = table.values() if isinstance(table, Mapping) else table
        return [array for part in parts for array in arrays_of(part)]
    return [table]


def map_arrays(function: Callable[[frames.Own], frames.Own], table: Table) -> Table:
    """Like `jax.tree.map`, but a dict keeps its order."""
    if isinstance(table, Mapping):
        return mapping_like(table, [(k, map_arrays(function, v)) for k, v in table.items()])
    if isinstance(table, tuple):
        return tuple(map_arrays(function, part) for part in table)
    return function(table)


def row_count(table: Table) -> int:
    return frames.length(arrays_of(table)[0])


def take_rows(table: Table, rows: frames.Own) -> Table:
    return map_arrays(lambda array: frames.take(array, rows), table)


def as_floats(table: Table, xp: Namespace) -> Table:
    """float64 on the host. Under tracing, integers take the default float type."""
    if xp is np:
        return map_arrays(lambda array: np.asarray(array, dtype=np.float64), table)

    def convert(array: frames.Own) -> jax.Array:
        if jnp.issubdtype(array.dtype, jnp.floating):
            return jnp.asarray(
                array, jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, jnp.float32))
            )
        return jnp.asarray(array.astype(jnp.result_type(float)))

    return map_arrays(convert, table)


def for_tracing(table: Table) -> Table:
    """Concrete integers that JAX would wrap, in the caller's mode, become floats."""

    def fitted(array: frames.Own) -> Any:
        if has_tracers(array) or array.dtype.kind not in "iu":
            return array
        fits = np.array_equal(array, array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))
        return array if fits else array.astype(np.float64)

    return map_arrays(fitted, table)


def row_slices(table: Table, cells: int = _CELLS_PER_SCAN) -> Iterator[slice]:
    """Consecutive slices of about `cells` numbers, to pass over a table in bounded memory."""
    rows = row_count(table)
    step = max(1, cells * rows // max(1, sum(array.size for array in arrays_of(table))))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def finite_rows(table: Table) -> np.ndarray:
    """Which rows of a concrete table hold no NaN and no infinity."""
    finite = np.ones(row_count(table), dtype=bool)
    for array in arrays_of(table):
        finite &= np.isfinite(array).all(axis=tuple(range(1, array.ndim)))
    return finite


def require_rows(table: Table, name: str = "data", least: int = 2) -> None:
    if row_count(table) < least:
        raise ValueError(f"{name} must have at least {least} rows, got {row_count(table)}")


def series_name(data: frames.Own) -> str | None:
    """The name of a pandas or Polars series, if it has one."""
    name = None if hasattr(data, "columns") else getattr(data, "name", None)
    return None if name is None or name == "" else str(name)


def mapping_like(mapping: Mapping[Any, Any], items: list[tuple[Any, Any]]) -> dict[Any, Any]:
    ordered = isinstance(mapping, collections.OrderedDict)
    return collections.OrderedDict(items) if ordered else dict(items)


def _as_array(data: frames.Own, name: str) -> Any:
    if has_tracers(data):
        array: Any = jnp.asarray(data)
    else:
        array = _host_array(data, name)
    kinds = (jnp.floating, jnp.integer, bool)
    if array.dtype.kind not in "biufV" or not any(jnp.issubdtype(array.dtype, k) for k in kinds):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if array.ndim == 0:
        raise ValueError(f"{name} must have rows along axis 0, got a single value")
    if 0 in array.shape[1:]:
        raise ValueError(f"{name} must have at least one column, got shape {array.shape}")
    return array


def _host_array(data: frames.Own, name: str) -> np.ndarray:
    try:
        array = frames.to_numpy(data)
    except ValueError as error:
        raise ValueError(
            f"{name} must have rows of one length; pass samples of unequal length as a tuple"
        ) from error
    if array.dtype.kind == "m":
        raise TypeError(f"{name} must hold real numbers; convert durations to a unit first")
    if array.dtype != object:
        return array
    array = np.where(frames.is_missing(array), np.nan, array)
    if not any(isinstance(cell, str | bytes) for cell in array.flat):
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must hold real numbers, got text or other objects")
