"""Categorical and text regressors as columns of 0 and 1."""

import collections
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._inputs import frames, label_codes, tables
from halfwidth._inputs.tables import Table
from halfwidth._results.labels import label_text

_MOST_LEVELS = 1000


def with_dummies(samples: tuple[Table, ...], intercept: bool) -> tuple[Table, ...]:
    """The samples, whose last column is the response, as one table if any regressor has levels.

    A dummy is named as in `region[north]`. Each level but the first gets one; without an
    intercept, so does the first level of the first such regressor.
    """
    *regressors, response = _columns(samples) or [("", None)]
    if not any(_has_levels(column) for _, column in regressors):
        return samples
    table, skipped = collections.OrderedDict(), int(intercept)
    for name, column in regressors:
        if not _has_levels(column):
            table[name] = column
            continue
        levels, codes = label_codes.coded(column)
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"the regressor {name!r} has {len(levels):,} levels, and ols takes at most "
                f"{_MOST_LEVELS:,}; convert it to numbers, or subtract each level's means"
            )
        for code, level in list(enumerate(levels))[min(skipped, len(levels) - 1) :]:
            dummy = np.where(codes == label_codes.MISSING, np.nan, codes == code)
            table[f"{name}[{label_text(level)}]"] = dummy
        skipped = 1
    return (table, response[1]) if len(samples) > 1 else (table | dict([response]),)


def _columns(samples: tuple[Table, ...]) -> list[tuple[Hashable, Table]]:
    def of_sample(number: int, sample: Table) -> Iterator[tuple[Hashable, Table]]:
        if isinstance(sample, Mapping) or frames.is_frame(sample):
            yield from sample.items() if isinstance(sample, Mapping) else frames.columns(sample)
        elif isinstance(sample, np.ndarray) and sample.ndim == 2 and sample.dtype.kind in "biuf":
            yield from ((f"x{number}.{i}", column) for i, column in enumerate(sample.T))
        else:
            yield tables.series_name(sample) or f"x{number}", sample

    return [column for number, sample in enumerate(samples) for column in of_sample(number, sample)]


def _has_levels(column: Table) -> bool:
    """pandas calls the type "category", Polars "Categorical" or "Enum", and Arrow "dictionary"."""
    if has_tracers(column) or len(getattr(column, "shape", (0,))) != 1:
        return False
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    if kind.startswith(("categor", "enum", "dictionary")):
        return True
    if kind.startswith(("float", "double", "int", "uint", "bool")) or hasattr(column, "collect"):
        return False
    cells = np.asarray(column, object) if isinstance(column, list) else frames.to_numpy(column)
    return cells.ndim == 1 and any(isinstance(cell, str) for cell in cells)
