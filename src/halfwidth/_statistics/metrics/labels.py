"""Class labels as users hold them: numbers, booleans, text or categories, in any container."""

import collections
import math
import numbers
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table

Label = Hashable


def is_number(label: Label) -> bool:
    return isinstance(label, numbers.Real | np.bool_)


def checked_label(name: str, label: Label | None) -> Label | None:
    """A label as the plain Python value that `classes_in` would give."""
    if not isinstance(label, Hashable):
        raise TypeError(f"{name} must be one class label, got {label!r}")
    return label.item() if isinstance(label, np.generic) else label


def split(sample: Table) -> list[Array]:
    """Every column of a raw sample, in order. A missing label is None or NaN."""
    if (named := _named_columns(sample)) is not None:
        return [column for part in named.values() for column in split(part)]
    array = _cells(sample)
    return [array] if array.ndim < 2 else list(array.reshape(len(array), -1).T)


def joined(sample: Table, columns: Iterator[Array]) -> Table:
    """The inverse of `split`: a table like the sample, from the next of these columns."""
    if (named := _named_columns(sample)) is not None:
        return collections.OrderedDict((key, joined(part, columns)) for key, part in named.items())
    if len(shape := np.shape(sample)) < 2:
        return next(columns)
    return np.column_stack([next(columns) for _ in range(math.prod(shape[1:]))]).reshape(shape)


def is_pair_of_columns(sample: Table) -> bool:
    """Whether one sample is given as a tuple, such as one side's (truth, score)."""
    return isinstance(sample, tuple) and all(
        not isinstance(part, tuple) and (np.ndim(part) or isinstance(part, Mapping))
        for part in sample
    )


def classes_in(columns: Iterable[Array]) -> list[Label]:
    """The sorted labels of concrete columns."""
    found: set[Label] = set()
    for column in columns:
        found.update((column if column.dtype == object else np.unique(column)).tolist())
    present: list[Any] = [label for label in found if label is not None and label == label]
    numeric = [label for label in present if is_number(label)]
    if 0 < len(numeric) < len(present):
        text = min((label for label in present if not is_number(label)), key=str)
        raise TypeError(
            f"labels must be all text or all numbers, got {text!r} and {numeric[0]!r}; "
            "give the truth and the predictions the same labels"
        )
    try:
        return sorted(present)
    except TypeError:
        return sorted(present, key=str)


def codes_of(listed: Sequence[Label]) -> list[Label]:
    """The numbers that stand for the labels that a metric names."""
    return list(listed) if all(map(is_number, listed)) else list(range(1, len(listed) + 1))


def coded(column: Array, listed: Sequence[Label], classes: Sequence[Label]) -> np.ndarray:
    """Text as numbers: `codes_of` those listed, 0 and below for others, and NaN if missing."""
    codes = {label: -i for i, label in enumerate(c for c in classes if c not in listed)}
    codes.update((label, i + 1) for i, label in enumerate(listed))
    return np.array([codes.get(label, np.nan) for label in column.tolist()], np.float64)


def _named_columns(sample: Table) -> Mapping[Hashable, Table] | None:
    if isinstance(sample, Mapping):
        return sample
    if is_pair_of_columns(sample):
        return dict(enumerate(sample))
    labels = tables.column_labels(sample)
    if len(set(labels)) < len(labels):
        raise ValueError("data has two columns of the same name; rename one")
    return {label: sample[label] for label in labels} or None


def _cells(column: Table) -> Array:
    if has_tracers(column):
        return tables.as_table(column)
    if isinstance(column, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data)
    if hasattr(column, "to_pylist") and column.null_count:  # NumPy loses a dictionary's nulls.
        column = column.to_pylist()
    array = np.asarray(column)
    if array.dtype.kind in "biuf":
        return array
    # Beside text in a list, NumPy would turn NaN and numbers into text too.
    array = np.asarray(column, object) if isinstance(column, list | tuple) else array.astype(object)
    return np.where(column.isna(), np.array(None), array) if hasattr(column, "isna") else array
