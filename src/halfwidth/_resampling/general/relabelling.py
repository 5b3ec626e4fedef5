"""Noticing a statistic that would merge the copies of a cluster, since they share an id."""

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import identifiers, tables
from halfwidth._resampling.general.drawings import Resamples
from halfwidth._resampling.general.evaluator import Evaluator
from halfwidth._resampling.path import samples_of
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._results.status import warn_caller


def warn_of_merged_copies(evaluator: Evaluator, resamples: Resamples) -> None:
    """An id's values do not matter to the statistic, but whether they repeat does."""
    if evaluator.runner.xp is not np or resamples.gives != "rows":
        return
    parts = samples_of(evaluator.data, len(resamples.plans))
    for number, (plan, sample) in enumerate(zip(resamples.plans, parts, strict=True)):
        if not isinstance(plan, Clustered) or not plan.watches_ids:
            continue

        def on(changed: tuple[tables.Table, ...], number: int = number) -> Array | None:
            return evaluator.on(sum([*parts[:number], changed, *parts[number + 1 :]], ()))

        groups = plan.groups
        firsts = groups.order[np.minimum(groups.starts, plan.n - 1)]
        present = np.flatnonzero(groups.sizes)
        shifted = firsts.copy()
        shifted[present] = np.roll(firsts[present], 1)
        for column in identifiers.columns_like(sample, groups.codes):
            swapped = on(identifiers.replaced(sample, column, sample, shifted[groups.codes]))
            rows = plan.rows_of(np.resize(present[: (len(present) + 1) // 2], len(present)))
            resample = tables.take_rows(sample, rows)
            apart = identifiers.replaced(resample, column, sample, plan.id_rows(rows))
            merged, separate = on(resample), on(apart)
            if swapped is None or merged is None or separate is None:
                continue
            if (_close(swapped, evaluator.value) & ~_close(merged, separate)).any():
                warn_caller(
                    f"The statistic uses the cluster id {identifiers.shown(column)}, so the copies "
                    "of a cluster that is drawn twice merge, and the interval is wrong. Pass "
                    f"relabel={identifiers.option(column)} to schemes.cluster to give each copy "
                    "its own id, or relabel=False to keep them merged.",
                    UserWarning,
                )


def _close(first: Array, second: Array) -> np.ndarray:
    return np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True)
