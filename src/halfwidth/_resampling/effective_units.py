"""How many equal, independent units the clusters or blocks of a sample are worth."""

import functools

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.block_length import optimal_block_length
from halfwidth._inputs import tables
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.samples import as_arrays, is_numeric
from halfwidth._inputs.tables import Table
from halfwidth._resampling.narrowness import FEWEST_UNITS, equal_clusters_worth
from halfwidth._resampling.path import ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Plan
from halfwidth._resampling.schemes.blocks import CircularBlocks
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._statistics.base import Statistic, as_matrix
from halfwidth._statistics.linear import Ols, coefficient_weights

# A normal regressor that is constant in each cluster spreads its weight as a third of them would.
_PER_WEIGHTY_CLUSTER = 3.5


def effective_units(xp: Namespace, task: ResamplingTask) -> Numeric | None:
    """The least over the samples, perhaps for each component; None where rows are independent."""
    samples = samples_of(task.data, len(task.plans))
    found = [
        _of_sample(xp, task.statistic, plan, sample)
        for plan, sample in zip(task.plans, samples, strict=True)
    ]
    counts = [count for count in found if count is not None]
    return functools.reduce(xp.minimum, counts) if counts else None


def _of_sample(
    xp: Namespace, statistic: Statistic, plan: Plan, sample: tuple[Table, ...]
) -> Numeric | None:
    if isinstance(plan, CircularBlocks):
        return _of_blocks(xp, plan, sample)
    if not isinstance(plan, Clustered):
        return None
    if not isinstance(statistic, Ols):
        return equal_clusters_worth(xp.asarray(plan.groups.sizes, float))
    return weighty_clusters(xp, plan.groups, _weights_in(xp, statistic, plan.groups, sample))


def weighty_clusters(xp: Namespace, groups: Groups, weights: Array) -> Array:
    """For each coefficient, from the clusters' sizes and from their parts in its variance."""
    by_size = equal_clusters_worth(xp.asarray(groups.sizes, float))
    return xp.fmin(by_size, _PER_WEIGHTY_CLUSTER * equal_clusters_worth(weights))


def _weights_in(xp: Namespace, statistic: Ols, groups: Groups, sample: tuple[Table, ...]) -> Array:
    """Each cluster's part in each coefficient's variance, were the rows independent and alike."""
    if xp is not np:
        sample = jax.lax.stop_gradient(sample)
        return groups.sums(xp, coefficient_weights(xp, statistic, sample)(sample) ** 2).T
    of_rows, total = coefficient_weights(np, statistic, sample), np.zeros(())
    for rows in tables.row_slices(sample, max(2**18, 64 * groups.used)):
        squares = of_rows(tables.take_rows(sample, rows)).T ** 2
        total = total + np.stack([np.bincount(groups.codes[rows], s, groups.used) for s in squares])
    return total


def _of_blocks(xp: Namespace, plan: CircularBlocks, sample: tuple[Table, ...]) -> Numeric:
    """A block counts twice, unless the series' own autocorrelation calls for long ones too."""
    blocks = plan.n / plan.length
    if xp is np and not FEWEST_UNITS / 2 <= blocks < FEWEST_UNITS:
        return 2 * blocks
    columns = [x for x in tables.arrays_of(as_arrays(sample)) if is_numeric(x)]
    if not columns:
        return 2 * blocks
    series = as_matrix(xp, tables.as_floats(tuple(columns), xp))
    series = series if xp is np else jax.lax.stop_gradient(series)
    called_for = optimal_block_length(xp, series, plan.geometric).max()
    called_for = called_for if plan.geometric else xp.ceil(called_for)
    return xp.where(xp.maximum(blocks, plan.n / called_for) < FEWEST_UNITS, blocks, 2 * blocks)
