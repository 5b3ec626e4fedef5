"""Choosing a path, without the user's help."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.counting.choice import counting_path
from halfwidth._resampling.difference import DifferencePath
from halfwidth._resampling.general.little import LittlePath
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.means.path import MeansPath
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.ranks import path as ranks
from halfwidth._resampling.resident.path import resident_path
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import Difference, innermost, two_samples
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.order import OrderStatistic


def runners_for(runner: Runner, tasks: Sequence[ResamplingTask]) -> list[Runner]:
    """For the parts of one job. Means share one program, so all of them or none should compile."""
    if runner.xp is not np or not isinstance(innermost(tasks[0].statistic), MeanFunction):
        return [runner] * len(tasks)
    units = [sum(plan.most_units() for plan in task.plans) for task in tasks]
    total = sum(units)
    return [runner.for_part(own / total) for own in units]


def choose_path(
    runner: Runner, stream: Stream, task: ResamplingTask, batch_size: int | None
) -> Path:
    if (path := resident_path(runner, stream, task, batch_size, choose_path)) is not None:
        return path
    if (path := counting_path(runner, stream, task, batch_size)) is not None:
        return path
    statistic, data, plan = task.statistic, task.data, task.plans[0]
    if isinstance(statistic, Difference) and len(task.plans) > 1:
        sides = zip(two_samples(data), task.plans, strict=True)
        tasks = [ResamplingTask(side, (own,), statistic.inner) for side, own in sides]
        first, second = (
            choose_path(own, stream.child(i), tasks[i], batch_size)
            for i, own in enumerate(runners_for(runner, tasks))
        )
        if first.names != second.names:  # Labels in another order, which only the results show.
            return GeneralPath(runner, stream, task, batch_size)
        return DifferencePath(first, second, task)
    if isinstance(plan, Subsets):
        n = tables.row_count(data)
        whole = choose_path(runner, stream, dataclasses.replace(task, plans=(Uniform(n, n),)), 1)
        return LittlePath(runner, stream, task, whole, batch_size)
    if (
        isinstance(statistic, MeanFunction)
        and plan.gives != "data"
        and not statistic.bind(data).is_dense
    ):
        return MeansPath(runner, stream, statistic, data, plan)
    if (
        isinstance(statistic, OrderStatistic)
        and isinstance(plan, Uniform)
        and ranks.fits(statistic, data)
    ):
        return ranks.OrderPath(runner, stream, statistic, data[0], plan.size)
    return GeneralPath(runner, stream, task, batch_size)
