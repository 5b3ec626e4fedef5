"""A call of `bootstrap` with `by=`."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.types import Key, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling import resuming
from halfwidth._resampling.calls import SingleCall, of_group
from halfwidth._resampling.choice import runners_for
from halfwidth._resampling.groups.joining import label_words
from halfwidth._resampling.groups.path import GroupedPoint, GroupPath, SideBySide, with_small_groups
from halfwidth._resampling.groups.splitting import Split, naming
from halfwidth._resampling.identity import Record
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.preparing import StaticOptions, prepare
from halfwidth._resampling.replicating import Replication
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.setup import InputSummary
from halfwidth._resampling.summarising import PointEstimate, require_room
from halfwidth._results.archive import PathLike
from halfwidth._results.grouped import TooFewRows
from halfwidth._running.workers import Workers


class GroupedCall:
    """A `Call` made of one for each group that is large enough."""

    def __init__(
        self,
        key: Key,
        split: Split,
        options_of: Callable[[ResamplingTask, InputSummary], StaticOptions],
        parameter: PyTree,
    ) -> None:
        self._key, self._split = key, split
        groups = {k: own for k, own in split.groups.items() if not isinstance(own, TooFewRows)}
        by_label = isinstance(parameter, Mapping) and groups.keys() <= parameter.keys()
        is_uneven = any(_is_uneven(task) for task, _ in groups.values())
        self._calls: dict[Hashable, SingleCall] = {
            label: SingleCall(
                key,
                _as_uneven(task) if is_uneven else task,
                dataclasses.replace(options_of(task, inputs), shares_units=split.shares_units),
                parameter[label] if by_label else parameter,
                None if split.shares_units else label_words(label),
            )
            for label, (task, inputs) in groups.items()
        }
        first = next(iter(self._calls.values()))
        self.task, self._options = first.task, first.options
        require_room(self._options.resamples, len(split.groups))

    def traced(self, mesh: Mesh | None) -> Bootstrap:
        results = {}
        for label, call in self._calls.items():
            with naming(label):
                results[label] = call.traced(mesh)
        return with_small_groups(self._split, results)

    def replication(self, workers: Workers) -> Replication:
        paths, points = self._prepared(workers, is_general=False)
        if self._split.shares_units and len({type(group.path) for group in paths}) > 1:
            paths, points = self._prepared(workers, is_general=True)  # Each path draws its own way.
        point, resamples = GroupedPoint.of(self._split, points), self._options.resamples
        require_room(resamples, point.width)
        path = SideBySide(workers, self._options, paths)
        return Replication(workers, point, path.draw, path.batch_size, path.threaded, resamples)

    def identity(self, point: PointEstimate) -> Record:
        assert isinstance(point, GroupedPoint)
        records = [call.identity(point.points[label]) for label, call in self._calls.items()]
        labels = np.array([label_words(label) for label in self._calls]).tobytes().hex()
        each = {name: _as_one([record[name] for record in records]) for name in records[0]}
        return {"by": labels} | each

    def resumed(
        self,
        replication: Replication,
        resume: Bootstrap | None,
        saved: np.ndarray | None,
        checkpoint: PathLike | None,
    ) -> Replication:
        earlier = None if resume is None else self._large_groups_of(resume)
        return resuming.resumed(
            replication, lambda _: replication, self.task, earlier, saved, checkpoint
        )

    def _prepared(
        self, workers: Workers, is_general: bool
    ) -> tuple[list[GroupPath], dict[Hashable, PointEstimate]]:
        stream, paths, points = Stream.of(self._key), [], {}
        runners = runners_for(workers, [call.task for call in self._calls.values()])
        for runner, (label, call) in zip(runners, self._calls.items(), strict=True):
            options = dataclasses.replace(call.options, is_general=is_general)
            with naming(label):
                own = of_group(stream, call.words)
                path, points[label] = prepare(runner, options, own, call.task, call.parameter)
            paths.append(GroupPath(label, call.task, path))
        return paths, points

    def _large_groups_of(self, earlier: Bootstrap) -> Bootstrap:
        """An earlier result as this call's `GroupedPoint` sees it."""
        if not isinstance(earlier.n, Mapping) or list(earlier.n) != list(self._split.groups):
            raise ValueError(
                "resume comes from a call with another by; repeat that call's arguments"
            )
        fields: dict[str, PyTree] = {
            name: collections.OrderedDict((label, field[label]) for label in self._calls)
            for name, field in vars(earlier).items()
            if isinstance(field, Mapping)
        }
        fields["n"] = sum(fields["n"].values())
        return dataclasses.replace(earlier, **fields)


def _is_uneven(task: ResamplingTask) -> bool:
    return any(isinstance(plan, Clustered) and plan.cluster_size is None for plan in task.plans)


def _as_uneven(task: ResamplingTask) -> ResamplingTask:
    """Equal clusters are left out in another order, and `map` needs one order for all groups."""
    plans = tuple(
        dataclasses.replace(plan, cluster_size=None) if isinstance(plan, Clustered) else plan
        for plan in task.plans
    )
    return dataclasses.replace(task, plans=plans)


def _as_one(fingerprints: list[PyTree]) -> PyTree:
    """The groups' fingerprints of one input, in the form of a single one."""
    if isinstance(fingerprints[0], Mapping):
        names = dict.fromkeys(name for own in fingerprints for name in own)
        return {name: _as_one([own[name] for own in fingerprints if name in own]) for name in names}
    if isinstance(fingerprints[0], np.ndarray):
        return np.concatenate([own.ravel() for own in fingerprints])
    return repr(fingerprints)
