"""Doubts about a comparison of samples that its replicates do not show."""

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs import samples, tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem, Replicator
from halfwidth._resampling.planner import plan
from halfwidth._resampling.schemes.design import Trait
from halfwidth._results.status import Status, first_status

_FIRST_ROWS = 64


def contrast_status(replicator: Replicator, stream: Stream, problem: Problem) -> Numeric:
    backend, designs = replicator.backend, problem.designs
    if not all(Trait.ACCELERATES in own.traits for own in designs):  # No jackknife gives an error.
        of_jackknife: Numeric = Status.OK
    elif paired := problem.statistic.baseline(problem.data):
        baseline = plan(backend, stream, Problem(paired[1], designs, paired[0]))
        is_near = baseline.influence().may_be_zero(baseline.point.value)
        of_jackknife = first_status(backend.xp, (is_near, Status.BASELINE_NEAR_ZERO))
    else:
        of_jackknife = replicator.status()
    constant = [_is_constant(backend.xp, table) for table in problem.data] if designs[1:] else []
    cases = ((case, Status.CONSTANT_SAMPLE) for case in constant)
    return first_status(backend.xp, *cases, (True, of_jackknife))


def _is_constant(xp: Namespace, table: Table) -> Array | bool:
    if xp is np and not _has_equal_rows(np, tables.take_rows(table, slice(_FIRST_ROWS))):
        return False
    return _has_equal_rows(xp if has_tracers(table) else np, table)


def _has_equal_rows(xp: Namespace, table: Table) -> Array | bool:
    arrays = tables.arrays_of(samples.as_arrays(table))
    if not all(map(samples.is_numeric, arrays)):
        return False
    return xp.stack([(array == array[0]).all() for array in arrays]).all()
