"""Stand-ins for frames and series, on which a function is traced.

A frame's own methods, such as `std` and `len`, do not mean what an array's do. A stand-in only
gives up its arrays, so a function that uses anything else fails to trace, and is called instead.
"""

from collections.abc import Hashable, Mapping

import jax
import jax.numpy as jnp

from halfwidth._inputs import frames, tables
from halfwidth._inputs.tables import Table


class _StandIn:
    __iter__ = None  # Python would otherwise iterate by `__getitem__`.

    def __init__(self, arrays: Table) -> None:
        self._arrays = arrays

    def __getitem__(self, label: Hashable | list[Hashable]) -> "_StandIn":
        if not isinstance(self._arrays, Mapping):
            raise TypeError("a traced series cannot be indexed")
        if isinstance(label, list):
            return _StandIn({name: self._arrays[name] for name in label})
        return _StandIn(self._arrays[label])

    def __eq__(self, other: object) -> bool:
        raise TypeError("a traced series cannot be compared")

    def to_numpy(self) -> jax.Array:
        if isinstance(self._arrays, Mapping):
            return jnp.column_stack(list(self._arrays.values()))
        return self._arrays

    __jax_array__ = to_numpy
    values = property(to_numpy)


def standing_in_for(own: Table, arrays: Table) -> Table:
    """The traced arrays, with a stand-in wherever `own` has a frame or a series."""
    if isinstance(own, tuple):
        return tuple(map(standing_in_for, own, arrays))
    if isinstance(own, Mapping):
        return tables.mapping_like(
            arrays, [(k, standing_in_for(own[k], arrays[k])) for k in arrays]
        )
    return arrays if frames.library_of(own) is None else _StandIn(arrays)
