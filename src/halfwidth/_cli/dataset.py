"""The rows that a resampling subcommand has read, in the forms that the library takes."""

import collections
import contextlib
import os
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from halfwidth._cli import report, spool
from halfwidth._cli.choices import ResamplingOptions
from halfwidth._cli.classes import Classes
from halfwidth._cli.rows import Group, GroupedRows, as_matrix, open_rows
from halfwidth._cli.spool import Spool
from halfwidth._inputs.tables import Table
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.metrics.base import Metric

_COPIES_IN_MEMORY = 3  # The columns, and the work of sorting or summing them.
_ECHOED = (
    "quantile",
    "threshold",
    "average",
    "cluster",
    "strata",
    "wild_weights",
    "weights",
    "simultaneous",
)


@contextlib.contextmanager
def open_dataset(options: ResamplingOptions, *arm: str) -> Iterator["Dataset"]:
    """An `arm` column splits the groups further. Batches hold numbers, classes, then any unit."""
    count = {"none": 0, "first": 1, "all": len(options.columns)}[options.choice.classes]
    groups = (*options.by, *arm)
    units = tuple(name for name in (options.cluster, options.strata) if name is not None)
    numbers = options.columns[count:] + options.further_columns
    request = options.request(numbers, groups + options.columns[:count] + units)
    classes = Classes(range(len(groups), len(groups) + count))
    with Spool() as kept:
        with open_rows(options, request, len(groups), classes.read) as rows:
            for labels, batch in rows:
                kept.add(labels, batch)
        yield Dataset(options, rows, kept, classes, rows.other_label_names[:count])


class Dataset:
    def __init__(
        self,
        options: ResamplingOptions,
        rows: GroupedRows,
        kept: Spool,
        classes: Classes,
        class_names: list[str],
    ) -> None:
        self.options = options
        self.groups = rows.groups
        self.labelled = rows.labelled
        self.n_unlabelled = rows.n_unlabelled
        self.width = len(rows.names)
        self.components = options.choice.names(
            class_names + rows.names[: self.width - len(options.further_columns)]
        )
        self._kept = kept
        self._classes = classes
        self._class_columns = len(class_names)
        self.statistic = self._statistic()

    def settings(self, scheme: str, resamples: int) -> dict[str, object]:
        """What the output repeats of the flags, with the positive class that was chosen."""
        flags = {name: getattr(self.options, name) for name in _ECHOED}
        flags["pos_label"] = getattr(self.statistic, "pos_label", None)
        return {
            "statistic": self.options.statistic,
            "scheme": scheme,
            **{name: value for name, value in flags.items() if value is not None},
            "n_resamples": resamples,
            "seed": self.options.seed,
        }

    def size(self, groups: Sequence[Group]) -> int:
        return sum(self._kept.size(group.labels) for group in groups)

    def streams(self, groups: Sequence[Group], bar: str | None = None) -> bool:
        """Whether these rows are to be streamed. `bar` is a further reason why they cannot be."""
        options, size = self.options, self.size(groups)
        if options.stream or size <= spool.MOST_BYTES_HELD:
            return bool(options.stream)
        bar = "--no-stream" if options.stream is False else bar or options.bar_to_streaming()
        if bar is None:
            return True
        if _COPIES_IN_MEMORY * size > _physical_memory():
            raise ValueError(
                f"{bar} needs the rows in memory, and {size / 1e9:,.1f} GB of them is too much for "
                "this machine"
            )
        if options.stream is None:
            report.tell("note", f"{bar} cannot stream, so {size / 1e6:,.0f} MB of rows are loaded")
        return False

    def load(self, groups: Sequence[Group]) -> tuple[Table, np.ndarray | None]:
        """The rows of one group after another, and a number for each row's cluster or stratum."""
        numbers, parts, start = np.empty((sum(group.n for group in groups), self.width)), [], 0
        for batch in (batch for group in groups for batch in self._kept.batches(group.labels)):
            if self.width:
                numbers[start : start + len(batch)] = as_matrix(batch, self.width)
            parts.append(batch.columns[self.width :])
            start += len(batch)
        labels = [pa.chunked_array(column) for column in zip(*parts, strict=True)]
        units = None
        if len(labels) > self._class_columns:
            codes = labels.pop().dictionary_encode().chunks
            units = np.concatenate([part.indices.to_numpy() for part in codes])
        if not labels:
            return _table(numbers), units
        columns = [*map(self._classes.as_array, labels), *numbers.T]
        return collections.OrderedDict((str(i), x) for i, x in enumerate(columns)), units

    def has_one_cluster(self, group: Group) -> bool:
        if self.options.cluster is None:
            return False
        seen: set[str] = set()
        for batch in self._kept.batches(group.labels):
            seen.update(batch.columns[-1].unique()[:2].to_pylist())
            if len(seen) > 1:
                return False
        return True

    def streamed_parts(self) -> list[int | None]:
        """The columns to stream one at a time, or None for all at once."""
        return list(range(self.width)) if self.options.choice.ranks else [None]

    def chunks(self, group: Group, column: int | None) -> Iterator[Table]:
        """A group's numbers, each chunk paired with its clusters if there are any."""
        for batch in self._kept.batches(group.labels):
            if column is not None:
                yield batch.column(column).to_numpy()
            elif self.options.cluster is None:
                yield _table(as_matrix(batch, self.width))
            else:
                clusters = batch.column(self.width).to_numpy(zero_copy_only=False)
                yield _table(as_matrix(batch, self.width)), clusters

    def _statistic(self) -> Statistic:
        label = self.options.pos_label
        built = self.options.build_statistic(None if label is None else self._classes.named(label))
        if not isinstance(built, Metric):
            return built
        try:  # Settled on all rows, since a group may lack a class.
            return built.for_classes(list(self._classes.found))
        except ValueError as error:
            message = str(error).replace(built.name, f"--statistic {self.options.statistic}")
            raise ValueError(report.in_flags(message)) from error


def _table(matrix: np.ndarray) -> np.ndarray:
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return np.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
