"""Automatic block lengths, from the statistic's influence values.

Returns are uncorrelated while their squares are not, so the length must suit the statistic.
"""

import dataclasses
import functools

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.block_length import variance_under_blocks
from halfwidth._inputs import tables
from halfwidth._inputs.groups import Groups
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem
from halfwidth._resampling.effective_units import MOST_BLOCK_WIDENING
from halfwidth._resampling.kernels.general.any_statistic import is_users_fault
from halfwidth._resampling.planner import has_closed_jackknife, plan
from halfwidth._resampling.schemes.blocks import CircularBlocks
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Design
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._running.backend import Backend

_MOST_RUNS = 1024
_NO_DRAWS = Stream(*np.zeros(2, np.uint32))


def with_block_lengths(backend: Backend, problem: Problem) -> Problem:
    if not any(isinstance(own, CircularBlocks) and own.is_automatic for own in problem.designs):
        return problem
    # Without a closed form, runs of consecutive rows are left out, to bound the cost.
    is_costly = not has_closed_jackknife(problem)
    lengths = [tables.row_count(sample) for sample in problem.samples]
    runs = [ceil_div(n, _MOST_RUNS) if is_costly else 1 for n in lengths]
    cut = (
        tables.take_rows(own, slice(n - n % run))
        for own, n, run in zip(problem.samples, lengths, runs, strict=True)
    )
    data = sum(cut, ())
    data = jax.lax.stop_gradient(data) if backend.is_traced else data
    units = tuple(map(_runs_of, lengths, runs))
    try:
        samples = plan(backend, _NO_DRAWS, Problem(data, units, problem.statistic)).leave_out(
            max(lengths)
        )
    except Exception as error:
        if not is_users_fault(error):
            raise
        return problem  # The function needs all its rows, so the columns' length must do.
    xp = backend.xp
    each = [sample.influence(xp) for sample in samples]
    each = [xp.where(xp.isfinite(own), own, 0) for own in each]
    designs = tuple(map(functools.partial(_lengthened, backend), problem.designs, each, runs))
    return dataclasses.replace(
        problem, designs=designs, widening=_widening(xp, designs, each, runs)
    )


def _widening(
    xp: Namespace, designs: tuple[Design, ...], influences: list[Array], runs: list[int]
) -> Array:
    """Blocks lose the correlation between one and the next. This factor restores the spread."""
    unit = xp.stack([xp.abs(own).max(axis=0) for own in influences]).max(axis=0)
    variances = []
    for design, own, run in zip(designs, influences, runs, strict=True):
        own = own / xp.where(unit > 0, unit, 1)
        if isinstance(design, CircularBlocks):
            length = xp.maximum(design.length / run, 1)
            variances.append(variance_under_blocks(xp, own, design.geometric, length))
        else:
            variances.append(((own**2).sum(axis=0),) * 2)
    drawn, right = map(sum, zip(*variances, strict=True))
    factor = xp.sqrt(xp.maximum(right / xp.where(drawn > 0, drawn, np.inf), 1))
    return xp.minimum(factor, MOST_BLOCK_WIDENING)


def _runs_of(n: int, run: int) -> Design:
    if run == 1:
        return Uniform(n, n)
    n -= n % run
    return Clustered(n, n, Groups.of(np.arange(n) // run), cluster_size=run, id_columns=())


def _lengthened(backend: Backend, design: Design, influence: Array, run: int) -> Design:
    """A run hides the memory inside it, so with runs the columns' length is a lower bound."""
    if not (isinstance(design, CircularBlocks) and design.is_automatic):
        return design
    xp = backend.xp
    length = design.length_for(xp, influence)
    if run > 1:
        length = xp.maximum(xp.where(length > 1, run * length, 1), design.length)
    return dataclasses.replace(design, length=length if backend.is_traced else length.item())
