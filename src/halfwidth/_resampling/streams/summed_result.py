"""The result of a function of means, from the sums of its parts."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Part
from halfwidth._resampling.streams.results import Groups
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._resampling.summarising import warn_about_result

if TYPE_CHECKING:
    from halfwidth._resampling.streams.state import BootstrapStream


def result_of(
    task: StreamTask, census: Census, states: Mapping[Part, "BootstrapStream"]
) -> Bootstrap:
    """From the flushed state of each part."""
    sums = {part: state._sums for part, state in states.items() if state._sums is not None}
    is_clustered = task.cluster is not None
    is_exact = any(state._n_rows is not None for state in states.values())
    scheme = "poisson cluster" if is_clustered else "iid" if is_exact else "poisson"
    # Groups share their clusters, so all leave out the same ones.
    shared = [
        np.any([own.is_filled for part, own in sums.items() if part.side == side], axis=0)
        for side in range(task.sides)
    ]
    with task.workers() as workers, np.errstate(all="ignore"):
        parts = {
            part: own.reduced(
                workers,
                states[part]._bound.features,
                is_clustered,
                shared[part.side] if is_clustered else own.is_filled,
            )
            for part, own in sums.items()
        }
        groups = Groups(task, census, parts, scheme)
        numbers = np.arange(task.n_resamples)
        result = groups.result([np.asarray(path.draw(numbers)) for path in groups.paths])
    warn_about_result(result)
    return result
