"""A checked call of `bootstrap`, ready to run on the host or to be traced."""

import dataclasses
import functools
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array, Key, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling import resuming
from halfwidth._resampling.identity import Record, of_call
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.preparing import (
    StaticOptions,
    batch_size_for,
    lanes_of,
    prepare,
    rescaled,
)
from halfwidth._resampling.replicating import Replication
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.summarising import PointEstimate
from halfwidth._resampling.traced_calls import call_traced, is_usable
from halfwidth._results.archive import PathLike
from halfwidth._running.inline import on_each_platform
from halfwidth._running.runner import Runner
from halfwidth._running.workers import Workers
from halfwidth._statistics.recognition import holds_function

_GROUPS = 2**17  # Beyond the children that samples and nested resamples take.


class Call(Protocol):
    @property
    def task(self) -> ResamplingTask:
        """The task, or one that shows the kinds of statistic and data that all groups have."""

    def traced(self, mesh: Mesh | None) -> Bootstrap: ...

    def replication(self, workers: Workers) -> Replication: ...

    def identity(self, point: PointEstimate) -> Record:
        """What a checkpoint must match."""

    def resumed(
        self,
        replication: Replication,
        resume: Bootstrap | None,
        saved: np.ndarray | None,
        checkpoint: PathLike | None,
    ) -> Replication: ...


def of_group(stream: Stream, words: Array | None) -> Stream:
    """The stream of the group whose label has this digest, or with none, the stream itself."""
    return stream if words is None else stream.child(_GROUPS).child(words[0], words[1])


@dataclasses.dataclass(frozen=True)
class SingleCall:
    """On all the rows, or on one group's. `words` are as for `of_group`."""

    key: Key
    task: ResamplingTask
    options: StaticOptions
    parameter: PyTree
    words: np.ndarray | None = None

    def traced(self, mesh: Mesh | None) -> Bootstrap:
        error, arguments = self.options.error, (self.key, self.words, self.parameter)
        fresh = error is not None and holds_function(error)
        return call_traced(_traced, (self.options, mesh), self.task, *arguments, fresh=fresh)

    def replication(self, workers: Workers) -> Replication:
        stream = of_group(Stream.of(self.key), self.words)
        path, point = prepare(workers, self.options, stream, self.task, self.parameter)
        draw = functools.partial(rescaled, self.task, path, path.draw)
        sizes = functools.partial(batch_size_for, workers, self.options, path)
        return Replication(workers, point, draw, sizes, path.threaded, self.options.resamples)

    def identity(self, point: PointEstimate) -> Record:
        return of_call(self.key, self.task, point, self.options.error)

    def resumed(
        self,
        replication: Replication,
        resume: Bootstrap | None,
        saved: np.ndarray | None,
        checkpoint: PathLike | None,
    ) -> Replication:
        def replication_of(task: ResamplingTask) -> Replication:
            return dataclasses.replace(self, task=task).replication(replication.workers)

        return resuming.resumed(replication, replication_of, self.task, resume, saved, checkpoint)


def _traced(
    static: tuple[StaticOptions, Mesh | None],
    task: ResamplingTask,
    key: Key,
    words: Array | None,
    parameter: PyTree,
) -> Bootstrap:
    options, mesh = static

    def run(runner: Runner) -> Bootstrap:
        path, point = prepare(runner, options, of_group(Stream.of(key), words), task, parameter)
        batches = ceil_div(options.resamples, lanes_of(runner, options, path) * runner.devices)
        batch = ceil_div(options.resamples, batches * runner.devices) * runner.devices
        numbers = jnp.arange(batches * batch, dtype=jnp.uint32).reshape(batches, batch)
        drawn = rescaled(task, path, path.draw_batches, numbers).reshape(numbers.size, -1)
        point = dataclasses.replace(point, finite=is_usable(task))
        return point.summarise(drawn[: options.resamples])

    return on_each_platform(run, mesh)
