"""How many equal, independent units the clusters or blocks of a sample are worth."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs import tables
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.samples import as_arrays, is_numeric
from halfwidth._inputs.tables import Table
from halfwidth._resampling.core import Problem
from halfwidth._resampling.schemes.blocks import CircularBlocks
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Design
from halfwidth._statistics.base import Statistic, as_matrix

FEWEST_UNITS = 28  # From measured coverage: see docs/small-samples.md.
MOST_BLOCK_WIDENING = 1.375  # Exact in float32.
# A normal regressor that is constant in each cluster spreads its weight as a third of them would.
_PER_WEIGHTY_CLUSTER = 3.5


def effective_units(xp: Namespace, problem: Problem) -> Numeric | None:
    """The least over the samples, perhaps for each component; None where rows are independent."""
    found = [
        _of_sample(xp, problem.statistic, design, sample)
        for design, sample in zip(problem.designs, problem.samples, strict=True)
    ]
    counts = [count for count in found if count is not None]
    return functools.reduce(xp.minimum, counts) if counts else None


def _of_sample(
    xp: Namespace, statistic: Statistic, design: Design, sample: tuple[Table, ...]
) -> Numeric | None:
    if isinstance(design, CircularBlocks):
        return _of_blocks(xp, design, sample)
    if not isinstance(design, Clustered):
        return None
    sample = sample if xp is np or statistic.reads_own_objects else jax.lax.stop_gradient(sample)
    if (of_rows := statistic.row_weights(xp, sample)) is None:
        return equal_clusters_worth(xp.asarray(design.groups.sizes, float))
    return weighty_clusters(xp, design.groups, _weights_in(xp, of_rows, design.groups, sample))


def weighty_clusters(xp: Namespace, groups: Groups, weights: Array) -> Array:
    """For each coefficient, from the clusters' sizes and from their parts in its variance."""
    by_size = equal_clusters_worth(xp.asarray(groups.sizes, float))
    return xp.fmin(by_size, _PER_WEIGHTY_CLUSTER * equal_clusters_worth(weights))


def _weights_in(
    xp: Namespace,
    of_rows: Callable[[tuple[Table, ...]], Array],
    groups: Groups,
    sample: tuple[Table, ...],
) -> Array:
    """Each cluster's part in each coefficient's variance, were the rows independent and alike."""
    if xp is not np:
        return groups.sums(xp, of_rows(sample) ** 2).T
    total = np.zeros(())
    for rows in tables.row_slices(sample, max(2**18, 64 * groups.used)):
        squares = of_rows(tables.take_rows(sample, rows)).T ** 2
        total = total + np.stack([np.bincount(groups.codes[rows], s, groups.used) for s in squares])
    return total


def _of_blocks(xp: Namespace, design: CircularBlocks, sample: tuple[Table, ...]) -> Numeric:
    """A block counts twice, unless the series' own autocorrelation calls for long ones too."""
    blocks = design.n / design.length
    if design.is_automatic:
        return xp.where(blocks < FEWEST_UNITS, blocks, 2 * blocks)
    if xp is np and not FEWEST_UNITS / 2 <= blocks < FEWEST_UNITS:
        return 2 * blocks
    columns = [x for x in tables.arrays_of(as_arrays(sample)) if is_numeric(x)]
    if not columns:
        return 2 * blocks
    series = as_matrix(xp, tables.as_floats(tuple(columns), xp))
    series = series if xp is np else jax.lax.stop_gradient(series)
    called_for = design.length_for(xp, series)
    return xp.where(xp.maximum(blocks, design.n / called_for) < FEWEST_UNITS, blocks, 2 * blocks)


def equal_clusters_worth(sizes: Array) -> Array:
    """How many equal clusters would spread the weight as evenly as these, along the last axis."""
    shares = sizes / sizes.sum(axis=-1, keepdims=True)
    return 1.0001 / (shares * shares).sum(axis=-1)  # Rounding must not cost equal ones a cluster.
