"""Rows that sum up the others, known by their label or by their place."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from halfwidth._files.source import InputError, Notes, folded, quoted

ROWS_JUDGED = 1000  # The last of a table.
MOST_SUMMARY_ROWS = 12

_SUMMARY = re.compile(
    r"(grand |sub-?|overall )?(totals?|sum|average|avg|mean)|median|all|overall|variance"
    r"|st(d|andard)? ?(dev|deviation|err|error)|summe|gesamt|mittelwert|moyenne|promedio"
)
# These are also names, states and countries, so they count only beside some other sign.
_SHORT_SUMMARY = re.compile(
    r"s ?d|std|s ?e ?m?|var|r?sd ?%?|%? ?cv ?%?|n|count|min(imum)?|max(imum)?|range|mode|iqr"
    r"|q[13]|(25|50|75)%|(9[059] ?% )?ci"
)
_ANY_LABEL = re.compile(r"(.+ |sub-?)?totals?:?|total (for|of) .+", re.IGNORECASE)
_MOST_LABELS = 100


class Row(NamedTuple):
    """`label` is its first cell that holds something. `formula` is one that sums up a column."""

    line: int
    label: str
    follows_blank: bool
    formula: str | None = None

    @property
    def word(self) -> str:
        """The label without its punctuation or its unit."""
        return " ".join(re.sub(r"\(.*\)|[.:=_]", " ", folded(self.label)).split())

    @property
    def is_summary(self) -> bool:
        return self.formula is not None or _SUMMARY.fullmatch(self.word) is not None

    @property
    def sign(self) -> str:
        return (
            f"holds {quoted(self.formula)}" if self.formula else f"starts with {quoted(self.label)}"
        )


def check_last_rows(rows: Sequence[Row], unit: str, last_line: int | None, notes: Notes) -> None:
    """Refuse summary rows that end a table, and note other rows that may be summaries.

    With `last_line`, the user has chosen where the table ends.
    """
    below = footer(rows)
    if below and last_line is None:
        first, last = below[0], below[-1].line
        more = len(below) > 1
        raise InputError(
            f"{unit} {first.line} {first.sign} and may be a summary"
            + (f", as may the rest down to {unit} {last}" if more else "")
            + f"; pass --last-line {first.line - 1} to leave {'them' if more else 'it'} out, or "
            f"--last-line {last} to count {'them' if more else 'it'}"
        )
    # Totals are noted wherever they are, by `TotalLabels`.
    others = _scattered(rows[: len(rows) - len(below)]) + list(below)
    others = [r for r in others if r.line != last_line and not _ANY_LABEL.fullmatch(r.label)]
    if others:
        what = f"{unit}s that may be summaries, such as one that {others[0].sign}, counted as data"
        notes.tally(what, others[0].line, len(others), unit)
    elif last_line is None and (apart := _set_apart(rows)):
        notes.add(
            f"the last {len(apart)} {unit}(s), from {unit} {apart[0].line}, stand apart and may be "
            f"a summary, but were counted as data; --last-line {apart[0].line - 1} leaves them out"
        )


def footer(rows: Sequence[Row]) -> Sequence[Row]:
    """The summary rows that end a table. A label that repeats is just a label."""
    start = len(rows)
    while start and (rows[start - 1].is_summary or _SHORT_SUMMARY.fullmatch(rows[start - 1].word)):
        start -= 1
        if rows[start].follows_blank and not rows[start - 1].is_summary:
            break
    above = {row.word for row in rows[:start]}
    below = list(itertools.dropwhile(lambda r: not r.is_summary and r.word in above, rows[start:]))
    if len(below) == 2 and not below[0].is_summary and _ANY_LABEL.fullmatch(below[1].label):
        below = below if below[0].follows_blank else below[1:]  # Max, and then the total.
    words = [row.word for row in below if row.formula is None]
    if not start or not below or len(set(words)) < len(words):
        return []
    if below[-1].is_summary or any(row.formula for row in below):
        return below
    # Sudan comes just before Sweden.
    is_sure = below[0].follows_blank or (len(below) > 1 and words != ["sd", "se"])
    return below if is_sure and above.isdisjoint(words) else []


def _scattered(rows: Sequence[Row]) -> list[Row]:
    """Such as a "Mean" below each group. A category of that name is common, or comes in runs."""
    found = [row for row in rows if row.is_summary]
    runs = any(a.word == b.word and a.is_summary for a, b in itertools.pairwise(rows))
    return [] if runs or 4 * len(found) > len(rows) else found


def _set_apart(rows: Sequence[Row]) -> Sequence[Row]:
    """A few rows below the only gap."""
    gaps = [index for index, row in enumerate(rows) if index and row.follows_blank]
    apart = rows[gaps[0] :] if len(gaps) == 1 else []
    return apart if len(apart) <= min(MOST_SUMMARY_ROWS, len(rows) / 4) else []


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
