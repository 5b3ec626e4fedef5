"""The problem that the bootstrap or the jackknife solves for one group's rows."""

import contextlib

import jax

from halfwidth._arrays.tracing import is_traced, jax_config
from halfwidth._inputs import samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._resampling.core import Description, Options, Problem, samples_of
from halfwidth._resampling.kernels.general import inlined
from halfwidth._resampling.reading import Given
from halfwidth._resampling.schemes.design import Design, Trait
from halfwidth._resampling.splitting import UsableSample
from halfwidth._statistics.arguments import own_objects, with_numbers
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.reweighted import carrying, reweighted
from halfwidth._statistics.several import Several, gathered


def problem_of(given: Given, options: Options, parts: list[UsableSample]) -> Problem:
    count, rows = len(parts), sum((part.data for part in parts), ())
    simulates = parts[0].scheme.has(Trait.FROM_MODEL)
    statistic, data = _settled(given.statistic, rows, count, simulates)
    # A sampler reads the user's own objects, whatever the statistic does.
    sources = samples_of(own_objects(given.raw, data) if simulates else data, count)
    designs = tuple(
        part.scheme.design.of(part.scheme, source, tables.row_count(source))
        for part, source in zip(parts, sources, strict=True)
    )
    _require_one_share(designs)
    data = _traceable(statistic, data)
    if given.has_weights:
        data = carrying(data, [part.scheme.per_row["weights"] for part in parts])
        statistic = (
            Several(statistic.members, has_weights=True)
            if statistic.members
            else reweighted(statistic, count)
        )
    own = None
    if options.error is not None:
        error = options.error.for_tables(data, count)
        options = options._replace(error=error)
        own = own_objects(given.raw, rows) if error.reads_own_objects else None
        if is_traced() and own is not None:
            own = inlined.for_tracing(error, own)
    description = Description(
        n=sum(tables.row_count(part.data) for part in parts),
        n_omitted=sum(part.n_omitted for part in parts),
        scheme=", ".join(dict.fromkeys(part.scheme.name for part in parts)),
        names=statistic.names(data),
        series=given.series,
    )
    return Problem(data, designs, statistic, options, description, own_data=own)


def precision_for(problem: Problem) -> contextlib.AbstractContextManager[object]:
    """The context of a concrete call: x64, unless a user's own function has only float32 data."""
    narrow = problem.statistic.reads_own_objects and samples.are_float32(problem.data)
    return jax.enable_x64(jax_config.jax_enable_x64 or not narrow)


def _settled(statistic: Statistic, rows: Data, count: int, keeps: bool) -> tuple[Statistic, Data]:
    if not statistic.members:
        return with_numbers(statistic, rows, count, keeps_rows=keeps)
    each = {name: with_numbers(*own, count) for name, own in statistic.apart(rows).items()}
    return gathered({name: (own[0], _traceable(*own)) for name, own in each.items()}, count)


def _traceable(statistic: Statistic, data: Data) -> Data:
    is_needed = is_traced() and statistic.reads_own_objects
    return inlined.for_tracing(statistic, data) if is_needed else data


def _require_one_share(designs: tuple[Design, ...]) -> None:
    factors = [design.rescaling for design in designs if Trait.SHRINKS in design.traits]
    if factors and max(factors) > 1.02 * min(factors):
        raise ValueError(
            "m_out_of_n must take the same share of every sample; pass a scheme for each, with m "
            "in proportion to its rows"
        )
