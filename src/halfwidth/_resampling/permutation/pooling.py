"""Samples joined end to end, so that a row of any of them has one number."""

from collections.abc import Mapping, Sequence

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.tables import Table


def require_alike(samples: Sequence[Table]) -> None:
    def columns(table: Table) -> object:
        if isinstance(table, Mapping):
            return {name: columns(column) for name, column in table.items()}
        return table.shape[1:]

    if any(columns(sample) != columns(samples[0]) for sample in samples):
        raise ValueError("samples that exchange rows must have the same columns")


def pooled(xp: Namespace, samples: Sequence[Table]) -> Table:
    """Columns are matched by name, and keep the order of the first sample."""
    first = samples[0]
    if isinstance(first, dict):
        return type(first)((name, pooled(xp, [s[name] for s in samples])) for name in first)
    return xp.concatenate(samples)


def negated(array: Array) -> Array:
    """Unsigned numbers would wrap around, and booleans refuse."""
    if array.dtype.kind not in "bu":
        return -array
    return -array.astype(int if array.dtype.itemsize < 4 else float)
