"""The parts of a workbook that bear on its values.

openpyxl would also read each font, fill and property, and it refuses many that Excel opens.
"""

import collections
import re
import zipfile
from typing import TYPE_CHECKING
from xml.etree import ElementTree

if TYPE_CHECKING:
    from openpyxl.reader.excel import ExcelReader

_STYLES = "xl/styles.xml"
_NO_DIGIT = re.compile(r'".*?"|\[.*?\]|[\\_*].|(?<=[s\]])[.,]0+', re.IGNORECASE)


def read_for_values(reader: "ExcelReader") -> None:
    """In place of `reader.read`."""
    reader.read_manifest()
    reader.shared_strings = _shared_text(reader)
    reader.read_workbook()
    if _STYLES in reader.valid_files:
        formats = _number_formats(reader.archive.read(_STYLES))
        reader.wb._date_formats, reader.wb._timedelta_formats = _dates_and_durations(formats)
    reader.read_worksheets()


def total_rows(archive: zipfile.ZipFile, sheet_part: str) -> dict[int, list[range]]:
    """For each row that an Excel table marks as its total, the positions that it spans."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path
    from openpyxl.utils import range_boundaries

    found = collections.defaultdict(list)
    links = get_rels_path(sheet_part)
    for link in get_dependents(archive, links) if links in archive.namelist() else ():
        if link.Type.endswith("/table"):
            table = ElementTree.fromstring(archive.read(link.target))
            if int(table.get("totalsRowCount", 0)):
                left, _, right, bottom = range_boundaries(table.get("ref"))
                found[bottom].append(range(left - 1, right))
    return dict(found)


def _shared_text(reader: "ExcelReader") -> list[str]:
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

    part, texts = reader.package.find(SHARED_STRINGS), list[str]()
    if part is None:
        return texts
    item, run, text = (f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("si", "r", "t"))
    with reader.archive.open(part.PartName[1:]) as stream:
        for _, node in ElementTree.iterparse(stream):
            if node.tag == item:
                pieces = (piece.findtext(text, "") for piece in [node, *node.findall(run)])
                texts.append("".join(pieces).replace("x005F_", ""))
                node.clear()
    return texts


def _number_formats(styles: bytes) -> list[str]:
    """The format of each style of cell."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS

    root = ElementTree.fromstring(styles)
    codes = {str(number): code for number, code in BUILTIN_FORMATS.items()}
    for entry in root.iterfind("{*}numFmts/{*}numFmt"):
        codes[entry.get("numFmtId", "")] = entry.get("formatCode", "")
    return [codes.get(style.get("numFmtId", ""), "") for style in root.iterfind("{*}cellXfs/{*}xf")]


def _dates_and_durations(formats: list[str]) -> tuple[set[int], set[int]]:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    # `0.00 USD` has the letters of a date, but no date has a place for a digit.
    dates = {
        index
        for index, code in enumerate(formats)
        if is_date_format(code) and not re.search("[0#?]", _NO_DIGIT.sub("", code.split(";")[0]))
    }
    return dates, {index for index in dates if is_timedelta_format(formats[index])}
