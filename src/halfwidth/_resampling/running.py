"""Running a procedure on a call's problems, with or without groups, tracing and resuming."""

import abc
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Generic, NamedTuple

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Array, Integers, Key
from halfwidth._inputs import checks
from halfwidth._inputs.grouping import naming
from halfwidth._random.generator import Stream
from halfwidth._resampling import fingerprint, resuming
from halfwidth._resampling.block_lengths import with_block_lengths
from halfwidth._resampling.combinators.grouped import Grouped
from halfwidth._resampling.core import Columns, Problem, Replicator
from halfwidth._resampling.loop import (
    Budget,
    Result,
    Summary,
    as_columns,
    require_room,
    run_concrete,
    run_traced,
)
from halfwidth._resampling.packing import Pack
from halfwidth._resampling.planner import backends_for, plan
from halfwidth._resampling.problems import precision_for
from halfwidth._resampling.splitting import Split, of_group
from halfwidth._resampling.tracing import call_traced
from halfwidth._results.archive import PathLike
from halfwidth._results.grouped import ColumnNames, TooFewRows
from halfwidth._results.status import Status
from halfwidth._running.backend import Backend
from halfwidth._running.inline import Inline, on_each_platform
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.processes import checked_workers
from halfwidth._running.workers import Workers, flat_mesh

_USUAL_RESAMPLES = 9_999


class Procedure(abc.ABC, Generic[Result]):
    """What a public function makes of replicates. Hashable, since a trace is cached by it."""

    name: str

    @abc.abstractmethod
    def summary(
        self, replicator: Replicator, stream: Stream, problem: Problem
    ) -> Summary[Result]: ...

    @abc.abstractmethod
    def joined(
        self,
        results: Mapping[Hashable, Result | TooFewRows],
        by: ColumnNames,
        n_unlabelled: int,
        shares_clusters: bool,
    ) -> Result:
        """One result from those of the groups."""

    def unpacked(self, pack: Pack, result: Result) -> dict[Hashable, Result]:
        """The result of each group of a pack. Only a procedure that makes packs needs this."""
        raise NotImplementedError


class Execution(NamedTuple):
    """The user's options that change how a job is run, and none of its numbers."""

    resume: resuming.Resumable | None
    batch_size: int | None
    workers: int | None
    mesh: Mesh | None
    progress: bool
    checkpoint: PathLike | None


class GroupedSummary(Summary[Result]):
    """`join` makes one result of those of the groups that `replicator` holds."""

    def __init__(
        self,
        replicator: Grouped,
        summaries: Mapping[Hashable, Summary[Result]],
        join: Callable[[dict[Hashable, Result]], Result],
    ) -> None:
        self._parts = [(label, summaries[label], place) for label, place in replicator.places()]
        self._join = join

    def result(self, columns: Columns, count: Integers, ending: Status = Status.OK) -> Result:
        return self._join(
            {k: own.result(_part(columns, at), count, ending) for k, own, at in self._parts}
        )

    def is_enough(self, columns: Columns, count: Integers) -> bool:
        return all(own.is_enough(_part(columns, at), count) for _, own, at in self._parts)


def run(
    key: Key, procedure: Procedure[Result], split: Split, budget: Budget, execution: Execution
) -> Result:
    resume, batch_size, threads, mesh, progress, checkpoint = execution
    if batch_size is not None:
        batch_size = min(checks.count("batch_size", batch_size), budget.most)
    threads = checked_workers(threads)
    require_room(budget.most, len(split.order))
    if is_traced():
        refuse_when_traced(progress=progress, checkpoint=checkpoint, resume=resume)
        return _traced(key, procedure, split, budget, batch_size, flat_mesh(mesh))

    # A list that is cut short is no random sample, and a list needs no earlier draws.
    is_listed = any(own.designs[0].listed_count for own in split.problems.values())
    resume = None if is_listed else resume
    expected = min(budget.most, _USUAL_RESAMPLES) if budget.first_look else budget.most
    with precision_for(split.first), np.errstate(all="ignore"), Workers(mesh, threads) as workers:
        backend = Backend(workers, expected if mesh is None else None, batch_size)
        prepare = functools.partial(_prepared, backend, Stream.of(key), procedure)
        prepared = prepare(split)

        def interrupted(table: np.ndarray) -> Result | None:
            drawn = as_columns(prepared.replicator, table)
            return (
                None
                if is_listed
                else prepared.summary.result(drawn, len(table), Status.INTERRUPTED)
            )

        with Job(
            procedure.name,
            unit="resamples",
            progress=progress,
            checkpoint=checkpoint,
            identity=lambda: fingerprint.of_call(key, split, prepared.groups),
            partial=interrupted,
            spans_hosts=workers.spans_hosts,
        ) as job:
            earlier = resuming.Earlier(workers, split, prepared.replicator, resume, job)
            prepared = earlier.continued(prepared, prepare)
            replicator, summary, _ = prepared
            return run_concrete(
                workers, replicator, summary, budget, job, earlier.table, earlier.least
            )


class _Prepared(NamedTuple, Generic[Result]):
    replicator: Replicator
    summary: Summary[Result]
    groups: dict[Hashable, Replicator]


def _planned(
    backend: Backend, stream: Stream, procedure: Procedure[Result], problem: Problem
) -> tuple[Replicator, Summary[Result]]:
    problem = with_block_lengths(backend, problem)
    replicator = plan(backend, stream, problem)
    return replicator, procedure.summary(replicator, stream, problem)


def _prepared(
    backend: Backend, stream: Stream, procedure: Procedure[Result], split: Split
) -> _Prepared[Result]:
    if split.by is None:
        replicator, summary = _planned(backend, stream, procedure, split.first)
        return _Prepared(replicator, summary, {None: replicator})
    groups, summaries = {}, {}
    backends = backends_for(backend, list(split.problems.values()))
    for own, (label, problem) in zip(backends, split.problems.items(), strict=True):
        with naming(label):
            of_label = of_group(stream, split.words_of(label))
            groups[label], summaries[label] = _planned(own, of_label, procedure, problem)
    if split.shares_clusters and len(set(map(type, groups.values()))) > 1:
        # Each kernel draws the clusters in its own way, so all groups need the same one.
        alike = split.changed(lambda problem: problem.with_options(builds_resamples=True))
        return _prepared(backend, stream, procedure, alike)
    grouped, join = Grouped(groups), functools.partial(_joined, procedure, split)
    return _Prepared(grouped, GroupedSummary(grouped, summaries, join), groups)


def _joined(procedure: Procedure[Result], split: Split, results: dict[Hashable, Result]) -> Result:
    if split.by is None:
        return results[None]
    for pack in [label for label in results if isinstance(label, Pack)]:
        results |= procedure.unpacked(pack, results.pop(pack))
    every = {label: small or results[label] for label, small in split.order.items()}
    return procedure.joined(every, split.by, split.n_unlabelled, split.shares_clusters)


def _part(columns: Columns, place: slice) -> Columns:
    return {name: column[:, place] for name, column in columns.items()}


def _traced(
    key: Key,
    procedure: Procedure[Result],
    split: Split,
    budget: Budget,
    batch_size: int | None,
    mesh: Mesh | None,
) -> Result:
    """One group after another, so that groups of one shape share a trace."""
    results = {}
    for label, problem in split.problems.items():
        count = problem.designs[0].listed_count
        static = procedure, Budget(count) if count else budget, batch_size, mesh
        with naming(label, split.by is not None):
            results[label] = call_traced(_program, static, problem, key, split.words_of(label))
    return _joined(procedure, split, results)


def _program(
    static: tuple[Procedure[Result], Budget, int | None, Mesh | None],
    problem: Problem,
    key: Key,
    words: Array | None,
) -> Result:
    procedure, budget, batch_size, mesh = static

    def on_platform(workers: Inline) -> Result:
        stream = of_group(Stream.of(key), words)
        backend = Backend(workers, batch_size=batch_size)
        return run_traced(*_planned(backend, stream, procedure, problem), budget)

    return on_each_platform(on_platform, mesh)
