"""A column of labels as its distinct labels, in order, and a number for each row."""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from halfwidth._inputs.tables import Table

MISSING = -1


class Coded(NamedTuple):
    """Row i has `labels[codes[i]]`, or no label if its code is `MISSING`."""

    labels: list[Hashable]
    codes: np.ndarray


def coded(column: Table) -> Coded:
    """Labels are sorted as pandas sorts groups: by value, or in the order of their categories."""
    if isinstance(column, jax.core.Tracer):
        raise TypeError(
            "by must be known when tracing, since the labels name the result's parts; close over "
            "it rather than pass it through jit or vmap"
        )
    if hasattr(column, "factorize"):
        return _of_pandas(column)
    if hasattr(column, "dictionary_encode"):
        return _of_arrow(column)
    categories: Table = getattr(
        getattr(column, "dtype", None), "categories", None
    )  # A Polars Enum's.
    if hasattr(column, "to_list") and getattr(column.dtype, "time_unit", None) != "ns":
        column = column.to_list()
    elif isinstance(column, np.ma.MaskedArray):
        column = column.tolist()
    if isinstance(column, list | tuple | range):
        order = categories.to_list() if hasattr(categories, "to_list") else None
        return _of_objects(column, order)
    array = np.asarray(column)
    if array.dtype.kind not in "biufmM":
        return _of_objects(array.tolist())
    labels, codes = np.unique(array, return_inverse=True)
    return _without_missing(list(labels) if array.dtype.kind in "mM" else labels.tolist(), codes)


def crossed(columns: Sequence[Coded]) -> Coded:
    """The tuples of labels that occur. A row that lacks one of its labels has none."""
    known = np.logical_and.reduce([column.codes != MISSING for column in columns])
    places, rows = np.zeros(known.sum(), np.int64), np.flatnonzero(known)
    for column in columns:
        pairs = places * len(column.labels) + column.codes[known]
        _, examples, places = np.unique(pairs, return_index=True, return_inverse=True)
    codes = np.full(len(known), MISSING)
    codes[known] = places
    return Coded([tuple(c.labels[c.codes[row]] for c in columns) for row in rows[examples]], codes)


def united(samples: Sequence[Coded]) -> list[Coded]:
    """The samples' rows numbered by one list of labels."""
    labels = list(dict.fromkeys(label for sample in samples for label in sample.labels))
    longest = max((sample.labels for sample in samples), key=len)
    labels = longest if len(longest) == len(labels) else _in_order(labels)
    place = {label: number for number, label in enumerate(labels)}
    return [
        Coded(labels, np.array([*map(place.__getitem__, own.labels), MISSING])[own.codes])
        for own in samples
    ]


def _of_pandas(column: Table) -> Coded:
    import pandas as pd

    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:  # Labels that cannot be compared, or not hashed.
        return _of_objects(column.tolist())
    return _without_missing(labels.tolist(), np.asarray(codes))


def _of_arrow(column: Table) -> Coded:
    column = column.dictionary_encode()
    column = column.combine_chunks() if hasattr(column, "chunks") else column
    used = column.indices.dictionary_encode()  # A dictionary may hold labels that no row has.
    found = _of_objects(column.dictionary.take(used.dictionary).to_pylist())
    rows = used.indices.fill_null(len(found.codes)).to_numpy()
    return Coded(found.labels, np.append(found.codes, MISSING)[rows])


def _of_objects(column: Sequence[Hashable], order: list[Hashable] | None = None) -> Coded:
    try:
        distinct = [label for label in dict.fromkeys(column) if not _is_missing(label)]
    except TypeError as error:
        raise TypeError(f"by must hold labels such as text or numbers ({error})") from None
    labels = _in_order(distinct) if order is None else sorted(distinct, key=order.index)
    place = {label: number for number, label in enumerate(labels)}
    codes = np.array([place.get(label, MISSING) for label in column], np.intp)
    return Coded(list(map(_plain, labels)), codes)


def _without_missing(labels: list[Hashable], codes: np.ndarray) -> Coded:
    known = np.array([not _is_missing(label) for label in labels], bool)
    if not known.all():
        codes = np.append(np.where(known, np.cumsum(known) - 1, MISSING), MISSING)[codes]
    return Coded([_plain(x) for x, kept in zip(labels, known, strict=True) if kept], codes)


def _in_order(labels: list[Any]) -> list[Hashable]:
    """Sorted, or as they first appear if they cannot be compared."""
    with contextlib.suppress(TypeError):
        return sorted(labels)
    return labels


def _is_missing(label: Hashable) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _plain(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.generic) and label.dtype.kind not in "mM" else label
