"""A call's inputs as one problem, or under `by` as a problem for each group."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Hashable, Iterable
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
from halfwidth._resampling.packing import Pack, equal_groups, packed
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
        problems: those of the groups that are large enough, by label or by `Pack`.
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
        if isinstance(label, Pack):
            return np.array(list(map(label_words, label.labels))).T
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


def split_by_group(
    given: Given,
    problem_of: Callable[[list[UsableSample]], Problem],
    can_pack: Callable[[Problem], bool] | None = None,
) -> Split:
    """`can_pack` is for one sample whose rows are drawn uniformly, and judges a problem of it."""
    complete = zip(given.complete_samples(), given.schemes, strict=True)
    if given.groupings is None:
        return Split({None: problem_of([_whole(*own, s) for own, s in complete])}, {None: None})

    labels = given.groupings[0].labels
    order: dict[Hashable, TooFewRows | None] = dict.fromkeys(labels)
    shares_clusters = _share_clusters(given.schemes, len(labels))
    sides = [_Sample(*own, s, g) for (own, s), g in zip(complete, given.groupings, strict=True)]
    problems, alone = dict[Hashable, Problem](), np.ones(len(labels), bool)
    for numbers in equal_groups(sides[0].sizes) if can_pack else ():
        whole = problem_of([sides[0].end_to_end(numbers)])
        if not (can_pack and can_pack(whole)):
            break
        own = [labels[number] for number in numbers.tolist()]
        pack, problem = packed(whole, own, sides[0].omitted[numbers].tolist())
        problems[pack], alone[numbers] = problem, False
    for number in np.flatnonzero(alone).tolist():
        label, each = labels[number], [side.piece(number) for side in sides]
        samples, parts = [sample for sample, _ in each], [sample.data for sample, _ in each]
        with naming(label):
            if all(is_enough for _, is_enough in each) and _leaves_freedom(given.statistic, parts):
                problems[label] = problem_of(samples)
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


class _Sample:
    """One sample's usable rows, by the number of their group."""

    def __init__(
        self, data: Data, kept: np.ndarray | None, scheme: Scheme, groups: Grouping
    ) -> None:
        omitted = np.zeros(len(groups.labels), int)
        units = None if scheme.groups is None else scheme.groups.codes
        if kept is not None:
            omitted = np.bincount(groups.codes[~kept] + 1, minlength=len(omitted) + 1)[1:]
            groups = dataclasses.replace(groups, codes=groups.codes[kept])
            units, scheme = None if units is None else units[kept], scheme.for_rows(kept)
        clusters = 0
        if scheme.strata is not None:
            clusters = len(scheme.strata.codes)
        elif _is_shared(scheme) and units is not None:
            is_used = np.bincount(units, groups.codes >= 0) > 0
            units, clusters = (np.cumsum(is_used) - 1)[units], int(is_used.sum())
        self._data, self._scheme, self._units, self._clusters = data, scheme, units, clusters
        self._rows, self.omitted = groups.rows(), omitted
        self.sizes = np.array(list(map(len, self._rows)))

    def piece(self, number: int) -> tuple[UsableSample, bool]:
        """A group's part, and whether its rows are enough for the scheme."""
        scheme, units, rows = self._scheme, self._units, self._rows[number]
        own, is_enough = scheme.for_rows(rows), len(rows) >= scheme.design.fewest_rows(scheme)
        if is_enough and units is not None:
            count = self._clusters
            labels = Groups.among(units[rows], count) if count else Groups.of(units[rows])
            own = dataclasses.replace(own, groups=labels)
            is_enough = not scheme.has(Trait.CLUSTERED) or labels.sizes.max() < len(rows)
        data = tables.take_rows(self._data, rows)
        return UsableSample(data, own, int(self.omitted[number])), is_enough

    def end_to_end(self, numbers: Iterable[int]) -> UsableSample:
        rows = np.concatenate([self._rows[number] for number in numbers])
        return UsableSample(tables.take_rows(self._data, rows), self._scheme.for_rows(rows), 0)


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
