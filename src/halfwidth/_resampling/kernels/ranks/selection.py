"""A run of the sorted values of a column, found on the host without sorting or copying it all."""

import numpy as np

from halfwidth._inputs import tables

_LEAST_ROWS_TO_SELECT = 2**17
_MOST_PASSES = 4
_SAMPLE = 2**15


def sorted_runs(column: np.ndarray, runs: list[tuple[int, int]]) -> list[np.ndarray]:
    """`np.sort(column)[start:stop]` in float64, for each (start, stop)."""
    n = len(column)
    covered = sum(stop - start for start, stop in runs)
    one_sort_is_faster = len(runs) > _MOST_PASSES and n < 2**24
    if n < _LEAST_ROWS_TO_SELECT or one_sort_is_faster or covered > n // 4:
        ordered = np.sort(column).astype(np.float64, copy=False)
        return [ordered[start:stop] for start, stop in runs]
    sample = np.sort(column[:: n // _SAMPLE]).astype(np.float64)
    brackets = np.concatenate([[-np.inf], sample, [np.inf]])
    return [_select(column, brackets, start, stop) for start, stop in runs]


def _select(column: np.ndarray, brackets: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Keep the values between two of a sample's, and widen them if they miss the run."""
    top, margin = len(brackets) - 1, 2 * int(len(brackets) ** 0.5)
    while True:
        low = brackets[max(0, start * top // len(column) - margin)]
        high = brackets[min(top, stop * top // len(column) + margin)]
        below = at_low = at_high = 0
        inner = []
        for rows in tables.row_slices(column, 2**16):
            values = np.asarray(column[rows], np.float64)
            reached = values >= low
            below += len(values) - int(np.count_nonzero(reached))
            kept = values[reached & (values <= high)]
            # Ties with the ends are only counted: they may be most of the column.
            inner.append(kept[(kept > low) & (kept < high)])
            at_low += int(np.count_nonzero(kept == low))
            at_high += int(np.count_nonzero(kept == high)) if high > low else 0
        between = np.sort(np.concatenate(inner))
        if below <= start and below + at_low + len(between) + at_high >= stop:
            places = np.arange(start, stop) - below - at_low + 1
            return np.concatenate([[low], between, [high]]).take(places, mode="clip")
        margin *= 8
