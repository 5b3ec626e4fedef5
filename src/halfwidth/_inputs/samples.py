"""Samples for a user's function: the user's own objects, and arrays that may stand in for them."""

import collections
import hashlib
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._inputs import frames, tables
from halfwidth._inputs.tables import Table


def own_sample(data: Table, name: str = "data") -> Table:
    """Like `tables.as_table`, but frames, series, text and dates stay as they are."""
    library = frames.library_of(data)
    if library is not None:
        return data.tocsr() if library == "scipy.sparse" else data
    if isinstance(data, Mapping):
        items = [(k, own_sample(column, f"{name}[{k!r}]")) for k, column in data.items()]
        return tables.of_one_length(tables.mapping_like(data, items), name)
    try:
        return tables.as_table(data, name)
    except TypeError:
        array = frames.to_numpy(data)
        if array.ndim == 0 or hasattr(type(data), "collect"):
            raise
        return array


def as_arrays(data: Table) -> Table:
    """Each frame and dict as an `OrderedDict`, whose order JAX keeps, and each series an array."""
    if isinstance(data, tuple):
        return tuple(map(as_arrays, data))
    if frames.is_frame(data) or isinstance(data, Mapping):
        items = data.items() if isinstance(data, Mapping) else frames.columns(data)
        return collections.OrderedDict((label, as_arrays(column)) for label, column in items)
    if frames.library_of(data) in (None, "scipy.sparse"):
        return data
    try:
        return tables.as_table(data)
    except TypeError:
        return frames.to_numpy(data)


def has_frames(data: Table) -> bool:
    """Whether any part is a frame or a series."""
    return any(frames.library_of(part) is not None for part in tables.arrays_of(data))


def is_numeric(array: frames.Own) -> bool:
    kinds = (jnp.floating, jnp.integer, bool)
    is_array = frames.library_of(array) is None and array.dtype.kind in "biufV"
    return is_array and not array.dtype.names and any(jnp.issubdtype(array.dtype, k) for k in kinds)


def numbers_only(arrays: Table) -> Table:
    """Tables of arrays without the columns that JAX cannot hold."""
    if isinstance(arrays, tuple):
        return tuple(map(numbers_only, arrays))
    if not isinstance(arrays, Mapping):
        return arrays
    kept = [(k, v) for k, v in arrays.items() if isinstance(v, Mapping | tuple) or is_numeric(v)]
    return collections.OrderedDict((label, numbers_only(column)) for label, column in kept)


def are_float32(data: Table) -> bool:
    """Whether every column is, judged by its first row."""
    first = as_arrays(tables.take_rows(data, slice(1)))
    return all(array.dtype == np.float32 for array in tables.arrays_of(first))


def is_whole(array: frames.Own) -> bool:
    return is_numeric(array) and array.dtype.kind in "biu"


def fits_floats(array: frames.Own, dtype: type = np.float64) -> bool:
    """False for integers that the float type would round."""
    bits = np.finfo(dtype).nmant + 1
    if has_tracers(array) or not is_whole(array) or not array.size:
        return True
    return 8 * array.dtype.itemsize <= bits or max(-int(array.min()), int(array.max())) <= 2**bits


def with_floats(arrays: Table) -> Table:
    """Integers and booleans as float64, wherever that keeps their values."""

    def convert(array: frames.Own) -> frames.Own:
        return array.astype(np.float64) if is_whole(array) and fits_floats(array) else array

    return tables.map_arrays(convert, arrays)


def copied(data: Table) -> Table:
    return tables.map_arrays(frames.copied, data)


def stacked(samples: Sequence[Table]) -> Table:
    """The rows of samples that have the same columns, one sample after another."""
    first = samples[0]
    if not isinstance(first, Mapping):
        return frames.stacked(samples)
    columns = [(label, stacked([sample[label] for sample in samples])) for label in first]
    return tables.mapping_like(first, columns)


def like(model: Table, arrays: Table) -> Table:
    """Tables of arrays as objects of the model's kinds."""
    if isinstance(model, tuple):
        return tuple(map(like, model, arrays))
    if isinstance(model, Mapping) and isinstance(arrays, Mapping):
        items = [(k, like(model.get(k), column)) for k, column in arrays.items()]
        return tables.mapping_like(model, items)
    return frames.like(model, arrays)


def digest(data: Table) -> str:
    """Of all that a function can read: labels, kinds, exact values and any index."""
    found = hashlib.sha256()

    def add(array: np.ndarray) -> None:
        found.update(repr(array.shape).encode())
        for rows in tables.row_slices(array):
            part = array[rows]
            if is_numeric(part) and fits_floats(part):
                part = part.astype("<f8")
            is_text = part.dtype.hasobject or part.dtype.kind in "OT"
            found.update(ascii(part.tolist()).encode() if is_text else part.tobytes())

    def visit(part: frames.Own) -> None:
        if isinstance(part, tuple | Mapping) or frames.is_frame(part):
            named = part.items() if isinstance(part, Mapping) else enumerate(part)
            for label, column in frames.columns(part) if frames.is_frame(part) else named:
                found.update(ascii(label).encode())
                visit(column)
        elif frames.library_of(part) == "scipy.sparse":
            visit((part.data, part.indices, part.indptr))
        else:
            add(frames.to_numpy(part))
            if hasattr(part, "iloc"):
                add(np.asarray(part.index))

    visit(data)
    return found.hexdigest()
