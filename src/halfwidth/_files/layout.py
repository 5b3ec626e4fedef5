"""Finding a text file's delimiter, and the header of a text file or a sheet."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator

from halfwidth._files import numerals
from halfwidth._files.comments import is_above_table
from halfwidth._files.lines import Block
from halfwidth._files.records import SPACES, UNDIVIDED, Record, is_remark, records, unclosed_quote
from halfwidth._files.source import InputError, Notes, Request, folded, numbered

MOST_LINES_ABOVE = 100
_ROWS_JUDGED = 30
_MOST_COMMENTS_ABOVE = 10_000
LINES_JUDGED = MOST_LINES_ABOVE + _ROWS_JUDGED
BLANK_ROWS = "blank rows skipped"
REPEATED_HEADERS = "repeats of the header skipped"
_DELIMITERS = ("\t", ";", "|", ",", SPACES)  # Rarer within a cell first.
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's own first line.


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """`header` is None where the file has none. The rows start at index `body` of the lines."""

    delimiter: str
    names: list[str]
    header: Record | None
    body: int

    def positions(self, request: Request) -> tuple[list[int], list[int]]:
        """Where the columns of numbers and of labels are."""
        try:
            return request.positions(self.names)
        except InputError as error:
            if self.header is None and request.header_line is None:
                line = self.body + 1
                error.args = (f"{error}; if line {line} is a header, pass --header-line {line}",)
            raise

    def name(self, position: int) -> str:
        return self.names[position] or str(position + 1)


def find_layout(head: Block, request: Request, notes: Notes) -> TableLayout:
    skipped = max(0, (request.header_line or 0) - 1)
    if skipped >= len(head) > 0:
        raise InputError(f"--header-line must be at most {len(head):,} for this file")
    lines = head.part(0, skipped).lines() + _lines_judged(head.part(skipped))
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    chosen = request.delimiter or (declared[1] if declared and declared[1].isascii() else None)
    lines[: skipped or bool(declared)] = ["\n"] * (skipped or bool(declared))
    readings = {
        delimiter: [record for record in records(lines, delimiter) if record.width]
        for delimiter in ([chosen] if chosen else [*_DELIMITERS, UNDIVIDED])
    }
    readings = {delimiter: rows for delimiter, rows in readings.items() if rows}
    if not readings:
        raise InputError("the file is empty")
    layout = _by_names(readings, request) or _by_shape(readings, request)
    if layout.header is not None and layout.header.is_open:
        raise unclosed_quote(layout.header.start + 1)
    layout.positions(request)  # A reading that fails leaves no notes, since it may be tried again.
    if request.header_line is None:
        report(layout, [i for i, line in enumerate(lines) if line.strip()], "line", notes)
    return layout


def _lines_judged(head: Block) -> list[str]:
    """Comments do not count, since a sampler may write hundreds before its first row."""
    lines = head.part(0, LINES_JUDGED + _MOST_COMMENTS_ABOVE).lines()
    others = (index for index, line in enumerate(lines) if not is_remark(line))
    return lines[: next(itertools.islice(others, LINES_JUDGED, None), None)]


def layout_of_cells(rows: list[Record], request: Request) -> TableLayout:
    """The layout of rows that are divided already, as a sheet's are. None of them is blank."""
    readings = {"\t": rows}
    return _by_names(readings, request) or _by_shape(readings, request)


def _by_names(readings: dict[str, list[Record]], request: Request) -> TableLayout | None:
    """The line that holds the most of the names asked for, and fits the rows below it."""
    wanted = {folded(name) for name in request.numbers + request.labels}
    if request.header_line == 0:
        return None

    def candidates() -> Iterator[tuple[tuple[int, ...], TableLayout]]:
        for delimiter, rows in readings.items():
            table, above = [row for row in rows if not row.is_remark], 0
            for row in rows[: 1 if request.header_line else None]:
                if above == MOST_LINES_ABOVE:
                    break
                above += not row.is_remark
                layout = _with_header(delimiter, row)
                found = wanted.intersection(map(folded, layout.names))
                # A number may be a column's position, and then its match is a cell of data.
                if not all(map(numerals.is_numeral, found)):
                    fits = _fits(layout, table[above : above + _ROWS_JUDGED])
                    # Of several comments with the names, the last above the rows is the header.
                    early = (-above, row.start)
                    rank = (fits, len(found), not row.is_remark, row.width, *early)
                    yield (*rank, delimiter == UNDIVIDED), layout

    rank, best = max(candidates(), key=lambda candidate: candidate[0], default=((), None))
    if best is not None and best.delimiter == SPACES and not rank[0]:
        return None  # A word of a title, or of a longer name.
    return best


def _fits(layout: TableLayout, below: list[Record]) -> bool:
    width = len(layout.names)
    if layout.delimiter == SPACES:
        return 2 * sum(row.width == width for row in below) > len(below)
    fitting = sum(min(width, 2) <= len(row.cells) and row.width <= width for row in below)
    return 2 * fitting >= len(below)


def _by_shape(readings: dict[str, list[Record]], request: Request) -> TableLayout:
    """The first line as wide as most, under the first delimiter that divides most lines."""
    for delimiter, all_rows in readings.items():
        rows = [row for row in all_rows[1:] if not row.is_remark]
        rows.insert(0, all_rows[0])
        if not request.header_line:
            rows = (
                list(
                    itertools.dropwhile(
                        functools.partial(is_above_table, delimiter=delimiter), rows
                    )
                )
                or rows
            )
        widths = collections.Counter(len(row.cells) for row in rows[-_ROWS_JUDGED:])
        width = max(widths, key=lambda width: (widths[width], width))
        is_last = delimiter == list(readings)[-1]
        if width == 1 and not is_last:
            continue
        first, used = rows[0], max(row.width for row in rows if len(row.cells) == width)
        if request.header_line is None:
            first = next((row for row in rows if _spans(row, used)), first)
            first = _below_title(rows) if is_last and width == 1 else first
        is_data = request.header_line == 0 or (not request.header_line and _holds_data(first))
        # Commas or spaces within the numbers of one column leave its header undivided.
        if not is_last and (len(first.cells) == 1 or (is_data and first is not rows[0])):
            continue
        if is_data:
            names = numbered(max(used, rows[0].width))
            return TableLayout(delimiter, names + [""] * (width - len(names)), None, rows[0].start)
        return _with_header(delimiter, first)
    raise AssertionError("the last delimiter always gives a layout")


def _spans(row: Record, width: int) -> bool:
    """Whether a line is as wide as the table. A spreadsheet pads a title with empty cells."""
    filled = sum(map(bool, row.cells))
    return len(row.cells) >= width and row.width >= min(width, 2) and 2 * filled >= width


def _below_title(rows: list[Record]) -> Record:
    """A lone column's header. Only a blank line can set a title apart from it."""
    above = list(itertools.takewhile(lambda row: not _holds_data(row), rows))
    after_gaps = [row for before, row in itertools.pairwise(above) if row.start > before.stop]
    return after_gaps[-1] if after_gaps else rows[0]


def _holds_data(row: Record) -> bool:
    cells = [cell for cell in row.cells if cell]
    return any(map(numerals.is_numeral, cells)) or all(map(numerals.is_word, cells))


def _with_header(delimiter: str, row: Record) -> TableLayout:
    names = list(row.cells)
    if delimiter == SPACES and names[0] == "#" and len(names) > 1:  # As `numpy.savetxt` writes.
        del names[0]
    names[0] = names[0].removeprefix("# ")
    return TableLayout(delimiter, names, row, row.stop)


def report(layout: TableLayout, filled: list[int], unit: str, notes: Notes) -> None:
    """Tell what finding the layout skipped or assumed. `filled` indexes the lines not blank."""
    start = layout.body if layout.header is None else layout.header.start
    for index in filled:
        if index < start:
            notes.tally(f"{unit}s skipped above the table", index + 1, unit=unit)
    if layout.header is None:
        notes.add(
            f"{unit} {start + 1} was read as data, not as a header; pass --header-line "
            f"{start + 1} if it is one, or --header-line 0 to say that there is none"
        )
