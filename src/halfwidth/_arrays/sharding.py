"""Traced arrays that lie on a mesh with explicit axes, as those of `jax.make_mesh` are."""

import jax

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import PyTree


def unsharded(tree: PyTree) -> PyTree:
    """With each such array whole on every device. JAX refuses to slice or sort a split axis."""

    def whole(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.core.Tracer) or not any(jax.typeof(leaf).sharding.spec):
            return leaf
        return jax.reshard(leaf, jax.NamedSharding(jax.typeof(leaf).sharding.mesh, jax.P()))

    return jax.tree.map(whole, tree) if has_tracers(tree) else tree
