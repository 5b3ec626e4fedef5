"""Drawing the replicates of order statistics, once their ranks have been found."""

import functools

import numpy as np

from halfwidth._resampling.path import Path
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.streams.results import Groups
from halfwidth._results.status import Status
from halfwidth._running.elastic import even_batch
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers


@np.errstate(all="ignore")
def drawn_result(groups: Groups, workers: Workers, n_resamples: int, job: Job) -> Bootstrap:
    """The job's state is the replicates so far, those of one group after another's."""
    drawn = np.empty((len(groups.paths) * n_resamples, groups.paths[0].layout.size))
    done = 0 if job.state is None else len(job.state)
    if done:
        drawn[:done] = job.state
    for number, path in enumerate(groups.paths):
        first, last = number * n_resamples, (number + 1) * n_resamples
        size = path.lanes * workers.devices
        if path.most_lanes is not None:
            size = even_batch(n_resamples, workers.threads, path.most_lanes)
        starts = range(done - first, n_resamples, size)
        for batch in workers.in_order(functools.partial(_batch, path, size), starts):
            stop = min(done + size, last)
            drawn[done:stop], done = batch[: stop - done], stop
            job.record(drawn[:done], done, len(drawn))
    return groups.result(np.split(drawn, len(groups.paths)))


@np.errstate(all="ignore")
def interrupted(groups: Groups, drawn: np.ndarray) -> Bootstrap | None:
    return groups.result([drawn], Status.INTERRUPTED) if len(groups.paths) == 1 else None


def _batch(path: Path, size: int, start: int) -> np.ndarray:
    return np.asarray(path.draw(np.arange(start, start + size, dtype=np.uint32)))
