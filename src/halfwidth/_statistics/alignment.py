"""Matching the components of two results by their labels."""

import collections
from collections.abc import Callable, Mapping

import jax
import numpy as np

from halfwidth._arrays.types import Array, PyTree
from halfwidth._results.components import Layout


def aligned(
    first: PyTree, second: PyTree, absent: Callable[[Array], Array] | None = None
) -> tuple[PyTree, PyTree] | None:
    """The two results in one structure, with labels in the order of the first; None if unlike.

    `absent(leaf)` stands in for a leaf that only the other has. Without it the labels must agree.
    """
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return _aligned_others(first, second, absent)
    kind = collections.OrderedDict if isinstance(first, collections.OrderedDict) else dict
    left, right = kind(), kind()
    for label in {**first, **second}:
        if label in first and label in second:
            pair = aligned(first[label], second[label], absent)
        elif absent is None:
            pair = None
        elif label in first:
            pair = first[label], jax.tree.map(absent, first[label])
        else:
            pair = jax.tree.map(absent, second[label]), second[label]
        if pair is None:
            return None
        left[label], right[label] = pair
    return left, right


def _aligned_others(
    first: PyTree, second: PyTree, absent: Callable[[Array], Array] | None
) -> tuple[PyTree, PyTree] | None:
    if all(hasattr(side, "iloc") for side in (first, second)) and first.ndim == second.ndim:
        if first.index.is_unique and second.index.is_unique:
            return first.align(second)
        first, second = np.asarray(first), np.asarray(second)
    if isinstance(first, tuple | list) and type(second) is type(first):
        pairs = [aligned(*pair, absent) for pair in zip(first, second, strict=False)]
        if len(first) != len(second) or any(pair is None for pair in pairs):
            return None
        make = getattr(type(first), "_make", type(first))
        return make(pair[0] for pair in pairs if pair), make(pair[1] for pair in pairs if pair)
    if Layout.of(first) == Layout.of(second):
        return first, second
    if absent is not None and _is_undefined(first):
        return jax.tree.map(absent, second), second
    if absent is not None and _is_undefined(second):
        return first, jax.tree.map(absent, first)
    return None


def _is_undefined(result: PyTree) -> bool:
    """A function may give None, or one NaN, in place of a whole result."""
    return result is None or (isinstance(result, float | np.floating) and bool(np.isnan(result)))
