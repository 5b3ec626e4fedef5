"""A workbook's sheet as a table, under the rules for titles, blanks and totals that text has."""

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

from halfwidth._files import cells, comments, layout, totals
from halfwidth._files.cells import as_text
from halfwidth._files.formulas import Formulas
from halfwidth._files.layout import TableLayout
from halfwidth._files.records import Record, is_remark
from halfwidth._files.source import (
    InputError,
    NoSuchColumn,
    Notes,
    Request,
    Source,
    folded,
    listing,
    numbered,
    quoted,
)
from halfwidth._files.workbooks import CellError, Markup, Workbook, open_workbook


@contextlib.contextmanager
def read(path: str, request: Request, notes: Notes) -> Iterator[Source]:
    with open_workbook(path) as workbook:
        sheet = _choose(workbook, request, notes)
        try:
            yield sheet.source(notes)
        except InputError as error:
            if len(workbook.sheets) > 1:
                others = f"; --sheet takes {listing(workbook.sheets)}" * (request.sheet is None)
                error.args = (f"sheet {quoted(sheet.name)}: {error}{others}",)
            raise


def _choose(workbook: Workbook, request: Request, notes: Notes) -> "_Sheet":
    """The sheet named, or else the first visible one with the columns asked for."""
    if request.sheet is not None:
        return _Sheet(workbook, _named(request.sheet, workbook.sheets), request)
    filled = []
    for name in workbook.visible:
        sheet = _Sheet(workbook, name, request)
        if sheet.head:
            filled.append(sheet)
            if sheet.has_columns():
                break
    else:
        del filled[1:]
    if not filled:
        hidden = [name for name in workbook.sheets if name not in workbook.visible]
        raise InputError(
            f"the visible sheets are empty; --sheet takes the hidden {listing(hidden)}"
            if hidden
            else "the workbook is empty"
        )
    if others := [name for name in workbook.sheets if name != filled[-1].name]:
        notes.add(f"read sheet {quoted(filled[-1].name)}; pass --sheet for {listing(others)}")
    return filled[-1]


def _named(wanted: str, names: list[str]) -> str:
    by_number = dict(zip(numbered(len(names)), names, strict=True))
    name = (by_number | {folded(name): name for name in names}).get(folded(wanted))
    if name is None:
        raise InputError(f"there is no sheet {quoted(wanted)}; the sheets are {listing(names)}")
    return wanted if wanted in names else name


@dataclasses.dataclass(frozen=True)
class _Merged:
    """A cell that shows the value of one above it: a label for this row, but no new number."""

    value: object


class _Sheet:
    def __init__(self, workbook: Workbook, name: str, request: Request) -> None:
        self.name = name
        self._workbook = workbook
        self._request = request
        self._markup: Markup = workbook.markup(name)
        skipped = max(0, (request.header_line or 0) - 1)
        rows = (
            (number, _texts(row)) for number, row in self._rows(None) if row and number > skipped
        )
        filled = ((number, texts) for number, texts in rows if any(texts))
        first = list(itertools.islice(filled, layout.LINES_JUDGED))
        used = [i for _, texts in first for i, text in enumerate(texts) if text] or [0]
        self._margin, self._width = min(used), max(used) + 1
        self.head = [
            Record((texts + [""] * self._width)[self._margin : self._width], row - 1, row, False)
            for row, texts in first
        ]

    def has_columns(self) -> bool:
        try:
            self._layout().positions(self._request)
        except InputError as error:
            return not isinstance(error, NoSuchColumn) and bool(self._request.numbers)
        return True

    def source(self, notes: Notes) -> Source:
        found = self._layout()
        numbers, labels = found.positions(self._request)
        if self._request.header_line is None:
            layout.report(found, [record.start for record in self.head], "row", notes)
        if self._markup.has_hidden_rows:
            notes.add("the sheet has hidden or filtered rows, which were read like the others")
        names = [found.name(i) for i in numbers], [found.name(i) for i in labels]
        rows = self._body(found, numbers, labels, notes)
        return cells.source_of(rows, names, "row", self._request, notes)

    def _layout(self) -> TableLayout:
        if not self.head:
            line = self._request.header_line
            raise InputError("the sheet is empty" + (f" from row {line} on" if line else ""))
        return layout.layout_of_cells(self.head, self._request)

    def _rows(self, width: int | None) -> Iterator[tuple[int, list[object]]]:
        spanning: dict[int, tuple[int, _Merged]] = {}
        rows = itertools.islice(self._workbook.rows(self.name, width), self._request.last_line)
        for number, row in enumerate(rows, 1):
            if spanning:
                spanning = {i: span for i, span in spanning.items() if span[0] >= number}
            for position, (_, cell) in spanning.items():
                row += [None] * (position + 1 - len(row))
                row[position] = cell
            for position, last in self._markup.merges.get(number, ()):
                if position < len(row):
                    spanning[position] = (last, _Merged(row[position]))
            yield number, row

    def _body(
        self, found: TableLayout, numbers: list[int], labels: list[int], notes: Notes
    ) -> Iterator[cells.Row]:
        formulas = Formulas(self._workbook.awaits_calculation, notes)
        written = self._workbook.formulas(self.name, self._width)
        chosen = {self._margin + i: found.name(i) for i in numbers + labels}
        last_rows: collections.deque[totals.Row] = collections.deque(maxlen=totals.ROWS_JUDGED)
        previous, total_labels = found.body, totals.TotalLabels()
        for number, whole in self._rows(self._width):
            own = next(written) if self._markup.has_formulas else None
            if number <= found.body or not whole:
                continue
            whole += [None] * (self._width - len(whole))
            if self._is_declared_total(number, chosen):
                notes.tally("total rows of an Excel table skipped", number, unit="row")
                previous = number
                continue
            if own is not None:
                for position in self._markup.uncalculated.get(number, ()):
                    whole[position : position + 1] = [None]
                formulas.check(number, whole, own, chosen)
            row = whole[self._margin : self._width]
            if not any(texts := _texts(row)) and number not in formulas.summaries:
                continue
            # Blank rows are counted only between others: formatting alone leaves many at the end.
            if follows_blank := number > previous + 1:
                notes.tally(layout.BLANK_ROWS, previous + 1, number - previous - 1, "row")
            previous = number
            if found.header is not None and texts == found.header.cells:
                notes.tally(layout.REPEATED_HEADERS, number, unit="row")
                continue
            if is_remark(texts[0]) and not any(texts[1:]):
                notes.tally(comments.SKIPPED, number, unit="row")
                continue
            last_rows.append(totals.Row(number, next(filter(None, texts), ""), follows_blank))
            total_labels.add(number, texts)
            picked = [None if isinstance(row[i], _Merged) else row[i] for i in numbers]
            if any(isinstance(row[i], _Merged) for i in numbers):
                notes.causes_of_missing["merged"] = "cells merged with one above"
            yield (
                number,
                [_unless_error(x, notes) for x in picked + [_shown(row[i]) for i in labels]],
            )
        rows = [row._replace(formula=formulas.summaries.get(row.line)) for row in last_rows]
        formulas.finish({row.line for row in totals.footer(rows)})
        totals.check_last_rows(rows, "row", self._request.last_line, notes)
        total_labels.report("row", self._request.last_line, notes)

    def _is_declared_total(self, number: int, chosen: Iterable[int]) -> bool:
        """With `last_line` on such a row, the user has chosen to count it."""
        spans = self._markup.total_rows.get(number)
        if spans is None or number == self._request.last_line:
            return False
        return any(position in span for span in spans for position in chosen)


def _shown(cell: object) -> object:
    return cell.value if isinstance(cell, _Merged) else cell


def _texts(row: list[object]) -> list[str]:
    return ["" if cell is None else as_text(_shown(cell)).strip() for cell in row]


def _unless_error(cell: object, notes: Notes) -> object:
    if isinstance(cell, CellError):
        notes.causes_of_missing.setdefault("error", f"error cells such as {quoted(cell)}")
        return None
    return cell
