"""Samples joined end to end, so that a row of any of them has one number."""

from collections.abc import Mapping, Sequence

import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import frames, samples, tables
from halfwidth._inputs.tables import Table


def require_alike(moving: Sequence[Table]) -> None:
    def columns(table: Table) -> object:
        if isinstance(table, Mapping) or frames.is_frame(table):
            items = table.items() if isinstance(table, Mapping) else frames.columns(table)
            return {name: columns(column) for name, column in items}
        return np.shape(table)[1:] if hasattr(table, "shape") else ()

    if any(columns(sample) != columns(moving[0]) for sample in moving):
        raise ValueError("samples that exchange rows must have the same columns")


def pooled(xp: Namespace, moving: Sequence[Table]) -> Table:
    """Columns are matched by name, and keep the order of the first sample."""
    first = moving[0]
    if isinstance(first, Mapping):
        items = [(name, pooled(xp, [sample[name] for sample in moving])) for name in first]
        return tables.mapping_like(first, items)
    if xp is not np:
        return xp.concatenate(moving)
    kinds = {(frames.library_of(sample), frames.is_frame(sample)) for sample in moving}
    if len(kinds) == 1:
        return samples.stacked(moving)
    return samples.like(first, pooled(np, samples.as_arrays(tuple(moving))))


def negated(sample: Table) -> Table:
    def of_array(array: Array) -> Array:
        if not samples.is_numeric(array) and array.dtype.kind != "m":
            raise TypeError(
                "permutation_type='samples' flips the signs of a single sample, so all its columns "
                f"must be numbers, got dtype {array.dtype}"
            )
        if array.dtype.kind in "bu":  # Unsigned numbers would wrap around, and booleans refuse.
            array = array.astype(int if array.dtype.itemsize < 4 else float)
        return -array

    if not samples.has_frames(sample):
        return tables.map_arrays(of_array, sample)
    return samples.like(sample, tables.map_arrays(of_array, samples.as_arrays(sample)))
