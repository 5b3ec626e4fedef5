"""A call's inputs as one problem, or under `by` as a problem for each group."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.tracing import has_tracers, is_traced
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import calls, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.grouping import Grouping, naming
from halfwidth._inputs.groups import Groups
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem
from halfwidth._resampling.kernels.general import inlined
from halfwidth._resampling.kernels.general.plain import PlainCall
from halfwidth._resampling.reading import Given
from halfwidth._resampling.schemes.design import Scheme, Trait
from halfwidth._results.grouped import ColumnNames, TooFewRows, no_group_is_large_enough
from halfwidth._results.labels import label_text
from halfwidth._statistics.arguments import with_numbers
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

_MOST_GROUPS_TIMES_CLUSTERS = 2**27
_GROUPS = 2**17  # The child stream of groups, beyond those that samples and nested resamples take.


class UsableSample(NamedTuple):
    """The usable rows of one independent sample, and their scheme."""

    data: Data
    scheme: Scheme
    n_omitted: int


class Split(NamedTuple):
    """Without `by`, there is one problem, whose label is None.

    Attributes:
        problems: those of the groups that are large enough.
        order: the labels of all groups, with a stand-in for the result of each that is too small.
        shares_clusters: whether every group draws all the clusters, from one stream.
    """

    problems: dict[Hashable, Problem]
    order: dict[Hashable, TooFewRows | None]
    by: ColumnNames | None = None
    n_unlabelled: int = 0
    shares_clusters: bool = False

    @property
    def first(self) -> Problem:
        return next(iter(self.problems.values()))

    def words_of(self, label: Hashable) -> np.ndarray | None:
        """What picks a group's stream, for `of_group`."""
        return None if self.by is None or self.shares_clusters else label_words(label)

    def changed(self, change: Callable[[Problem], Problem]) -> "Split":
        return self._replace(problems={k: change(own) for k, own in self.problems.items()})


def label_words(label: Hashable) -> np.ndarray:
    parts = label if isinstance(label, tuple) else (label,)
    text = ascii([(isinstance(part, str), label_text(part)) for part in parts])
    return np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")


def of_group(stream: Stream, words: Array | None) -> Stream:
    """A group's draws depend on the key and on its own label, and not on the other groups."""
    return stream if words is None else stream.child(_GROUPS).child(words[0], words[1])


def split_by_group(given: Given, problem_of: Callable[[list[UsableSample]], Problem]) -> Split:
    complete = zip(given.complete_samples(), given.schemes, strict=True)
    if given.groupings is None:
        return Split({None: problem_of([_whole(*own, s) for own, s in complete])}, {None: None})

    labels, problems = given.groupings[0].labels, {}
    order: dict[Hashable, TooFewRows | None] = {}
    shares_clusters = _share_clusters(given.schemes, len(labels))
    pieces = [_pieces(*own, s, g) for (own, s), g in zip(complete, given.groupings, strict=True)]
    for label, *each in zip(labels, *pieces, strict=True):
        samples, parts = [sample for sample, _ in each], [sample.data for sample, _ in each]
        with naming(label):
            if all(is_enough for _, is_enough in each) and _leaves_freedom(given.statistic, parts):
                problems[label], order[label] = problem_of(samples), None
            else:
                n, omitted = sum(map(tables.row_count, parts)), sum(s.n_omitted for s in samples)
                is_plain = not given.statistic.members and not given.has_weights
                value = _value(given.statistic, parts) if is_plain else None
                order[label] = TooFewRows(n, omitted, value)
    if not problems:
        raise no_group_is_large_enough(len(order))
    unlabelled = sum(own.n_unlabelled for own in given.groupings)
    problems = _drawing_alike(problems) if shares_clusters else problems
    return Split(problems, order, given.groupings[0].by, unlabelled, shares_clusters)


def _whole(data: Data, kept: np.ndarray | None, scheme: Scheme) -> UsableSample:
    if kept is None:
        return UsableSample(data, scheme, 0)
    if scheme.groups is not None:
        codes, count = scheme.groups.codes[kept], scheme.groups.used
        # A survey's cluster was drawn, and counts, even if none of its rows is left.
        groups = Groups.of(codes) if scheme.strata is None else Groups.among(codes, count)
        scheme = dataclasses.replace(scheme, groups=groups)
    return UsableSample(data, scheme.for_rows(kept), len(kept) - tables.row_count(data))


def _is_shared(scheme: Scheme) -> bool:
    return scheme.has(Trait.CLUSTERED) and not scheme.within_groups


def _share_clusters(schemes: tuple[Scheme, ...], groups: int) -> bool:
    clusters = [s.groups for s in schemes if _is_shared(s) and s.groups is not None]
    if has_tracers(clusters):
        raise TypeError("with by, the clusters' labels must be known when tracing; close over them")
    if any(groups * own.used > _MOST_GROUPS_TIMES_CLUSTERS for own in clusters):
        raise ValueError(
            f"the {groups:,} groups times the clusters must be at most "
            f"{_MOST_GROUPS_TIMES_CLUSTERS:,}, since each group draws them all; use fewer groups "
            "in one call"
        )
    return bool(clusters)


def _drawing_alike(problems: dict[Hashable, Problem]) -> dict[Hashable, Problem]:
    of_samples = zip(*(problem.designs for problem in problems.values()), strict=True)
    of_groups = zip(*(each[0].for_groups(list(each)) for each in of_samples), strict=True)
    return {
        label: dataclasses.replace(problem.with_options(shares_clusters=True), designs=designs)
        for (label, problem), designs in zip(problems.items(), of_groups, strict=True)
    }


def _pieces(
    data: Data, kept: np.ndarray | None, scheme: Scheme, groups: Grouping
) -> Iterator[tuple[UsableSample, bool]]:
    """Each group's part of one sample, and whether its rows are enough for the scheme."""
    omitted = np.zeros(len(groups.labels), int)
    units = None if scheme.groups is None else scheme.groups.codes
    if kept is not None:
        omitted = np.bincount(groups.codes[~kept] + 1, minlength=len(omitted) + 1)[1:]
        groups = dataclasses.replace(groups, codes=groups.codes[kept])
        units, scheme = None if units is None else units[kept], scheme.for_rows(kept)
    clusters, fewest = 0, scheme.design.fewest_rows(scheme)
    if scheme.strata is not None:
        clusters = len(scheme.strata.codes)
    elif _is_shared(scheme) and units is not None:
        is_used = np.bincount(units, groups.codes >= 0) > 0
        units, clusters = (np.cumsum(is_used) - 1)[units], int(is_used.sum())
    for rows, n_omitted in zip(groups.rows(), omitted.tolist(), strict=True):
        own, is_enough = scheme.for_rows(rows), len(rows) >= fewest
        if is_enough and units is not None:
            labels = Groups.among(units[rows], clusters) if clusters else Groups.of(units[rows])
            own = dataclasses.replace(own, groups=labels)
            is_enough = not scheme.has(Trait.CLUSTERED) or labels.sizes.max() < len(rows)
        yield UsableSample(tables.take_rows(data, rows), own, n_omitted), is_enough


def _leaves_freedom(statistic: Statistic, parts: list[Data]) -> bool:
    """False for a regression with no more rows than coefficients, which it fits exactly."""
    return all(tables.row_count(part) > innermost(statistic).coefficients(part) for part in parts)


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
