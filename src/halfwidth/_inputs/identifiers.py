"""The columns of a sample that hold the ids of its clusters."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import frames, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.tables import Table


class Column(NamedTuple):
    """Of one of a sample's tables: all of it, a "named" or "matrix" column, or pandas' "index"."""

    table: int
    kind: str
    label: Hashable = None


def columns_like(sample: Data, codes: Array) -> list[Column]:
    """Those whose values are whole numbers or text, one for each cluster."""
    return [column for column in _columns(sample) if _matches(_values(sample, column), codes)]


def chosen(sample: Data, codes: Array, relabel: object) -> tuple[Column, ...]:
    """The columns that `relabel` means: the only one like the labels, or the one of that name."""
    if relabel is True:
        found = columns_like(sample, codes)
        if len(found) != 1:
            raise ValueError(
                f"relabel=True needs exactly one column that holds the clusters' ids, got "
                f"{[shown(column) for column in found]}; pass that column's name or place"
            )
        return tuple(found)
    found = [column for column in _columns(sample) if option(column) == repr(relabel)]
    if not found or not all(_matches(_values(sample, column), codes, True) for column in found):
        raise ValueError(f"relabel must name a column with an id for each cluster, got {relabel!r}")
    return tuple(found)


def replaced(sample: Data, column: Column, source: Data, rows: Array) -> Data:
    """The sample with that column taken from these rows of `source`."""
    table, label = sample[column.table], column.label
    new = frames.take(_part(source[column.table], column), rows)  # type: ignore[arg-type]
    if column.kind == "index":
        table = table.set_axis(new)
    elif column.kind == "matrix" and isinstance(table, jax.Array):
        table = table.at[:, label].set(new)
    elif column.kind == "matrix":
        table = table.copy()
        table[:, label] = new
    elif frames.is_frame(table):
        table = frames.with_columns(table, {label: new})
    elif column.kind == "named":
        table = tables.mapping_like(table, list({**table, label: _on(table[label], new)}.items()))
    else:
        table = _on(table, new)
    return (*sample[: column.table], table, *sample[column.table + 1 :])


def option(column: Column) -> str:
    """How `relabel` names the column."""
    return repr(column.table if column.kind == "all" else column.label)


def shown(column: Column) -> str:
    place = {"all": "sample", "index": "the index"}.get(column.kind, "column")
    return f"in {place} {option(column)}"


def _columns(sample: Data) -> Iterator[Column]:
    for number, table in enumerate(sample):
        if isinstance(table, Mapping):
            yield from (Column(number, "named", k) for k, v in table.items() if np.ndim(v) == 1)
        elif frames.is_frame(table):
            yield from (Column(number, "named", label) for label, _ in frames.columns(table))
        elif frames.library_of(table) is None and table.ndim == 2:
            yield from (Column(number, "matrix", i) for i in range(table.shape[1]))
        elif len(np.shape(table)) == 1:
            yield Column(number, "all")
        if hasattr(table, "iloc") and table.index.nlevels == 1:
            yield Column(number, "index", table.index.name or "index")


def _part(table: Table, column: Column) -> frames.Own:
    if column.kind == "index":
        return table.index
    if column.kind == "matrix":
        return table[:, column.label]
    return table[column.label] if column.kind == "named" else table


def _values(sample: Data, column: Column) -> np.ndarray:
    return frames.to_numpy(_part(sample[column.table], column))


def _on(old: frames.Own, new: frames.Own) -> frames.Own:
    """A pandas series keeps the index that its neighbours have."""
    return new.set_axis(old.index) if hasattr(new, "iloc") else new


def _matches(values: np.ndarray, codes: Array, any_kind: bool = False) -> bool:
    if values.ndim != 1 or (values.dtype.kind == "f" and not any_kind and (values % 1).any()):
        return False
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    ids = values[firsts]
    return bool((ids[places] == values).all()) and len(set(map(repr, ids.tolist()))) == len(ids)
