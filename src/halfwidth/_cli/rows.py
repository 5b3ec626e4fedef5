"""A file's complete rows, group by group, with every missing cell accounted for."""

import contextlib
import dataclasses
import importlib.util
import sys
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from halfwidth._cli.options import SharedOptions
from halfwidth._cli.report import tell
from halfwidth._files import comments, open_table
from halfwidth._files.numerals import is_numeral
from halfwidth._files.source import FileChunk, InputError, Notes, Request, Source, listing, quoted

MOST_GROUPS = 10_000

Labels = tuple[str, ...]


@dataclasses.dataclass
class Group:
    labels: Labels
    n: int = 0
    n_omitted: int = 0


def shows_progress() -> bool:
    return sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None


@contextlib.contextmanager
def open_rows(
    options: SharedOptions,
    request: Request,
    group_columns: int,
    adapt: Callable[[Source, Notes], Source] = lambda source, _: source,
) -> Iterator["GroupedRows"]:
    """On leaving, tells what the reader skipped or assumed. Errors gain the file's name."""
    if "-" in options.files and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("name a FILE, or pipe one to standard input")
    notes = Notes()
    try:
        with open_table(options.files, request, notes) as source:
            yield GroupedRows(adapt(source, notes), group_columns, options.omit_missing, notes)
    except InputError as error:
        name, *others = [error.file] if error.file else options.files
        name = "standard input" if name == "-" else name
        name += f" and {len(others):,} more" if others else ""
        raise InputError(f"{name}: {error}") from error
    for note in notes:
        tell("note", note)


@contextlib.contextmanager
def naming(labels: Labels) -> Iterator[None]:
    """Add the group to an error about its rows."""
    try:
        yield
    except ValueError as error:
        if not labels:
            raise
        raise ValueError(f"group {', '.join(map(quoted, labels))}: {error}") from error


def as_matrix(batch: pa.RecordBatch, width: int) -> np.ndarray:
    """A batch's columns of numbers, side by side."""
    return np.stack([column.to_numpy() for column in batch.columns[:width]], axis=1)


class GroupedRows:
    """Iterate once. A batch holds the columns of numbers, then the labels that are no group's."""

    def __init__(
        self, source: Source, group_columns: int, omit_missing: bool, notes: Notes
    ) -> None:
        self.names = source.number_names
        if len(set(self.names)) < len(self.names):
            self.names = [f"{name} ({number})" for number, name in enumerate(self.names, 1)]
        self.group_names = source.label_names[:group_columns]
        self.other_label_names = source.label_names[group_columns:]
        self.n_unlabelled = 0
        self._source = source
        self._omit_missing = omit_missing
        self._notes = notes
        self._groups: dict[Labels, Group] = {}
        self._incomplete_rows = 0
        self._missing_cells: dict[str, tuple[int, str]] = {}  # The count, and the first place.

    @property
    def groups(self) -> list[Group]:
        """In the order of their labels, numbers by size."""
        return sorted(self._groups.values(), key=lambda group: list(map(label_rank, group.labels)))

    def labelled(self, group: Group) -> dict[str, str]:
        return dict(zip(self.group_names, group.labels, strict=True))

    def __iter__(self) -> Iterator[tuple[Labels, pa.RecordBatch]]:
        for chunk in self._chunks():
            complete = self._complete_rows(chunk)
            if self._incomplete_rows and not self._omit_missing:
                continue  # The rest is read only to count what is missing.
            columns = [*map(pa.array, chunk.numbers), *chunk.labels[len(self.group_names) :]]
            batch = pa.record_batch(columns, names=list(map(str, range(len(columns)))))
            for group, rows in self._split(chunk):
                kept = rows[complete[rows]]
                group.n += len(kept)
                group.n_omitted += len(rows) - len(kept)
                if len(kept):
                    yield group.labels, batch if len(kept) == len(batch) else batch.take(kept)
        self._account_for_missing()
        most = max((group.n for group in self._groups.values()), default=0)
        if most < 2:
            where = "the largest group has" if self.group_names and most else "there are"
            skipped = "".join(
                f" ({note}; quote the first cell of any that is a row)"
                for note in self._notes
                if note.startswith(comments.SKIPPED)
            )
            raise InputError(
                f"an interval needs at least 2 complete rows, and {where} {most}{skipped}"
            )

    def _chunks(self) -> Iterator[FileChunk]:
        if not shows_progress():
            yield from self._source.chunks
            return
        from tqdm import tqdm

        total = self._source.n_rows
        with tqdm(desc="reading", total=total, unit=" rows", unit_scale=True, delay=1) as bar:
            for chunk in self._source.chunks:
                yield chunk
                bar.update(len(chunk.places))

    def _complete_rows(self, chunk: FileChunk) -> np.ndarray:
        gaps = [~np.isfinite(column) for column in chunk.numbers]
        gaps += [column.is_null().to_numpy(zero_copy_only=False) for column in chunk.labels]
        for name, gap in dict(
            zip(self.names + self._source.label_names, gaps, strict=True)
        ).items():
            if gap.any():
                count, first = self._missing_cells.get(name, (0, chunk.place(int(gap.argmax()))))
                self._missing_cells[name] = (count + int(gap.sum()), first)
        incomplete = np.logical_or.reduce(gaps)
        self._incomplete_rows += int(np.count_nonzero(incomplete))
        return ~incomplete

    def _split(self, chunk: FileChunk) -> Iterator[tuple[Group, np.ndarray]]:
        """Each group with its rows, in the file's order. A row without a label is in none."""
        columns = chunk.labels[: len(self.group_names)]
        if not columns:
            yield self._group(()), np.arange(len(chunk.places))
            return
        codes = [column.dictionary_encode().indices.fill_null(-1).to_numpy() for column in columns]
        order = np.lexsort(codes)
        changes = np.logical_or.reduce([np.diff(column[order]) != 0 for column in codes])
        for rows in np.split(order, np.flatnonzero(changes) + 1):
            labels = tuple(column[rows[0]].as_py() for column in columns)
            if None in labels:
                self.n_unlabelled += len(rows)
            else:
                yield self._group(labels), rows

    def _group(self, labels: Labels) -> Group:
        if labels not in self._groups and len(self._groups) == MOST_GROUPS:
            raise InputError(
                f"the labels of {listing(self.group_names)} give more groups than the limit of "
                f"{MOST_GROUPS:,}"
            )
        return self._groups.setdefault(labels, Group(labels))

    def _account_for_missing(self) -> None:
        if not self._incomplete_rows:
            return
        cells = "; ".join(
            f"{count:,} in column {quoted(name)}, the first at {first}"
            for name, (count, first) in self._missing_cells.items()
        )
        if causes := self._notes.causes_of_missing.values():
            cells += f" (among them {', and '.join(causes)})"
        rows = f"{self._incomplete_rows:,} row(s)"
        if not self._omit_missing:
            raise InputError(
                f"missing or infinite cells: {cells}; pass --omit-missing to leave out the {rows}"
            )
        self._notes.add(f"left out {rows} for missing or infinite cells: {cells}")


def label_rank(label: str) -> tuple[bool, float, str]:
    with contextlib.suppress(ValueError):
        if is_numeral(label):
            return False, float(label), label
    return True, 0.0, label
