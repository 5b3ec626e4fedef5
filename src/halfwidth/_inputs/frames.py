"""Frames, series and sparse matrices of other libraries, none of which is imported here."""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

# One table or column as its user gave it: of NumPy, pandas, Polars, Arrow or SciPy.
Own: TypeAlias = Any
Rows: TypeAlias = slice | np.ndarray

_KINDS = {
    "pandas": ("DataFrame", "Series", "Index", "Categorical"),
    "polars": ("DataFrame", "Series"),
    "pyarrow": ("Table", "RecordBatch", "Array", "ChunkedArray"),
    "scipy.sparse": ("sparray", "spmatrix"),
}


def library_of(data: object) -> str | None:
    if isinstance(data, np.ndarray):
        return None
    for library, kinds in _KINDS.items():
        module = sys.modules.get(library)
        if module and isinstance(data, tuple(getattr(module, kind, ()) for kind in kinds)):
            return library
    return None


def is_frame(data: object) -> bool:
    return library_of(data) is not None and hasattr(type(data), "columns")


def length(data: Own) -> int:
    return data.shape[0] if library_of(data) == "scipy.sparse" else len(data)


def columns(frame: Own) -> list[tuple[Hashable, Own]]:
    """The label and the series of each column."""
    library = library_of(frame)
    if library == "pandas":
        return list(frame.items())
    if library == "polars":
        return [(series.name, series) for series in frame.get_columns()]
    return list(zip(frame.column_names, frame.columns, strict=True))


def take(data: Own, rows: Rows) -> Own:
    """Rows by position or by mask. pandas keeps its index, as in `sample`."""
    library = library_of(data)
    if library is None:
        return data[rows]
    if isinstance(rows, slice):
        return data.iloc[rows] if hasattr(data, "iloc") else data[rows]
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return data.take(rows) if library in ("pandas", "pyarrow") else data[rows]


def copied(data: Own) -> Own:
    """One that a function may change."""
    library = library_of(data)
    if library is None:
        return np.array(data)
    return data if library == "pyarrow" else data.clone() if library == "polars" else data.copy()


def stacked(parts: Sequence[Own]) -> Own:
    """The rows of all parts, of the first one's kind if all share it."""
    first, library = parts[0], library_of(parts[0])
    if library is None or any(library_of(part) != library for part in parts):
        return np.concatenate([to_numpy(part) for part in parts])
    module = sys.modules[library]
    if library == "polars" and not is_frame(first):  # It finds a common type only in frames.
        return stacked([part.to_frame(first.name) for part in parts]).to_series()
    if library == "polars":
        return module.concat(parts, how="vertical_relaxed")
    if library == "scipy.sparse":
        return module.vstack(parts, format="csr")
    if library == "pandas":
        return module.concat(parts) if hasattr(first, "iloc") else np.concatenate(parts)
    if is_frame(first):
        return module.concat_tables(map(module.table, parts))
    return module.chunked_array([c for part in parts for c in getattr(part, "chunks", [part])])


def to_numpy(column: Own) -> np.ndarray:
    """With NaN, NaT or None for each missing value."""
    library = library_of(column)
    if library == "pyarrow" and not is_frame(column):
        if hasattr(column.type, "value_type") and hasattr(column.type, "index_type"):
            column = column.cast(column.type.value_type)  # NumPy would read a null as a value.
        return np.asarray(column)
    if isinstance(column, np.ma.MaskedArray):
        array, missing = np.asarray(column.data), np.ma.getmaskarray(column)
    elif library == "pandas" and not isinstance(getattr(column, "dtype", None), np.dtype | None):
        if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
            return to_numpy(sys.modules["pyarrow"].array(column))
        array, missing = np.asarray(column), np.asarray(column.isna())
    else:
        return np.asarray(column)
    if not missing.any():
        return array
    numeric = array.dtype.kind in "biuf"
    return np.where(missing, np.nan, array if numeric else array.astype(object))


def index_order(data: Own) -> tuple[int, int] | None:
    """For a pandas index, a digest of its labels and one of their order."""
    if not hasattr(data, "iloc"):
        return None
    hashes = sys.modules["pandas"].util.hash_pandas_object(data.index, index=False).to_numpy()
    return int(hashes.sum()), hash(hashes.tobytes())


def is_missing(array: np.ndarray) -> np.ndarray:
    """For each cell, whether it is NaN, NaT, None or pandas' NA."""
    if array.dtype.names:
        fields = (is_missing(array[name]).reshape(len(array), -1) for name in array.dtype.names)
        return np.concatenate(list(fields), axis=1)
    if array.dtype != object:
        return array != array
    if "pandas" in sys.modules:
        return sys.modules["pandas"].isna(array)
    cells = [cell is None or (np.isscalar(cell) and cell != cell) for cell in array.flat]
    return np.array(cells, bool).reshape(array.shape)


def with_columns(frame: Own, new: dict[Hashable, Own]) -> Own:
    """A frame with some columns replaced, by position, with series of its own library."""
    library = library_of(frame)
    if library == "polars":
        return frame.with_columns(*(series.alias(label) for label, series in new.items()))
    frame = copied(frame)
    for label, series in new.items():
        if library == "pandas":
            frame[label] = series.array
        else:
            frame = frame.set_column(frame.column_names.index(label), label, series)
    return frame


def like(model: Own, arrays: dict[Hashable, np.ndarray] | np.ndarray) -> Own:
    """Arrays as a frame or a series of the model's library, with its name and index."""
    library = library_of(model)
    if library not in ("pandas", "polars", "pyarrow"):
        return arrays
    module = sys.modules[library]
    is_table = isinstance(arrays, dict)
    if not isinstance(arrays, dict) and arrays.ndim != 1:
        return arrays
    if library == "pyarrow":
        return module.table(dict(arrays)) if is_table else module.array(arrays)
    built = module.DataFrame(dict(arrays)) if is_table else module.Series(arrays)
    if hasattr(model, "iloc") and len(model) == len(built):
        built.index = model.index
    name = None if is_table else getattr(model, "name", None)
    return built if name is None else built.rename(name)


def in_float64(data: Own) -> Own:
    """With narrower floats widened; the same object if it has none."""
    return _as_floats(data, lambda first, _: first.dtype.kind == "f" and first.dtype.itemsize < 8)


def with_float_integers(data: Own, is_wanted: Callable[[np.ndarray], bool]) -> Own:
    """With float64 in place of some columns of integers."""

    def is_chosen(first: np.ndarray, column: Own) -> bool:
        return first.dtype.kind in "iu" and is_wanted(to_numpy(column))

    return data if library_of(data) == "scipy.sparse" else _as_floats(data, is_chosen)


def _as_floats(data: Own, is_chosen: Callable[[np.ndarray, Own], bool]) -> Own:
    if is_frame(data):
        pairs = ((label, old, _as_floats(old, is_chosen)) for label, old in columns(data))
        changed = {label: new for label, old, new in pairs if new is not old}
        return with_columns(data, changed) if changed else data
    if library_of(data) in (None, "scipy.sparse"):
        return data.astype(np.float64) if is_chosen(data[:1], data) else data
    if not is_chosen(to_numpy(take(data, slice(1))), data):
        return data
    return like(data, to_numpy(data).astype(np.float64))
