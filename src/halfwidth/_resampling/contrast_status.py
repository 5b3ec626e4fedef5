"""Doubts about a comparison of samples that its replicates do not show."""

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs import samples, tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.means.path import MeansPath
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._results.status import Status, first_status
from halfwidth._statistics.difference import PairedLift

_FIRST_ROWS = 64


def contrast_status(path: Path, stream: Stream, task: ResamplingTask) -> Numeric:
    xp, statistic, (plan, *others) = path.runner.xp, task.statistic, task.plans
    if not all(own.has_acceleration for own in task.plans):  # No jackknife gives an error.
        of_path: Numeric = Status.OK
    elif isinstance(statistic, PairedLift) and isinstance(path, MeansPath):
        baseline = statistic.unpaired(statistic.inner).sides(task.data)[1]
        own = MeansPath(path.runner, stream, statistic.inner, baseline, plan)
        is_near = InfluenceSums.unstacked(xp, own.influence_sums()).may_be_zero(own.value)
        of_path = first_status(xp, (is_near, Status.BASELINE_NEAR_ZERO))
    else:
        of_path = path.status()
    constant = [_is_constant(xp, table) for table in task.data] if others else []
    return first_status(xp, *((case, Status.CONSTANT_SAMPLE) for case in constant), (True, of_path))


def _is_constant(xp: Namespace, table: Table) -> Array | bool:
    if xp is np and not _has_equal_rows(np, tables.take_rows(table, slice(_FIRST_ROWS))):
        return False
    return _has_equal_rows(xp if has_tracers(table) else np, table)


def _has_equal_rows(xp: Namespace, table: Table) -> Array | bool:
    arrays = tables.arrays_of(samples.as_arrays(table))
    if not all(map(samples.is_numeric, arrays)):
        return False
    return xp.stack([(array == array[0]).all() for array in arrays]).all()
