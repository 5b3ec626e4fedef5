"""Matching the components of two results by their labels."""

import collections
from collections.abc import Callable, Mapping

import jax

from halfwidth._arrays.types import Array, PyTree
from halfwidth._results.components import Layout


def aligned(
    first: PyTree, second: PyTree, absent: Callable[[Array], Array] | None = None
) -> tuple[PyTree, PyTree] | None:
    """The two results in one structure, with labels in the order of the first; None if unlike.

    `absent(leaf)` stands in for a leaf that only the other has. Without it the labels must agree.
    """
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return (first, second) if Layout.of(first) == Layout.of(second) else None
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
