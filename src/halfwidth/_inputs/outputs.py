"""What users' functions return, as components that mean the same in every resample."""

import collections
import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import frames
from halfwidth._results.components import Layout, as_pytree


class ChangedShape(ValueError):
    """A function's result on a resample does not match its result on the data."""


def normalised(result: PyTree) -> PyTree:
    """Containers that JAX knows, holding arrays, or pandas objects whose labels are not text."""
    if isinstance(result, float):
        return result
    if isinstance(result, np.ndarray | np.generic | jax.Array):
        return np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else result
    result = as_pytree(result)
    library = frames.library_of(result)
    if hasattr(result, "iloc"):
        return result.astype(np.float64) if _holds_numbers(result) else np.asarray(result)
    if library is not None:
        return _from_columns(result) if frames.is_frame(result) else _leaf(frames.to_numpy(result))
    if isinstance(result, Mapping):
        items = [(label, normalised(part)) for label, part in result.items()]
        is_ordered = isinstance(result, collections.OrderedDict) or not _can_sort(result)
        return collections.OrderedDict(items) if is_ordered else dict(items)
    children, structure = _one_level(result)
    if structure is None:
        return None if result is None else _leaf(result)
    return structure.unflatten(map(normalised, children))


@dataclasses.dataclass(frozen=True)
class _Labelled:
    """An array whose cells are found by label, as those of a series by group number are."""

    labels: tuple[Hashable, ...]
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Template:
    """The shape of the result on the data, to which every other result is matched.

    Attributes:
        tree: the result with an empty array of the same shape, or a `_Labelled`, for each leaf.
        dtype: the float type that holds its numbers.
        is_jax: whether JAX computed any of them.
    """

    tree: PyTree
    layout: Layout
    dtype: np.dtype
    is_jax: bool = False

    @classmethod
    def of(
        cls, value: PyTree, others: Callable[[], Iterable[PyTree]] = tuple, what: str = "statistic"
    ) -> "Template":
        """`others` gives results on resamples, which show whether labels are those of rows."""
        structure: PyTree
        leaves, structure = jax.tree.flatten(value)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        layout = Layout(structure, tuple(array.shape for array in arrays))
        if layout.size == 0 or not all(array.dtype.kind in "biufV" for array in arrays):
            raise TypeError(
                f"{what} must return real numbers, in arrays or a pytree, got {value!r:.80}"
            )
        narrow = all(
            jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
            for array in arrays
        )
        places: list[PyTree] = [np.broadcast_to(np.nan, shape) for shape in layout.shapes]
        if any(hasattr(leaf, "iloc") for leaf in leaves):
            alike = [r for r in others() if structure == jax.tree.structure(r)]
            seen = zip(leaves, *map(jax.tree.leaves, alike), strict=True)
            places = [_labels_of(*found) or at for found, at in zip(seen, places, strict=True)]
        dtype = np.dtype(np.float32 if narrow else np.float64)
        is_jax = any(isinstance(leaf, jax.Array) for leaf in leaves)
        return cls(structure.unflatten(places), layout, dtype, is_jax)

    @classmethod
    def of_layout(cls, layout: Layout, dtype: np.dtype) -> "Template":
        places = [np.broadcast_to(np.nan, shape) for shape in layout.shapes]
        return cls(layout.structure.unflatten(places), layout, dtype)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The components' names, if some are labels that the layout does not hold."""
        leaves = jax.tree.flatten_with_path(self.tree)[0]
        if not any(isinstance(leaf, _Labelled) for _, leaf in leaves):
            return None
        names, start = list(self.layout.names()), 0
        for path, leaf in leaves:
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            for i, label in enumerate(getattr(leaf, "labels", ())):
                parts = (stem, *label) if isinstance(label, tuple) else (stem, label)
                names[start + i] = ".".join(str(part) for part in parts if str(part))
            start += int(np.prod(leaf.shape))
        return tuple(names)

    @functools.cached_property
    def is_scalar(self) -> bool:
        return self.layout.shapes == ((),) and self.layout.structure.num_nodes == 1

    def matched(self, result: PyTree) -> PyTree:
        """A normalised result in this shape. What it lacks, or gives as NaN, is undefined."""
        return _matched(self.tree, result)

    def labelled(self, flat: Array) -> PyTree:
        """Flat components as a result that another template can match."""

        def of_leaf(place: PyTree, leaf: Array) -> PyTree:
            has_labels = isinstance(place, _Labelled)
            return dict(zip(place.labels, np.ravel(leaf), strict=True)) if has_labels else leaf

        return jax.tree.map(of_leaf, self.tree, self.layout.unflatten(flat))

    def flat(self, xp: Namespace, result: PyTree) -> Array:
        dtype = np.float64 if xp is np else jax.dtypes.canonicalize_dtype(self.dtype)
        leaves = jax.tree.leaves(self.matched(result))
        return xp.concatenate([xp.asarray(leaf, dtype).reshape(-1) for leaf in leaves])


def agree(first: Array, second: Array, dtype: np.dtype, scale: object = 0) -> bool:
    """Whether flat results differ by rounding alone. `scale` is the size of others like them."""
    tolerance = 1e-4 if dtype == np.float32 else 1e-10
    floor = tolerance * np.nan_to_num(np.asarray(scale, float), posinf=0)
    with np.errstate(all="ignore"):
        return bool(np.isclose(first, second, tolerance, floor, equal_nan=True).all())


def _matched(place: PyTree, result: PyTree) -> PyTree:
    if isinstance(place, _Labelled):
        is_array = isinstance(result, np.ndarray)  # It has been matched already.
    else:
        is_array = isinstance(place, np.ndarray) and not isinstance(result, Mapping | None)
    if is_array and np.shape(result) == place.shape:
        return result if isinstance(result, jax.Array) else np.asarray(result)
    if result is None or (isinstance(result, float | np.floating) and np.isnan(result)):
        return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), place)
    if isinstance(place, _Labelled) and (cells := _cells(result)) is not None:
        _require_known(cells, place.labels, np.size(result) if hasattr(result, "iloc") else None)
        return np.array([cells.get(label, np.nan) for label in place.labels]).reshape(place.shape)
    if isinstance(place, dict) and isinstance(result, Mapping):
        _require_known(result, place)
        return type(place)((label, _matched(place[label], result.get(label))) for label in place)
    (places, structure), (parts, other) = _one_level(place), _one_level(result)
    if structure is None or other is None or isinstance(place, dict) or len(places) != len(parts):
        shapes = (jax.tree.map(lambda x: getattr(x, "shape", ()), tree) for tree in (place, result))
        raise ChangedShape(
            "statistic must return the same shape for every resample, got {} and then {}; to match "
            "components by label, return a dict or a series".format(*shapes)
        )
    return structure.unflatten(map(_matched, places, parts))


def _require_known(
    found: Mapping[Hashable, object], labels: Iterable[Hashable], size: int | None = None
) -> None:
    new = found.keys() - labels
    if new or size not in (None, len(found)):
        fault = f"the new label {next(iter(new))!r}" if new else "a repeated label"
        raise ChangedShape(
            f"statistic must return the labels that it gives on the data, got {fault}; to match "
            "components by position, return an array"
        )


def _cells(result: PyTree) -> Mapping[Hashable, float] | None:
    if not hasattr(result, "iloc"):
        return result if isinstance(result, Mapping) else None
    rows = [None if label != label else label for label in result.index]
    labels = rows if result.ndim == 1 else [(r, c) for r in rows for c in result.columns]
    return dict(zip(labels, np.asarray(result).ravel().tolist(), strict=True))


def _labels_of(value: PyTree, *others: PyTree) -> _Labelled | None:
    """None for labels that change with the resample, as those of the largest rows do."""
    if not hasattr(value, "iloc"):
        return None
    labels = _cells(value) or {}
    for result in (value, *others):
        cells = _cells(result) or {}
        if len(cells) < np.size(result) or cells.keys() - labels.keys():
            return None
    return _Labelled(tuple(labels), value.shape)


def _from_columns(frame: frames.Own) -> PyTree:
    """Polars and Arrow have no index, and give groups in any order, so their keys must be text."""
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
    array = np.asarray(value)
    if array.dtype != object:
        return array
    missing = frames.is_missing(array)
    if all(isinstance(cell, numbers.Number) for cell in array[~np.asarray(missing)]):
        return np.where(missing, np.nan, array).astype(np.float64)
    return array


def _can_sort(labels: Iterable[Hashable]) -> bool:
    try:
        sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return False
    return True


def _one_level(tree: PyTree) -> tuple[list[PyTree], PyTree]:
    """The children of a container, and its structure; None for a leaf."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return [], None
    return jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)
