"""The result of a function of means, from the sums of its parts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Part
from halfwidth._resampling.streams.results import Assembly
from halfwidth._resampling.streams.sums import Sums
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._running.workers import Workers
from halfwidth._statistics.means import Features


class SummedPart(NamedTuple):
    """`is_exact` says that the number of rows was known, so that the bootstrap is the usual one."""

    sums: Sums
    features: Features
    is_exact: bool


def result_of(
    task: StreamTask, census: Census, parts: Mapping[Part, SummedPart | None]
) -> Bootstrap:
    """A part with no usable row is None."""
    summed = {part: own for part, own in parts.items() if own is not None}
    is_clustered, is_exact = task.cluster is not None, any(own.is_exact for own in summed.values())
    scheme = "poisson cluster" if is_clustered else "iid" if is_exact else "poisson"
    # Groups share their clusters, so all leave out the same ones.
    shared = [
        np.any([own.sums.is_filled for part, own in summed.items() if part.side == side], axis=0)
        for side in range(task.sides)
    ]
    with Workers() as workers, np.errstate(all="ignore"):
        backend = task.backend(workers)
        reduced = {
            part: sums.reduced(
                backend,
                features,
                is_clustered,
                shared[part.side] if is_clustered else sums.is_filled,
            )
            for part, (sums, features, _) in summed.items()
        }
        return Assembly(task, census, reduced, scheme).result(workers)
