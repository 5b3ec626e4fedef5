"""The structure of a draw."""

import collections
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Integers, PyTree
from halfwidth._inputs.columns import selected
from halfwidth._results.components import Layout

# drawer(base, size, used) gives `size` flat draws from `base` on; only the first `used` matter.
Drawer = Callable[[Array, int, Integers], Array]


@dataclasses.dataclass(frozen=True)
class DrawShape:
    """`layout` sorts a dict by key, as JAX does.

    `structure` has each dict in the model's own order, if that is known, and `order` gives its
    leaves in `layout`. If a statistic names its `columns`, those two describe them alone.
    """

    layout: Layout
    structure: jax.tree_util.PyTreeDef
    order: tuple[int, ...]
    columns: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, draw: PyTree) -> "DrawShape":
        for leaf in jax.tree.leaves(draw):
            dtype = (leaf if has_tracers(leaf) else np.asarray(leaf)).dtype
            if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
                raise TypeError(f"model must return real numbers, got dtype {dtype}")
        layout = Layout.of(draw)
        if layout.size == 0:
            raise ValueError(
                "model must return at least one number, got none; is a return missing?"
            )
        numbered = layout.structure.unflatten(range(len(layout.shapes)))
        order, structure = jax.tree.flatten(_in_order_of(draw, numbered))
        return cls(layout, structure, tuple(order))

    def of_columns(self, names: tuple[Hashable, ...]) -> "DrawShape":
        numbered = self.structure.unflatten(self.order)
        if not isinstance(numbered, dict):
            raise ValueError(f"of() names the column {names[0]!r}, so each draw must be a dict")
        order, structure = jax.tree.flatten(selected(numbered, names))
        return DrawShape(self.layout, structure, tuple(order), names)

    def with_sorted_keys(self) -> "DrawShape":
        if self.columns:
            return self
        return DrawShape(self.layout, self.layout.structure, tuple(sorted(self.order)))

    def used(self, draws: Array) -> PyTree:
        """Flat draws in their structure: the named columns, or else all."""
        return self.as_data(draws)[0] if self.columns else self.layout.unflatten(draws)

    def as_data(self, draws: Array) -> tuple[PyTree, ...]:
        """Flat draws as the tables that a statistic takes. A tuple is several tables."""
        leaves = jax.tree.leaves(self.layout.unflatten(draws))
        data = self.structure.unflatten([leaves[place] for place in self.order])
        return tuple(data) if isinstance(data, tuple | list) else (data,)


def _in_order_of(like: PyTree, tree: PyTree) -> PyTree:
    if isinstance(like, dict):
        kind = dict if _may_have_been_sorted(like) else collections.OrderedDict
        return kind((key, _in_order_of(like[key], tree[key])) for key in like)
    if isinstance(like, tuple | list):
        return getattr(type(like), "_make", type(like))(map(_in_order_of, like, tree))
    return tree


def _may_have_been_sorted(draw: dict[Any, PyTree]) -> bool:
    """A `jit` or `vmap` inside a model gives a dict back with its keys sorted."""
    is_of_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(draw))
    return type(draw) is dict and is_of_jax and list(draw) == sorted(draw)
