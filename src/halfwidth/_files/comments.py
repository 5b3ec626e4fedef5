"""Which lines that start with # are comments, and which are rows with a label such as `#1`."""

import re

from halfwidth._files import numerals
from halfwidth._files.records import SPACES, Record

SKIPPED = "comment lines skipped"

# A rank, or one of a spreadsheet's errors.
_LABEL = re.compile(r"#(?:\d+|N/A|[A-Z/0]+[!?])", re.IGNORECASE)
# A measurement that was commented out, or a setting.
_NO_LABEL = r"(?:[-+.]|\d+\.\d|[^\n:={}]*[:=])"


def is_comment(record: Record, delimiter: str, width: int) -> bool:
    """`#red,5` and `#dark red,5` fit a table of two columns, and `#made by us, today` does not."""
    if not _may_be_comment(record):
        return False
    first, *others = record.cells
    if record.is_remark or not others or re.match("#" + _NO_LABEL.format(""), first):
        return True
    if delimiter != SPACES and " " not in first:
        return False
    has_number = any(numerals.is_numeral(x) or (x and numerals.is_word(x)) for x in others)
    fits = len(record.cells) == width if delimiter == SPACES else record.width <= width
    return not (has_number and fits)


def is_above_table(record: Record, delimiter: str) -> bool:
    """For the first lines of a file, where only a number shows that a line is a row."""
    is_row = delimiter != SPACES and any(map(numerals.is_numeral, record.cells))
    return is_comment(record, delimiter, record.width) if is_row else _may_be_comment(record)


def may_be_among(lines: bytes, delimiter: str) -> bool:
    """A quick test, so that a table with labels such as `#1` throughout is still read quickly."""
    if b"#" not in lines:
        return False
    mark = re.escape(delimiter)
    label = r"\d+" if delimiter == SPACES else rf"(?!{_NO_LABEL.format(mark)})[^\s{mark}]+"
    return re.search(rf"\n[ \t]*#(?!{label}{mark})".encode(), b"\n" + lines) is not None


def _may_be_comment(record: Record) -> bool:
    first = record.cells[0] if record.cells else ""
    return record.is_remark or (first.startswith("#") and not _LABEL.fullmatch(first))
