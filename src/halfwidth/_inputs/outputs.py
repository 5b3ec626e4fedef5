"""What users' functions return, as components that mean the same in every resample."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs.returned import one_level
from halfwidth._results.archive import storable
from halfwidth._results.components import Layout
from halfwidth._results.labels import cells_of, dotted, is_only_numbered

# For each leaf of a result, the labels of its cells if it came from pandas, and otherwise None.
Labels = tuple[tuple[Hashable, ...] | None, ...]

ROUGHLY = np.dtype(np.float32)  # For `agree`, where another order of work must not matter.
_REPEATS = 4


class ChangedShape(ValueError):
    """A function's result on a resample does not match its result on the data."""


@dataclasses.dataclass(frozen=True)
class _Labelled:
    """An array whose cells are found by label, as those of a series by group number are."""

    labels: tuple[Hashable, ...]
    shape: tuple[int, ...]
    is_only_numbered: bool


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
                + ("; convert a duration to a unit" if "imedelta" in repr(value) else "")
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
                names[start + i] = dotted(*parts)
            start += int(np.prod(leaf.shape))
        return tuple(names)

    @property
    def labels(self) -> Labels | None:
        found = [getattr(leaf, "labels", None) for leaf in jax.tree.leaves(self.tree)]
        return tuple(own and tuple(map(storable, own)) for own in found) if any(found) else None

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


def is_repeatable(flat_on: Callable[[PyTree], Array | None], *each: PyTree) -> bool:
    """False for a function with randomness of its own, which differs from itself on any probe."""
    for data in each:
        first = flat_on(data)
        again = (flat_on(data) for _ in range(_REPEATS))
        if first is None or not all(x is not None and agree(x, first, ROUGHLY) for x in again):
            return False
    return True


def _matched(place: PyTree, result: PyTree) -> PyTree:
    if isinstance(place, _Labelled):
        is_array = isinstance(result, np.ndarray)  # It has been matched already.
    else:
        is_array = isinstance(place, np.ndarray) and not isinstance(result, Mapping | None)
    if is_array and np.shape(result) == place.shape:
        return result if isinstance(result, jax.Array) else np.asarray(result)
    if result is None or (isinstance(result, float | np.floating) and np.isnan(result)):
        return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), place)
    if isinstance(place, _Labelled) and (cells := cells_of(result)) is not None:
        _refuse_renumbered(place, result)
        _require_known(cells, place.labels, np.size(result) if hasattr(result, "iloc") else None)
        return np.array([cells.get(label, np.nan) for label in place.labels]).reshape(place.shape)
    if isinstance(place, dict) and isinstance(result, Mapping):
        _require_known(result, place)
        return type(place)((label, _matched(place[label], result.get(label))) for label in place)
    (places, structure), (parts, other) = one_level(place), one_level(result)
    if structure is None or other is None or isinstance(place, dict) or len(places) != len(parts):
        shapes = (jax.tree.map(lambda x: getattr(x, "shape", ()), tree) for tree in (place, result))
        raise ChangedShape(
            "statistic must return the same shape for every resample, got {} and then {}; to match "
            "components by label, return a dict or a series".format(*shapes)
        )
    return structure.unflatten(map(_matched, places, parts))


def _refuse_renumbered(place: _Labelled, result: PyTree) -> None:
    """Where a group is missing, `reset_index` gives its number to the next."""
    is_shorter = is_only_numbered(result) and len(result) < place.shape[0]
    if is_shorter and (place.is_only_numbered or result.ndim == 2):
        raise ChangedShape(
            f"statistic must return {place.shape[0]} rows for every resample if they are only "
            f"numbered, got {len(result)}; keep the groups' labels as the index"
        )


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


def _labels_of(value: PyTree, *others: PyTree) -> _Labelled | None:
    """None for labels that change with the resample, as those of the largest rows do."""
    if not hasattr(value, "iloc"):
        return None
    labels = cells_of(value) or {}
    for result in (value, *others):
        cells = cells_of(result) or {}
        if len(cells) < np.size(result) or cells.keys() - labels.keys():
            return None
    return _Labelled(tuple(labels), value.shape, is_only_numbered(value))
