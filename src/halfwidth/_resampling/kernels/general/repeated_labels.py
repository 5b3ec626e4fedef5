"""Noticing a pandas statistic that matches rows by their index, whose labels a resample repeats."""

import sys
from collections.abc import Callable

import numpy as np

from halfwidth._inputs import frames, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ROUGHLY, agree, is_repeatable
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.kernels.general.drawings import Resamples, resampled
from halfwidth._resampling.kernels.general.evaluator import Evaluator
from halfwidth._results.status import warn_caller

_FIRST_NEW_LABEL = 2**40  # No lookup outside the data finds these.


def warn_of_multiplied_rows(evaluator: Evaluator, resamples: Resamples) -> None:
    """Which labels the rows have does not matter to the statistic, but whether they repeat does."""
    data = evaluator.data
    indexes = [part.index for part in tables.arrays_of(data) if hasattr(part, "iloc")]
    if evaluator.plain is None or resamples.gives != "rows" or not indexes:
        return
    if evaluator.plain.agrees_on_arrays is not None or not all(
        index.is_unique for index in indexes
    ):
        return
    try:
        known = sys.modules["pandas"].factorize(indexes[0].append(indexes[1:]), sort=True)[1]
    except TypeError:  # Labels that cannot be sorted.
        return
    renamed = _with_index(data, known.get_indexer)
    value = evaluator.on(renamed)
    if value is None or not agree(value, evaluator.value, ROUGHLY):
        return
    drawn = resamples.draw_on_host(np.zeros(1, np.uint32), data)[0]
    resample = sum(map(resampled, samples_of(renamed, len(drawn)), drawn), ())
    with_distinct = _with_index(resample, _ranks)
    repeated, distinct = evaluator.on(resample), evaluator.on(with_distinct)
    if distinct is None:
        return
    is_same = repeated is not None and agree(repeated, distinct, ROUGHLY, abs(evaluator.value))
    if not is_same and is_repeatable(evaluator.on, data, with_distinct):
        warn_caller(
            "The statistic matches rows by their index, as loc, join and assignment do. A "
            "resample repeats labels, so rows are multiplied or mismatched, and the interval is "
            "wrong. Start the function with reset_index(drop=True).",
            UserWarning,
        )


def _with_index(data: Data, numbers_of: Callable[[frames.Own], np.ndarray]) -> Data:
    def relabelled(part: frames.Own) -> frames.Own:
        if not hasattr(part, "iloc"):
            return part
        return part.set_axis(numbers_of(part.index).astype(np.int64) + _FIRST_NEW_LABEL)

    return tables.map_arrays(relabelled, data)


def _ranks(index: frames.Own) -> np.ndarray:
    """Distinct labels in the same order, for a statistic that sorts by them."""
    return np.argsort(np.argsort(np.asarray(index), stable=True))
