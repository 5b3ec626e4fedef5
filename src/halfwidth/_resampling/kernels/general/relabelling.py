"""Noticing a statistic that merges the copies of a cluster, or that new ids would mislead."""

from collections.abc import Callable, Iterable

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import identifiers, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import is_repeatable
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.kernels.general.drawings import Resamples
from halfwidth._resampling.kernels.general.evaluator import Evaluator
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._results.status import warn_caller

_FITTING_ERROR = 1e-4  # An iterative fit may stop elsewhere if its groups come in another order.

_On = Callable[[Data], Array | None]  # The flat statistic with one sample changed.


def warn_about_ids(evaluator: Evaluator, resamples: Resamples) -> None:
    if evaluator.backend.xp is not np or resamples.gives != "rows":
        return
    parts = samples_of(evaluator.data, len(resamples.designs))
    for number, (design, sample) in enumerate(zip(resamples.designs, parts, strict=True)):
        if not isinstance(design, Clustered):
            continue

        def on(changed: Data, number: int = number) -> Array | None:
            return evaluator.on(sum([*parts[:number], changed, *parts[number + 1 :]], ()))

        if design.id_columns is None:
            _warn_of_merged_copies(on, evaluator.value, design, sample)
        elif design.id_columns:
            _warn_of_meaningful_ids(on, evaluator.value, design, sample)


def _warn_of_merged_copies(on: _On, value: Array, design: Clustered, sample: Data) -> None:
    """An id's values do not matter to the statistic, but whether they repeat does."""
    present = np.flatnonzero(design.groups.sizes)
    for column in identifiers.columns_like(sample, design.groups.codes):
        swapped = on(_with_swapped_ids(design, sample, [column]))
        # Uneven repeats, since a mean over ids does not change if every cluster comes twice.
        rows = design.rows_of(present[(np.arange(len(present)) ** 2) // len(present)])
        resample = tables.take_rows(sample, rows)
        apart = identifiers.replaced(resample, column, sample, design.id_rows(rows))
        merged, separate = on(resample), on(apart)
        if swapped is None or merged is None or separate is None:
            continue
        merges = (_close(swapped, value) & ~_close(merged, separate)).any()
        if merges and is_repeatable(on, resample, apart):
            warn_caller(
                f"The statistic uses the cluster id {identifiers.shown(column)}, so the copies "
                "of a cluster that is drawn twice merge, and the interval is wrong. Pass "
                f"relabel={identifiers.option(column)} to schemes.cluster to give each copy "
                "its own id, or relabel=False to keep them merged.",
                UserWarning,
            )


def _warn_of_meaningful_ids(on: _On, value: Array, design: Clustered, sample: Data) -> None:
    """`relabel` hands the ids out anew, so a lookup by id would find another cluster's entry."""
    assert design.id_columns
    swapped = on(_with_swapped_ids(design, sample, design.id_columns))
    is_same = swapped is not None and _close(swapped, value, _FITTING_ERROR).all()
    if not is_same and is_repeatable(on, sample):
        where = identifiers.shown(design.id_columns[0])
        warn_caller(
            f"The statistic depends on which id a cluster has {where}, and relabel gives clusters "
            "other ids, so the interval may be wrong. Keep the id in a second column, or put "
            "what you look up by it in a column of its own.",
            UserWarning,
        )


def _with_swapped_ids(
    design: Clustered, sample: Data, columns: Iterable[identifiers.Column]
) -> Data:
    """Each cluster has the id of the one before it, in a random order."""
    groups = design.groups
    sources = groups.order[np.minimum(groups.starts, design.n - 1)]
    present = np.random.default_rng(0).permutation(np.flatnonzero(groups.sizes))
    sources[present] = np.roll(sources[present], 1)
    changed = sample
    for column in columns:
        changed = identifiers.replaced(changed, column, sample, sources[groups.codes])
    return changed


def _close(first: Array, second: Array, rtol: float = 1e-6) -> np.ndarray:
    return np.isclose(first, second, rtol=rtol, atol=0, equal_nan=True)
