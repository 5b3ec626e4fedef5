"""Rows with missing or infinite values, in tables of any kind."""

from collections.abc import Iterator, Mapping

import numpy as np

from halfwidth._inputs import frames, tables
from halfwidth._inputs.tables import Table


def without_missing(
    table: Table, nan_policy: str, name: str, takes_infinity: bool
) -> tuple[Table, np.ndarray | None]:
    """Apply `nan_policy`. Also returns which rows stay, if any were dropped.

    An infinity is a value to a statistic that `takes_infinity`, but "omit" drops it for all.
    """
    with_infinite = nan_policy == "omit" or not takes_infinity
    faults = [(path, _unusable(column, with_infinite)) for path, column in _columns(table, "")]
    found = [(path, rows) for path, rows in faults if rows is not None]
    if not found:
        return table, None
    unusable = np.logical_or.reduce([rows for _, rows in found])
    if nan_policy == "omit":
        return tables.take_rows(table, ~unusable), ~unusable
    first = int(np.argmax(unusable))
    column = next(path for path, rows in found if rows[first])
    raise ValueError(
        f"{name} has {unusable.sum():,} row(s) with "
        f"{'NaN or infinite' if with_infinite else 'NaN or other missing'} values, the first at "
        f"row {first}{column and f' of {name}{column}'}; pass nan_policy='omit' to drop them"
        + (", or leave out the columns that the statistic does not use" if column else "")
    )


def columns_with_gaps(table: Table) -> list[str]:
    """Where rows were omitted from, if the table has other columns too."""
    columns = list(_columns(table, ""))
    found = [path for path, column in columns if _unusable(column, True) is not None]
    return found if len(columns) > 1 else []


def _columns(table: Table, path: str) -> Iterator[tuple[str, frames.Own]]:
    if isinstance(table, tuple):
        for number, part in enumerate(table):
            yield from _columns(part, f"{path}[{number}]" if len(table) > 1 else path)
    elif isinstance(table, Mapping) or frames.is_frame(table):
        for label, part in table.items() if isinstance(table, Mapping) else frames.columns(table):
            yield from _columns(part, f"{path}[{label!r}]")
    else:
        yield path, table


def _unusable(column: frames.Own, with_infinite: bool) -> np.ndarray | None:
    """A mask of rows, or None if all are usable."""
    if frames.library_of(column) == "scipy.sparse":
        cells = _unusable(column.data, with_infinite)
        rows = np.repeat(np.arange(column.shape[0]), np.diff(column.indptr))
        return None if cells is None else np.bincount(rows, cells, column.shape[0]) > 0
    array = frames.to_numpy(column)

    def cells_of(part: np.ndarray) -> np.ndarray:
        is_number = part.dtype.kind in "fcV" and not part.dtype.names
        return ~np.isfinite(part) if is_number and with_infinite else frames.is_missing(part)

    if array.dtype.kind in "biu":
        return None
    slices = list(tables.row_slices(array))
    if not any(cells_of(array[rows]).any() for rows in slices):
        return None
    masks = (cells_of(array[rows]) for rows in slices)
    return np.concatenate([mask.reshape(len(mask), -1).any(axis=1) for mask in masks])
