"""Noticing a statistic that merges the copies of a cluster, or that new ids would mislead."""

from collections.abc import Callable, Iterable

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import identifiers, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import is_repeatable
from halfwidth._resampling.general.drawings import Resamples
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.path import samples_of
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._results.status import warn_caller

_FITTING_ERROR = 1e-4  # An iterative fit may stop elsewhere if its groups come in another order.

_On = Callable[[Data], Array | None]  # The flat statistic with one sample changed.


def warn_about_ids(evaluator: Evaluator, resamples: Resamples) -> None:
    if evaluator.runner.xp is not np or resamples.gives != "rows":
        return
    parts = samples_of(evaluator.data, len(resamples.plans))
    for number, (plan, sample) in enumerate(zip(resamples.plans, parts, strict=True)):
        if not isinstance(plan, Clustered):
            continue

        def on(changed: Data, number: int = number) -> Array | None:
            return evaluator.on(sum([*parts[:number], changed, *parts[number + 1 :]], ()))

        if plan.watches_ids:
            _warn_of_merged_copies(on, evaluator.value, plan, sample)
        elif plan.id_columns:
            _warn_of_meaningful_ids(on, evaluator.value, plan, sample)


def _warn_of_merged_copies(on: _On, value: Array, plan: Clustered, sample: Data) -> None:
    """An id's values do not matter to the statistic, but whether they repeat does."""
    present = np.flatnonzero(plan.groups.sizes)
    for column in identifiers.columns_like(sample, plan.groups.codes):
        swapped = on(_with_swapped_ids(plan, sample, [column]))
        rows = plan.rows_of(np.resize(present[: (len(present) + 1) // 2], len(present)))
        resample = tables.take_rows(sample, rows)
        apart = identifiers.replaced(resample, column, sample, plan.id_rows(rows))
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


def _warn_of_meaningful_ids(on: _On, value: Array, plan: Clustered, sample: Data) -> None:
    """`relabel` hands the ids out anew, so a lookup by id would find another cluster's entry."""
    assert plan.id_columns
    swapped = on(_with_swapped_ids(plan, sample, plan.id_columns))
    is_same = swapped is not None and _close(swapped, value, _FITTING_ERROR).all()
    if not is_same and is_repeatable(on, sample):
        where = identifiers.shown(plan.id_columns[0])
        warn_caller(
            f"The statistic depends on which id a cluster has {where}, and relabel gives clusters "
            "other ids, so the interval may be wrong. Keep the id in a second column, or put "
            "what you look up by it in a column of its own.",
            UserWarning,
        )


def _with_swapped_ids(plan: Clustered, sample: Data, columns: Iterable[identifiers.Column]) -> Data:
    """Each cluster has the id of the one before it, in a random order."""
    groups = plan.groups
    sources = groups.order[np.minimum(groups.starts, plan.n - 1)]
    present = np.random.default_rng(0).permutation(np.flatnonzero(groups.sizes))
    sources[present] = np.roll(sources[present], 1)
    changed = sample
    for column in columns:
        changed = identifiers.replaced(changed, column, sample, sources[groups.codes])
    return changed


def _close(first: Array, second: Array, rtol: float = 1e-6) -> np.ndarray:
    return np.isclose(first, second, rtol=rtol, atol=0, equal_nan=True)
