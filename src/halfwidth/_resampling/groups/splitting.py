"""A call's data, statistic and schemes as a task for each group."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.tracing import has_tracers, is_traced
from halfwidth._arrays.types import PyTree
from halfwidth._inputs import calls, checks, grouping, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.grouping import Grouping
from halfwidth._inputs.groups import Groups
from halfwidth._resampling.arguments import Schemes, checked_samples
from halfwidth._resampling.general import inlined
from halfwidth._resampling.general.plain import PlainCall
from halfwidth._resampling.path import ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Scheme
from halfwidth._resampling.schemes.blocks import CircularBlocks
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.iid import Shortened
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._resampling.setup import InputSummary, ReadSample, read_each, task_of
from halfwidth._results.grouped import ColumnNames, TooFewRows, no_group_is_large_enough
from halfwidth._statistics.base import Statistic, column_count
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.linear import Ols
from halfwidth._statistics.suiting import with_numbers

_MOST_GROUPS_TIMES_CLUSTERS = 2**27


class Split(NamedTuple):
    """Every group in order. With `shares_units`, each is to draw from one stream all clusters."""

    groups: dict[Hashable, tuple[ResamplingTask, InputSummary] | TooFewRows]
    by: ColumnNames
    n_unlabelled: int
    shares_units: bool


def split_by(
    data: object,
    statistic: object,
    paired: bool | None,
    scheme: Schemes,
    nan_policy: str,
    by: object,
    keeps_own: bool,
) -> Split:
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    raw, count = checked_samples(data, paired)
    rests, groupings = grouping.grouped(samples_of(raw, count), by, nan_policy)
    raw, labels = sum(rests, ()), groupings[0].labels
    chosen, read = read_each(statistic, raw, count, scheme, nan_policy, isinstance(data, tuple))
    shares_units = _shares_units([sample.scheme for sample in read], len(labels))
    series, groups = tables.series_name(data), {}
    for label, *pieces in zip(labels, *map(_pieces, read, groupings), strict=True):
        parts, omitted = [piece.data for piece in pieces], sum(p.n_omitted for p in pieces)
        schemes = [piece.scheme for piece in pieces if piece.scheme is not None]
        group: tuple[ResamplingTask, InputSummary] | TooFewRows
        with naming(label):
            if len(schemes) == len(parts) and not _fits_exactly(chosen, parts):
                group = task_of(chosen, raw, parts, schemes, omitted, series, keeps_own)
            else:
                group = TooFewRows(
                    sum(map(tables.row_count, parts)), omitted, _value(chosen, parts)
                )
        groups[label] = group
    if all(isinstance(group, TooFewRows) for group in groups.values()):
        raise no_group_is_large_enough(len(groups))
    unlabelled = sum(own.n_unlabelled for own in groupings)
    return Split(groups, groupings[0].by, unlabelled, shares_units)


@contextlib.contextmanager
def naming(label: Hashable) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was in the group {label!r:.200}.")
        raise


def _shares_units(schemes: list[Scheme], groups: int) -> bool:
    if any(scheme.name == "wild" for scheme in schemes):
        raise ValueError(
            "by does not work with the wild scheme; call bootstrap for each group, or add the "
            "groups as regressors"
        )
    clusters = [s.groups for s in schemes if s.plan is Clustered and s.groups is not None]
    if 0 < len(clusters) < len(schemes):
        raise ValueError(
            "with by, all samples or none must be clustered; for one whose rows are independent, "
            "pass schemes.cluster(np.arange(n))"
        )
    if has_tracers(clusters):
        raise TypeError("with by, the clusters' labels must be known when tracing; close over them")
    if any(groups * own.used > _MOST_GROUPS_TIMES_CLUSTERS for own in clusters):
        raise ValueError(
            f"the {groups:,} groups times the clusters must be at most "
            f"{_MOST_GROUPS_TIMES_CLUSTERS:,}, since each group draws them all; use fewer groups "
            "in one call"
        )
    return bool(clusters)


class _Piece(NamedTuple):
    """One group's rows of one sample. It has no scheme if they are too few for it."""

    data: Data
    scheme: Scheme | None
    n_omitted: int


def _pieces(sample: ReadSample, groups: Grouping) -> Iterator[_Piece]:
    scheme, omitted = sample.scheme, np.zeros(len(groups.labels), int)
    units = None if scheme.groups is None else scheme.groups.codes
    if sample.kept is not None:
        omitted = np.bincount(groups.codes[~sample.kept] + 1, minlength=len(omitted) + 1)[1:]
        groups = dataclasses.replace(groups, codes=groups.codes[sample.kept])
        units = None if units is None else units[sample.kept]
    clusters = 0
    if scheme.plan is Clustered and units is not None:
        is_used = np.bincount(units, groups.codes >= 0) > 0
        units, clusters = (np.cumsum(is_used) - 1)[units], int(is_used.sum())
    for rows, n_omitted in zip(groups.rows(), omitted.tolist(), strict=True):
        own: Scheme | None = scheme
        if len(rows) < _fewest_rows(scheme):
            own = None
        elif units is not None and clusters:
            among = _among_all(units[rows], clusters)
            own = (
                dataclasses.replace(scheme, groups=among) if among.sizes.max() < len(rows) else None
            )
        elif units is not None:
            own = dataclasses.replace(scheme, groups=Groups.of(units[rows]))
        yield _Piece(tables.take_rows(sample.data, rows), own, n_omitted)


def _among_all(codes: np.ndarray, clusters: int) -> Groups:
    """A group's rows by cluster, with the clusters that hold none of them kept, and empty."""
    sizes = np.bincount(codes, minlength=clusters)
    arrays = (codes, np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes, sizes)
    return Groups._make([*(array.astype(np.int32) for array in arrays), clusters])


def _fewest_rows(scheme: Scheme) -> int:
    takes_a_size = issubclass(scheme.plan, Shortened | CircularBlocks | Subsets)
    return max(2, int(np.ceil(scheme.options[0] or 0))) if takes_a_size else 2


def _fits_exactly(statistic: Statistic, parts: list[Data]) -> bool:
    """Whether a regression has no more rows than coefficients."""
    inner = innermost(statistic)
    return isinstance(inner, Ols) and any(
        tables.row_count(part) < column_count(part) + inner.intercept for part in parts
    )


def _value(statistic: Statistic, parts: list[Data]) -> PyTree:
    """The statistic of a group that is too small, if it has one."""
    if not all(map(tables.row_count, parts)):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            statistic, data = with_numbers(statistic, sum(parts, ()), len(parts))
            if is_traced():
                _, value, template = inlined.on_data(statistic, data)
            else:
                plain = PlainCall.of(statistic, data)
                value, template = plain.value, plain.template
    except Exception as error:
        if not calls.is_from_user(error):
            raise
        return None
    # Labels that only names hold may not be those of the group whose shape it is given.
    return None if template.names else template.layout.unflatten(value)
