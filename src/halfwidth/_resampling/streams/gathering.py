"""Order statistics of several columns or of clusters, whose joint law needs the rows themselves."""

import dataclasses
from collections.abc import Hashable
from typing import TypedDict, Unpack

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import tables
from halfwidth._resampling.bootstrap import bootstrap
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.schemes.cluster import cluster
from halfwidth._resampling.streams.chunks import Chunk, column_names
from halfwidth._resampling.streams.rows import stacked
from halfwidth._resampling.streams.task import StreamTask
from halfwidth._results.archive import PathLike

_MOST_NUMBERS = 2**24


class RunOptions(TypedDict, total=False):
    mesh: Mesh | None
    progress: bool
    checkpoint: PathLike | None


@dataclasses.dataclass
class Gathered:
    chunks: list[Chunk] = dataclasses.field(default_factory=list)
    numbers: int = 0

    def __post_init__(self) -> None:
        if self.numbers > _MOST_NUMBERS:
            raise ValueError(
                "quantiles of several columns or of clusters, and several expected shortfalls, are "
                f"resampled together in memory, which takes at most {_MOST_NUMBERS:,} numbers; "
                "pass one column and one shortfall at a time, or load the data and use bootstrap"
            )

    def add(self, chunk: Chunk) -> None:
        self.numbers += sum(array.size for array in tables.arrays_of(chunk.data))
        self.__post_init__()
        self.chunks.append(chunk.rows(np.arange(chunk.size)))  # A reader may refill its buffer.

    def merge(self, other: "Gathered") -> "Gathered":
        return Gathered(self.chunks + other.chunks, self.numbers + other.numbers)

    def result(self, key: Key, task: StreamTask, **options: Unpack[RunOptions]) -> Bootstrap:
        sides = [[c for c in self.chunks if c.side == side] for side in range(task.sides)]
        if not all(sides):
            raise ValueError("each sample's chunks must hold at least 2 rows, got 0")
        schemes: PyTree = None
        labels: PyTree = None
        is_one = task.contrast is None
        if task.cluster is not None:
            schemes = tuple(cluster(np.concatenate([c.clusters for c in own])) for own in sides)
        if task.by is not None:
            labels = tuple([label for c in own for label in _labels(c)] for own in sides)
        result = bootstrap(
            key,
            sum((stacked([chunk.data for chunk in own]) for own in sides), ()),
            task.given,
            n_resamples=task.n_resamples,
            paired=is_one,
            by=labels[0] if labels and is_one else labels,
            scheme=schemes[0] if schemes and is_one else schemes,
            nan_policy=task.nan_policy,
            **options,
        )
        names = tuple(map(str, column_names(task.by)))
        return dataclasses.replace(result, _by=names) if names else result


def _labels(chunk: Chunk) -> list[Hashable]:
    assert chunk.codes is not None
    labels = [*chunk.labels, None]  # The code of a missing label is -1.
    return [labels[code] for code in chunk.codes.tolist()]
