"""`by=`: which rows belong to which group, and the users' data without the columns that say so."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from halfwidth._inputs import label_codes, tables
from halfwidth._inputs.columns import column, index_names, names_of, without
from halfwidth._inputs.label_codes import MISSING, Coded
from halfwidth._inputs.tables import Table

MOST_GROUPS = 100_000


@dataclasses.dataclass(frozen=True)
class Grouping:
    """The groups of one sample's rows.

    Attributes:
        labels: in order. With independent samples, some may have no rows in this one.
        codes: each row's place in `labels`, or -1 if its label is missing.
        by: the name of each column that the labels came from, if it has one.
    """

    labels: tuple[Hashable, ...]
    codes: np.ndarray
    by: tuple[str | None, ...] = (None,)

    @classmethod
    def of(cls, labels: Table) -> "Grouping":
        found = label_codes.coded(labels)
        return cls(tuple(found.labels), found.codes, (tables.series_name(labels),))

    @property
    def n_unlabelled(self) -> int:
        return int(np.count_nonzero(self.codes == MISSING))

    def rows(self) -> list[np.ndarray]:
        """The rows of each group, in their own order."""
        narrow = np.int16 if len(self.labels) < 2**15 else np.int32  # NumPy radix-sorts these.
        order = np.argsort(self.codes.astype(narrow), kind="stable")
        sizes = np.bincount(self.codes + 1, minlength=len(self.labels) + 1)
        return np.split(order, np.cumsum(sizes)[:-1])[1:]


def grouped(
    samples: Sequence[tuple[Table, ...]], by: Table, nan_policy: str
) -> tuple[list[tuple[Table, ...]], list[Grouping]]:
    """Each independent sample's tables, less the columns that `by` names, and its groups."""
    own = [by] * len(samples)
    if len(samples) > 1 and not _are_names(_as_list(by), samples[0]):
        if not isinstance(by, tuple | list) or len(by) != len(samples):
            raise ValueError(
                "with independent samples, by must name a column that each has, or be a tuple "
                "with the labels of each, such as by=(first_labels, second_labels)"
            )
        own = list(by)
    rests, found, names = zip(*map(_split_off, samples, own), strict=True)
    groupings = [Grouping(tuple(c.labels), c.codes, names[0]) for c in label_codes.united(found)]
    for grouping in groupings:
        if grouping.n_unlabelled and nan_policy != "omit":
            raise ValueError(
                f"by has {grouping.n_unlabelled:,} missing label(s), the first at row "
                f"{np.argmin(grouping.codes)}; pass nan_policy='omit' to drop those rows"
            )
    if not 0 < len(groupings[0].labels) <= MOST_GROUPS:
        raise ValueError(
            f"by must make from 1 to {MOST_GROUPS:,} groups, got {len(groupings[0].labels):,}"
        )
    return list(rests), groupings


@contextlib.contextmanager
def naming(label: Hashable, is_group: bool = True) -> Iterator[None]:
    """Note on any error which group it came from."""
    try:
        yield
    except Exception as error:
        if is_group:
            error.add_note(f"This was in the group {label!r:.200}.")
        raise


def _split_off(
    sample: tuple[Table, ...], by: Table
) -> tuple[tuple[Table, ...], Coded, tuple[str | None, ...]]:
    n = _length(sample[0])
    several, parts = _parts(by, sample, n)
    named = [part for part in parts if _is_name(part)]
    labels = [column(sample, part, "by") if _is_name(part) else part for part in parts]
    for own in labels:
        require_a_label_for_each_row("by", own, sample)
    found = [label_codes.coded(own) for own in labels]
    names = tuple(str(part) if _is_name(part) else tables.series_name(part) for part in parts)
    rest = tuple(without(table, named, "by") for table in sample)
    return rest, label_codes.crossed(found) if several else found[0], names


def _parts(by: Table, sample: tuple[Table, ...], n: int) -> tuple[bool, list[Table]]:
    """Whether labels are tuples, and the names or columns that they are made from."""
    if _is_name(by):
        return False, [by]
    if names := tables.column_labels(by):
        return True, [by[name] for name in names]
    if getattr(by, "ndim", 1) == 2:
        return True, list(by.T)
    if isinstance(by, Mapping | set) or not hasattr(by, "__len__"):
        raise TypeError(
            "by must be a column's name, a list of names, or a label for each row, "
            f"got {type(by).__name__}"
        )
    if not isinstance(by, list | tuple) or not by:
        return False, [by]
    if _are_names(by, sample) or not (_is_name(by[0]) or isinstance(by[0], tuple)):
        return True, list(by)
    may_be_names = len(by) != n and len(by) <= sum(len(names_of(table)) for table in sample)
    return (True, list(by)) if may_be_names else (False, [by])


def _as_list(by: Table) -> Table:
    return [by] if _is_name(by) else by


def _is_name(by: Table) -> bool:
    return isinstance(by, str | bytes) or not (hasattr(by, "__len__") or callable(by))


def _are_names(by: Table, sample: tuple[Table, ...]) -> bool:
    names = [name for table in sample for name in (*names_of(table), *index_names(table))]
    if not isinstance(by, list | tuple) or not 0 < len(by) <= max(len(names), 1):
        return False
    known = all(_is_name(part) and part in names for part in by) and len(set(by)) == len(by)
    return known or (len(by) == 1 and _is_name(by[0]))


def _length(table: Table) -> int:
    while isinstance(table, Mapping) and table:
        table = next(iter(table.values()))
    if not hasattr(table, "__len__") or getattr(table, "ndim", 1) == 0:
        raise ValueError(f"by needs data with rows, got {type(table).__name__}")
    return table.shape[0] if hasattr(table, "shape") else len(table)


def require_a_label_for_each_row(argument: str, column: Table, sample: tuple[Table, ...]) -> None:
    n = _length(sample[0])
    if len(column) != n or getattr(column, "ndim", 1) != 1:
        raise ValueError(
            f"{argument} must hold one label for each of the {n:,} rows, "
            f"got {len(column):,} of them"
        )
    for table in sample:
        if _length(table) != n:
            raise ValueError(f"paired samples need one length, got {n:,} and {_length(table):,}")
    require_same_order(argument, column, sample)


def require_same_order(argument: str, column: Table, sample: tuple[Table, ...]) -> None:
    """pandas would match the rows by index, where they are matched by position."""
    for table in sample:
        both = hasattr(table, "iloc") and hasattr(column, "iloc")
        if both and not table.index.equals(column.index) and table.index.isin(column.index).all():
            raise ValueError(
                f"{argument} has the data's index in another order; pass {argument}.reindex"
                f"(data.index) to match rows by index, or {argument}.to_numpy() to match them by "
                "position"
            )
