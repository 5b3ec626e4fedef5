"""Choosing how the null distribution is computed."""

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.permutation.batched import BatchedShuffles, suits_batches
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.general import GeneralNull
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._resampling.permutation.sums import SubsetSums, features_for
from halfwidth._running.runner import Runner

_COST_OF_SHUFFLING = 8


def choose_path(
    runner: Runner, stream: Stream, comparison: Comparison, batch_size: int | None
) -> NullPath:
    cost = _COST_OF_SHUFFLING * sum(map(tables.row_count, comparison.data))
    path: NullPath
    if features := features_for(comparison):
        path = SubsetSums(runner, stream, comparison, features)
    elif (
        runner.xp is np and (not runner.wide or runner.is_small(cost)) and suits_batches(comparison)
    ):
        path = BatchedShuffles(runner, stream, comparison)
    else:
        return GeneralNull(runner, stream, comparison, batch_size)
    if batch_size is not None:
        path.lanes = ceil_div(batch_size, runner.devices)
    return path
