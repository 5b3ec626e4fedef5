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

_REMARK = re.compile(r"[ \t]*(?:#+ |#+$|#\t)")


class Record(NamedTuple):
    """`start` and `stop` index the lines. An open record's quote is not closed by their end.

    A `remark` starts with "# ". It is a comment, or a header as NumPy writes it, and never a row.
    """

    cells: list[str]
    start: int
    stop: int
    is_open: bool
    is_remark: bool = False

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
    plain = [" ".join(line.split()) + "\n" for line in lines] if delimiter == SPACES else lines
    # Only an open quote takes the line that is added after the last.
    remaining = itertools.chain(plain, ["\n"])
    reader = csv.reader(remaining, delimiter=delimiter, skipinitialspace=True)
    start = remarks = 0
    while start < len(lines):
        # A remark is read alone, so that a quote in it cannot swallow the rows below.
        if remark := is_remark(plain[start]):
            cells = next(csv.reader([next(remaining)], reader.dialect))
            remarks += 1
        else:
            cells = next(reader)
        stop = reader.line_num + remarks
        yield Record([cell.strip() for cell in cells], start, stop, stop > len(lines), remark)
        start = stop


def is_remark(line: str) -> bool:
    return _REMARK.match(line) is not None


def require_sound_quotes(lines: list[str], delimiter: str, line: int) -> None:
    """Check a record of several lines: a stray quote would swallow the rows after it."""
    tidy = lines if delimiter == SPACES else [_SPACES_AFTER_QUOTE.sub('"', text) for text in lines]
    try:
        list(csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise unclosed_quote(line) from error


def unclosed_quote(line: int) -> InputError:
    return InputError(f"line {line} opens a quote that is not closed; close it or remove it")
