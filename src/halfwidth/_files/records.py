"""Lines as records of cells, one at a time: the slow reading that copes with untidy files."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from halfwidth._files.lines import MOST_LINE_BYTES
from halfwidth._files.source import InputError

SPACES = " "
UNDIVIDED = "\x1f"  # The delimiter of a file with one column.

_SPACES_AFTER_QUOTE = re.compile(r'"[^\S\t\n]+')


class Record(NamedTuple):
    """`start` and `stop` index the lines. An open record's quote is not closed by their end."""

    cells: list[str]
    start: int
    stop: int
    is_open: bool

    @property
    def width(self) -> int:
        """The number of cells up to the last that holds something."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width


def records(lines: list[str], delimiter: str) -> Iterator[Record]:
    """Cells are stripped of spaces."""
    csv.field_size_limit(max(csv.field_size_limit(), 16 * MOST_LINE_BYTES))
    if delimiter == SPACES:
        lines = [" ".join(line.split()) + "\n" for line in lines]
    # Only an open quote takes the line that is added after the last.
    reader = csv.reader(itertools.chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start = 0
    while start < len(lines):
        cells = [cell.strip() for cell in next(reader)]
        stop = reader.line_num
        yield Record(cells, start, stop, stop > len(lines))
        start = stop


def require_sound_quotes(lines: list[str], delimiter: str, line: int) -> None:
    """Check a record of several lines: a stray quote would swallow the rows after it."""
    tidy = lines if delimiter == SPACES else [_SPACES_AFTER_QUOTE.sub('"', text) for text in lines]
    try:
        list(csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise unclosed_quote(line) from error


def unclosed_quote(line: int) -> InputError:
    return InputError(f"line {line} opens a quote that is not closed; close it or remove it")
