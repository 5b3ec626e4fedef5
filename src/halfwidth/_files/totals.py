"""Rows that sum up the others, known by their label or by their value."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from halfwidth._files.source import Chunk, InputError, Notes, Source, quoted

_LAST_LABEL = re.compile(
    r"(grand |sub)?(totals?|sum|average|mean|summe|gesamt|all):?", re.IGNORECASE
)
_ANY_LABEL = re.compile(r"(.+ |sub-?)?totals?:?|total (for|of) .+", re.IGNORECASE)
_MOST_LABELS = 100
_FEWEST_TERMS = 4


def refuse_total(last_rows: Sequence[tuple[int, str]], unit: str) -> None:
    """A spreadsheet's last row may sum the others. A label that repeats is just a label.

    Each row is given as its number and its first cell that holds something.
    """
    labels = [label for _, label in last_rows[-2:]]
    if len(set(labels)) == 2 and _LAST_LABEL.fullmatch(labels[1]):
        raise summary_row(last_rows[-1][0], unit, f"starts with {quoted(labels[1])}")


def summary_row(line: int, unit: str, sign: str) -> InputError:
    return InputError(
        f"{unit} {line} {sign} and may be a summary; pass --last-line {line - 1} to leave it out, "
        f"or --last-line {line} to count it"
    )


class TotalLabels:
    """Rows anywhere with a cell such as "North Total". Only the first hundred are looked at."""

    def __init__(self) -> None:
        self._rows: list[tuple[int, str]] = []
        self.room = _MOST_LABELS

    def add(self, line: int, cells: Iterable[str]) -> None:
        suspects = [cell for cell in cells if "total" in cell.lower()] if self.room else []
        self.room -= bool(suspects)
        self._rows += [(line, cell) for cell in suspects if _ANY_LABEL.fullmatch(cell)][:1]

    def report(self, unit: str, last_line: int | None, notes: Notes) -> None:
        """With `last_line`, the user has chosen to count that row."""
        rows = [(line, label) for line, label in self._rows if line != last_line]
        if rows:
            what = f"rows labelled like a total, such as {quoted(rows[0][1])}, counted as data"
            notes.tally(what, rows[0][0], len(rows), unit)


def with_sums_noted(source: Source, notes: Notes) -> Source:
    """A column's first or last number gets a note if it is the sum of all the others."""
    columns = [_Ends(name) for name in source.number_names]

    def chunks() -> Iterator[Chunk]:
        for chunk in source.chunks:
            for column, numbers in zip(columns, chunk.numbers, strict=True):
                column.add(numbers, chunk)
            yield chunk
        for column in columns:
            column.report(notes)

    return dataclasses.replace(source, chunks=chunks())


class _Ends:
    def __init__(self, name: str) -> None:
        self._name = name
        self._sum, self._terms = 0.0, 0
        self._ends: list[tuple[float, str]] = []

    def add(self, numbers: np.ndarray, chunk: Chunk) -> None:
        is_known = np.isfinite(numbers)
        if not is_known.any():
            return
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += float((numbers if is_known.all() else numbers[is_known]).sum())
        if self._terms <= _FEWEST_TERMS:
            self._terms += int(np.count_nonzero(numbers[is_known]))
        places = int(is_known.argmax()), len(numbers) - 1 - int(is_known[::-1].argmax())
        first, last = ((float(numbers[place]), chunk.place(place)) for place in places)
        self._ends = [self._ends[0] if self._ends else first, last]

    def report(self, notes: Notes) -> None:
        for value, place in self._ends if self._terms > _FEWEST_TERMS else ():
            # Small counts add up so by chance.
            if abs(value) >= 10 and abs(self._sum - 2 * value) <= min(1e-4 * abs(value), 0.5):
                notes.add(
                    f"{place} of column {quoted(self._name)} equals the sum of its other numbers "
                    "and may be a total, but was counted as data"
                )
