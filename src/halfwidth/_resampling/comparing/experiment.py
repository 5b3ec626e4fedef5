"""Which rows of an experiment belong to which group, arm and cluster."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array
from halfwidth._inputs import columns, grouping, tables
from halfwidth._inputs.groups import Groups, checked_labels
from halfwidth._inputs.label_codes import MISSING, coded
from halfwidth._inputs.tables import Table
from halfwidth._inputs.weights import checked_weights
from halfwidth._resampling.schemes import cluster
from halfwidth._resampling.schemes.design import Scheme

Label = tuple[Hashable, ...]  # A group's labels, and then an arm's.


class Experiment:
    """The design of one table.

    Attributes:
        named: the columns that the design takes by name, which are no metric.
        labels: the columns of the groups' labels, and then that of the arms'.
        shares_clusters: whether any cluster is in two arms of one group.
    """

    def __init__(
        self,
        data: Table,
        arm: object,
        control: Hashable,
        clusters: object,
        weights: object,
        by: object,
        nan_policy: str,
    ) -> None:
        self.data = data
        self.named: list[Hashable] = []
        are_several = isinstance(by, list | tuple) and (len(by) != self._length(arm) or not by)
        parts = [] if by is None else list(by) if are_several else [by]  # type: ignore[call-overload]
        self.by = tuple(x if isinstance(x, str) else tables.series_name(x) for x in parts)
        self.labels = (*(self._column("by", x) for x in parts), self._column("arm", arm))
        arms = coded(self.labels[-1])
        if nan_policy != "omit" and (arms.codes == MISSING).any():
            raise ValueError(
                f"arm has {(arms.codes == MISSING).sum():,} missing label(s), the first at row "
                f"{arms.codes.argmin()}; pass nan_policy='omit' to drop those rows"
            )
        self.arms, self.control = arms.labels, _control(arms.labels, control)
        self.labels = tuple(np.array(x, object) if isinstance(x, list) else x for x in self.labels)
        (self.groups,) = grouping.grouped([(data,)], self.labels, nan_policy)[1]
        self._rows = dict(zip(self.groups.labels, self.groups.rows(), strict=True))
        self.weights = None
        if weights is not None:
            self.weights = checked_weights(self._column("weights", weights))
        self.clusters = None
        if clusters is not None:
            if has_tracers(labels := self._column("cluster", clusters)):
                raise TypeError("cluster must be known when tracing; close over it")
            self.clusters = Groups.of(checked_labels(labels, "cluster")).codes
        self.shares_clusters = self._shares_clusters()

    def pairs(self) -> Iterator[tuple[Label, Label]]:
        """Each arm of each group with its control, even if it has no rows there."""
        for group in dict.fromkeys(label[:-1] for label in self._rows):  # type: ignore[index]
            others = (arm for arm in self.arms if arm != self.control)
            yield from (((*group, arm), (*group, self.control)) for arm in others)

    def rows_of(self, label: Label) -> np.ndarray:
        return self._rows.get(label, np.zeros(0, int))

    def units_in(self, rows: np.ndarray) -> int:
        return len(rows if self.clusters is None else np.unique(self.clusters[rows]))

    def weights_of(self, rows: np.ndarray) -> Array | None:
        return None if self.weights is None else self.weights[rows]

    def scheme(self, rows: np.ndarray | slice = slice(None)) -> Scheme | None:
        if self.clusters is None:
            return None
        scheme = cluster.cluster(self.clusters[rows])
        return dataclasses.replace(scheme, within_groups=not self.shares_clusters)

    def _length(self, arm: object) -> int:
        return len(columns.column([self.data], arm, "arm") if isinstance(arm, str) else arm)  # type: ignore[arg-type]

    def _column(self, argument: str, given: Table) -> Table:
        if isinstance(given, str):
            self.named.append(given)
            return columns.column([self.data], given, argument)
        grouping.require_a_label_for_each_row(argument, given, (self.data,))
        return given

    def _shares_clusters(self) -> bool:
        if self.clusters is None:
            return False
        owner = np.full(self.clusters.max() + 1, -1)
        numbers: dict[Hashable, int] = {}
        for label, rows in self._rows.items():  # The arms of one group follow each other.
            group = numbers.setdefault(label[:-1], len(numbers))  # type: ignore[index]
            if (owner[self.clusters[rows]] == group).any():
                return True
            owner[self.clusters[rows]] = group
        return False


def _control(arms: Sequence[Hashable], wanted: Hashable) -> Hashable:
    if len(arms) < 2:
        raise ValueError(f"arm must have two labels or more, got {arms!r}")
    if wanted is not None:
        if wanted not in arms:
            raise ValueError(f"control must be one of the arms {arms!r:.200}, got {wanted!r}")
        return arms[arms.index(wanted)]
    named = [arm for arm in arms if str(arm).casefold() == "control"]
    if len(named) != 1 and len(arms) > 2:
        raise ValueError(f"choose the control among the arms {arms!r:.200}")
    return named[0] if len(named) == 1 else arms[0]
