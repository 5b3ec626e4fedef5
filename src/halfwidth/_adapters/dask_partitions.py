"""The partitions of Dask data, and passes over them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._resampling.streams.census import Census
from halfwidth._resampling.streams.chunks import Part, column_names
from halfwidth._resampling.streams.sources import AnyReducer, Mergeable
from halfwidth._resampling.streams.task import StreamTask

try:
    import dask
    import distributed
except ImportError as error:
    raise ImportError("halfwidth.dask needs Dask: install halfwidth's `dask` extra") from error

__all__ = ["DaskPartitions", "distributed"]

Result = TypeVar("Result")
Merging = TypeVar("Merging", bound=Mergeable)

_STATES_PER_MERGE = 8


class DaskPartitions:
    """A `Reading` of Dask data. Set `client` before any pass.

    Attributes:
        sides: the sample that each partition belongs to.
    """

    client: distributed.Client

    def __init__(self, task: StreamTask, data: Table, paired: bool | None) -> None:
        self._task, self._delayed = task, []
        self._lengths: list[float] = []
        self.sides: list[int] = []
        for side, sample in enumerate(_in_one_order(task, _samples(task, data, paired))):
            delayed, lengths = _paired(sample) if isinstance(sample, tuple) else _split(sample)
            self._delayed += delayed
            self._lengths += lengths
            self.sides += [side] * len(delayed)

    def reduced(self, start: Callable[[int], AnyReducer]) -> AnyReducer:
        return self.merged(self._reducers(start))

    def merged(self, functions: Sequence[Callable[[Table], Merging]]) -> Merging:
        """Each partition reduced by its own function, and the results merged in order."""
        states = self._applied(functions)
        while len(states) > 1:
            starts = range(0, len(states), _STATES_PER_MERGE)
            states = [dask.delayed(_merge)(*states[i : i + _STATES_PER_MERGE]) for i in starts]
        return self.client.compute(states[0]).result()

    def row_counts(self) -> list[dict[Part, int]]:
        """For each partition, the rows of each part that has any."""
        if self._task.by is not None:
            start = functools.partial(_new_census, self._task.n_resamples)
            return [census.rows for census in self._each(self._reducers(start))]
        lengths = self._lengths
        if any(map(math.isnan, lengths)):
            lengths = self._each([_length] * len(lengths))
        sized = zip(self.sides, lengths, strict=True)
        return [{Part(None, side): int(length)} if length else {} for side, length in sized]

    def _reducers(self, start: Callable[[int], AnyReducer]) -> list[Callable[[Table], AnyReducer]]:
        return [
            functools.partial(_reduce, self._task, start, side, number)
            for number, side in enumerate(self.sides)
        ]

    def _each(self, functions: Sequence[Callable[[Table], Result]]) -> list[Result]:
        return self.client.gather(self.client.compute(self._applied(functions)))

    def _applied(self, functions: Sequence[Callable[[Table], object]]) -> list[object]:
        return [dask.delayed(f)(part) for f, part in zip(functions, self._delayed, strict=True)]


def _reduce(
    task: StreamTask, start: Callable[[int], AnyReducer], side: int, number: int, partition: Table
) -> AnyReducer:
    reducer = start(number)
    for piece in task.chunk_of(partition, side, f"partition {number}", 0).pieces():
        reducer.add(piece)
    return reducer


def _merge(*states: Merging) -> Merging:
    return functools.reduce(lambda first, second: first.merge(second), states)


def _new_census(n_resamples: int, _number: int) -> Census:
    return Census(n_resamples)


def _length(partition: Table) -> int:
    return len(partition[0] if isinstance(partition, tuple) else partition)


def _in_one_order(task: StreamTask, samples: list[Table]) -> list[Table]:
    names = [list(getattr(sample, "columns", ())) for sample in samples]
    is_reordered = names[0] != names[-1] and set(names[0]) == set(names[-1])
    if not is_reordered or task.statistic.holds_function:
        return samples
    return [samples[0], samples[1][names[0]]]


def _samples(task: StreamTask, data: Table, paired: bool | None) -> list[Table]:
    """The independent samples. A tuple among them holds paired tables."""
    parts = data if isinstance(data, tuple) and data else (data,)
    for part in parts:
        if not (dask.is_dask_collection(part) and getattr(part, "ndim", 0) >= 1):
            raise TypeError(
                f"data must be a Dask frame, series or array, got {type(part).__name__}; for data "
                "in memory use halfwidth.bootstrap"
            )
    if paired is None and len(parts) > 1:
        raise ValueError(
            "paired must be given for a tuple of samples: True if their rows belong together, "
            "False if they are independent"
        )
    if task.sides == 2 and len(parts) != 2:
        raise ValueError(
            "paired=False takes a tuple of two samples; for a frame with a column of arms, use by="
        )
    samples = [parts] if len(parts) > task.sides else list(parts)
    named = [("by", name) for name in column_names(task.by)]
    for argument, name in named + [("cluster", task.cluster)] * (task.cluster is not None):
        for sample in samples:
            has = range(len(sample)) if isinstance(sample, tuple) else tables.column_labels(sample)
            if name not in list(has):
                raise ValueError(f"{argument} must name a column of a Dask frame, got {name!r}")
    return samples


def _is_array(data: Table) -> bool:
    return hasattr(type(data), "chunks")  # A frame may have a column of that name.


def _split(data: Table, is_alone: bool = True) -> tuple[list[object], list[float]]:
    """The delayed partitions, and the length of each: NaN where it is not known yet."""
    if not _is_array(data):
        partitions = data.to_delayed(optimize_graph=is_alone)
        return partitions, [math.nan] * len(partitions)
    if any(len(chunks) > 1 for chunks in data.chunks[1:]):
        data = data.rechunk(dict.fromkeys(range(1, data.ndim), -1))
    return list(data.to_delayed().ravel()), list(data.chunks[0])


def _paired(parts: tuple[Table, ...]) -> tuple[list[object], list[float]]:
    if all(_is_array(part) and not math.isnan(part.shape[0]) for part in parts):
        if len(lengths := {part.shape[0] for part in parts}) > 1:
            raise ValueError(f"paired=True needs samples of one length, got {sorted(lengths)}")
        parts = tuple(part.rechunk({0: parts[0].chunks[0]}) for part in parts)
    # Optimised apart, two columns of one frame would each be shuffled into their own order.
    each = [_split(part, is_alone=False) for part in parts]
    if len({len(partitions) for partitions, _ in each}) > 1:
        raise ValueError(
            "paired=True needs samples with the same partitions; put them in one frame as columns"
        )
    return list(zip(*(partitions for partitions, _ in each), strict=True)), each[0][1]
