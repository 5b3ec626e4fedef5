"""Choosing how the null distribution is computed."""

from halfwidth._arrays.padding import ceil_div
from halfwidth._random.generator import Stream
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._resampling.permutation.shuffles import Shuffles
from halfwidth._resampling.permutation.sums import SubsetSums, features_for
from halfwidth._running.runner import Runner


def choose_path(
    runner: Runner, stream: Stream, comparison: Comparison, batch_size: int | None
) -> NullPath:
    path: NullPath
    if features := features_for(comparison):
        path = SubsetSums(runner, stream, comparison, features)
    else:
        path = Shuffles(runner, stream, comparison)
    if batch_size is not None:
        path.lanes = ceil_div(batch_size, runner.devices if path.compiled else 1)
    return path
