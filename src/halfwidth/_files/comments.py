"""Which lines that start with # are comments, and which are rows with a label such as `#1`."""

import re

from halfwidth._files import numerals
from halfwidth._files.records import SPACES, Record

SKIPPED = "comment lines skipped"

# A rank, or one of a spreadsheet's errors.
_LABEL = re.compile(r"#(?:\d+|N/A|[A-Z/0]+[!?])", re.IGNORECASE)


def may_be_comment(record: Record) -> bool:
    """By its start alone, for use before the table's width is known."""
    first = record.cells[0] if record.cells else ""
    return record.is_remark or (first.startswith("#") and not _LABEL.fullmatch(first))


def is_comment(record: Record, delimiter: str, width: int) -> bool:
    """`#red,5` and `#dark red,5` fit a table of two columns, and `#made by us, today` does not."""
    if not may_be_comment(record):
        return False
    first, *others = record.cells
    if record.is_remark or not others:
        return True
    if delimiter != SPACES and " " not in first:
        return False
    has_number = any(numerals.is_numeral(x) or (x and numerals.is_word(x)) for x in others)
    fits = len(record.cells) == width if delimiter == SPACES else record.width <= width
    return not (has_number and fits)


def may_be_among(lines: bytes, delimiter: str) -> bool:
    """A quick test, so that a table with labels such as `#1` throughout is still read quickly."""
    if b"#" not in lines:
        return False
    mark = re.escape(delimiter)
    label = r"\d+" if delimiter == SPACES else rf"[^\s{mark}]*"
    return re.search(rf"\n[ \t]*#(?!{label}{mark})".encode(), b"\n" + lines) is not None
