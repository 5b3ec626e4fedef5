"""The names that annotations use."""

from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

# NumPy's in a concrete call, JAX's under tracing.
Array: TypeAlias = np.ndarray | jax.Array
# An array, or a single number that broadcasts against one.
Numeric: TypeAlias = Array | np.number | float
# Counts and positions: an array of them, or one.
Integers: TypeAlias = Array | np.integer | int
Key: TypeAlias = jax.Array
# Nested containers of arrays, which no static type describes.
PyTree: TypeAlias = Any


class Namespace(Protocol):
    """`numpy` or `jax.numpy`, so that one formula serves both. By custom it is called `xp`."""

    def __getattr__(self, name: str) -> Any: ...
