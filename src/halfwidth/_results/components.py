"""The components of a result: every number in a pytree, in one flat order, each with a name."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._results.labels import in_order_of_names, label_text
from halfwidth._results.status import Status

_STATUS_OF = {status.value: status for status in Status}


@dataclasses.dataclass(frozen=True)
class Layout:
    """Converts between a pytree and a flat last axis of components."""

    structure: PyTree  # JAX's description of one, whose methods it does not declare.
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            structure, tuple(x.shape if hasattr(x, "shape") else np.shape(x) for x in leaves)
        )

    @classmethod
    def of_list(cls, layout: "Layout", count: int) -> "Layout":
        one = layout.structure.unflatten([0] * len(layout.shapes))
        return cls(jax.tree.structure([one] * count), layout.shapes * count)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def _is_many_numbers(self) -> bool:
        """As the results of many groups often are, for which NumPy needs no loop."""
        return len(self.shapes) > 1 and not any(self.shapes)

    def flatten(self, xp: Namespace, tree: PyTree) -> Array:
        """Join the leaves along a last axis. Leading axes beyond the layout's are kept."""
        parts, leaves = [], self.structure.flatten_up_to(tree)
        if xp is np and self._is_many_numbers:
            return np.moveaxis(np.array(leaves), 0, -1)
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            leaf = xp.asarray(leaf)
            parts.append(leaf.reshape((*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Array) -> PyTree:
        """The inverse of `flatten`. On the host, a leaf with no axes is a NumPy scalar."""
        if isinstance(flat, np.ndarray) and self._is_many_numbers:
            return self.structure.unflatten(np.moveaxis(flat, -1, 0))
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaf = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            leaves.append(leaf[()] if isinstance(leaf, np.ndarray) else leaf)
            start = stop
        return self.structure.unflatten(leaves)

    def unflatten_status(self, flat: Array) -> PyTree:
        """`unflatten` for status codes: on the host, a single code becomes a `Status`."""
        if isinstance(flat, np.ndarray) and flat.ndim == 1 and self._is_many_numbers:
            return self.structure.unflatten(map(_STATUS_OF.__getitem__, flat.tolist()))
        tree = self.unflatten(flat)
        return host_status(tree) if isinstance(flat, np.ndarray) else tree

    def names(self) -> tuple[str, ...]:
        """A name for each component, from its keys and indices: `price`, `delta[1]`, `[0, 2]`."""
        paths, _ = jax.tree.flatten_with_path(self.structure.unflatten(range(len(self.shapes))))
        names = []
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = ".".join(map(_step_text, path))
            names += [stem + (str(list(index)) if index else "") for index in np.ndindex(shape)]
        return tuple(names)

    def broadcast(self, xp: Namespace, tree: PyTree, names: Sequence[str] | None = None) -> Array:
        """`flatten`, where one number may stand for a whole part, and labels are matched.

        `names` are those of the components, by which the cells of an array are found.
        """

        def spread(given: PyTree, like: PyTree) -> list[Array]:
            if isinstance(like, np.ndarray):
                if names is not None and like.ndim:
                    given = in_order_of_names(given, np.array(names, object)[like])
                return [xp.broadcast_to(xp.asarray(given), like.shape).ravel()]
            kind: PyTree
            parts, kind = jax.tree.flatten(like, is_leaf=lambda part: part is not like)
            if hasattr(given, "iloc"):
                by_row = isinstance(like, dict) and set(given.index) == set(like)
                given = dict((given.T if by_row else given).items())
            if isinstance(like, dict) and isinstance(given, Mapping):
                if set(given) != set(like):
                    raise ValueError(f"its labels are {list(given)}, not {list(like)}")
                order = like if isinstance(like, collections.OrderedDict) else sorted(like)
                own = [given[label] for label in order]
            elif jax.tree_util.all_leaves([given]) and np.ndim(given) == 0:
                own = [given] * len(parts)
            elif isinstance(like, tuple | list) and np.iterable(given):
                own = list(given)
            else:
                own = kind.flatten_up_to(given)
            return [flat for pair in zip(own, parts, strict=True) for flat in spread(*pair)]

        is_by_label = isinstance(tree, collections.OrderedDict) and self._is_many_numbers
        given: PyTree = jax.tree.structure(tree) if is_by_label else None
        if (
            is_by_label
            and all(map(np.isscalar, tree.values()))
            and given.node_data() == self.structure.node_data()
        ):
            sizes = [part.num_leaves for part in self.structure.children()]
            return xp.asarray(np.repeat(list(tree.values()), sizes))
        places = jax.tree.map(np.asarray, self.unflatten(np.arange(self.size)))
        return xp.concatenate(spread(tree, places))


def _step_text(step: Hashable) -> str:
    if isinstance(step, jax.tree_util.DictKey):
        return label_text(step.key)
    return jax.tree_util.keystr((step,), simple=True)


def as_pytree(result: PyTree) -> PyTree:
    """A labelled pandas series, or a SciPy result that is no true named tuple, as a dict."""
    if isinstance(result, tuple) and hasattr(result, "_fields") and not hasattr(result, "_make"):
        return collections.OrderedDict(zip(result._fields, result, strict=True))
    if hasattr(result, "iloc") and result.ndim == 1:
        labels = list(result.index)
        if all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels):
            return collections.OrderedDict(zip(labels, np.asarray(result), strict=True))
    return result


def host_status(status: PyTree) -> PyTree:
    """Concrete status codes as users get them: a `Status` for a scalar, else an integer array."""
    return jax.tree.map(
        lambda code: Status(int(code)) if np.ndim(code) == 0 else np.asarray(code, np.int32), status
    )
