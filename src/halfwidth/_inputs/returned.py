"""What a user's function returns, in containers that JAX knows."""

import collections
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._inputs import frames
from halfwidth._results.components import as_pytree


def normalised(result: PyTree) -> PyTree:
    """Containers that JAX knows, holding arrays, or pandas objects whose labels are not text."""
    if isinstance(result, float):
        return result
    if isinstance(result, np.ndarray | np.generic | jax.Array):
        return np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else result
    result = as_pytree(result)
    library = frames.library_of(result)
    if hasattr(result, "iloc"):
        return _from_pandas(result)
    if library is not None:
        return _from_columns(result) if frames.is_frame(result) else _leaf(frames.to_numpy(result))
    if isinstance(result, Mapping):
        items = [(label, normalised(part)) for label, part in result.items()]
        is_ordered = isinstance(result, collections.OrderedDict) or not _can_sort(result)
        return collections.OrderedDict(items) if is_ordered else dict(items)
    children, structure = one_level(result)
    if structure is None:
        return None if result is None else _leaf(result)
    return structure.unflatten(map(normalised, children))


def _from_pandas(result: frames.Own) -> PyTree:
    """A frame whose rows are only numbered, as by `as_index=False`, has its keys as columns."""
    is_numbered = result.ndim == 2 and type(result.index).__name__ == "RangeIndex"
    if not _holds_numbers(result):
        return _from_columns(result) if is_numbered else np.asarray(result)
    if is_numbered and result.shape[1] > 1 and len(result) > 1:
        keys = result.iloc[:, 0]
        result = result.set_axis(keys) if keys.dtype.kind in "biu" and keys.is_unique else result
    return result.astype(np.float64)


def _from_columns(frame: frames.Own) -> PyTree:
    """A frame without an index may give its groups in any order, so their keys must be text."""
    columns = {label: frames.to_numpy(column) for label, column in frames.columns(frame)}
    keys = [column for column in columns.values() if _leaf(column).dtype.kind not in "biuf"]
    values = {k: _leaf(v) for k, v in columns.items() if not any(v is key for key in keys)}
    if keys:
        labels = [".".join(map(str, row)) for row in zip(*keys, strict=True)]
        if len(set(labels)) == len(labels):
            return {label: {k: v[i] for k, v in values.items()} for i, label in enumerate(labels)}
    elif len(frame) == 1 or all(column.dtype.kind == "f" for column in values.values()):
        return np.column_stack(list(values.values()))
    raise TypeError(
        "statistic must return a frame whose rows are told apart by text, since their order may "
        "change; return dict(zip(labels, values))"
    )


def _holds_numbers(result: frames.Own) -> bool:
    return _leaf(frames.to_numpy(result)).dtype.kind in "biuf"


def _leaf(value: object) -> np.ndarray:
    """Decimals, fractions and other libraries' missing values become floats."""
    array = np.asarray(value.as_py() if hasattr(value, "as_py") else value)  # Arrow's scalars.
    if array.dtype != object:
        return array
    missing = frames.is_missing(array)
    if all(isinstance(cell, numbers.Number) for cell in array[~np.asarray(missing)]):
        return np.where(missing, np.nan, array).astype(np.float64)
    return array


def _can_sort(labels: Iterable[Any]) -> bool:
    try:
        sorted(labels)
    except TypeError:
        return False
    return True


def one_level(tree: PyTree) -> tuple[list[PyTree], PyTree]:
    """The children of a container, and its structure; None for a leaf."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return [], None
    return jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)
