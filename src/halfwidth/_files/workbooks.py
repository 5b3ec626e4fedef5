"""An .xlsx file's sheets as rows of cells, by openpyxl."""

import collections
import contextlib
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from halfwidth._files import workbook_parts
from halfwidth._files.opening import require_modest_packing
from halfwidth._files.source import InputError

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell as Cell
    from openpyxl.reader.excel import ExcelReader

MOST_UNPACKED_BYTES = 2**30
MOST_BYTES_BESIDE_SHEETS = 2**28  # Shared text and styles are held in memory.
MOST_ROWS = 2**20  # Excel's own limit.

# openpyxl checks little, so a damaged part surfaces as any of these.
_BAD_BYTES = (
    *(zipfile.BadZipFile, zlib.error, AttributeError, EOFError, LookupError, OSError),
    *(OverflowError, RuntimeError, SyntaxError, TypeError, ValueError),
)
_OTHER_ZIPS = {"xl/workbook.bin": "an .xlsb workbook", "content.xml": "an OpenDocument file"}
# What openpyxl's streaming reader does not tell.
_FORMULA = re.compile(rb"[<:]f[ />]")
_HIDDEN_ROW = re.compile(rb"""row [^<>]*hidden=["'](?:1|true)""")
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']""")
# A formula of text with no value after it. openpyxl reads that as it reads empty text.
_NO_TEXT_STORED = re.compile(
    rb"""<(?:\w+:)?c (?=[^<>]*\bt=["']str["'])[^<>]*\br=["']([A-Z]{1,3})(\d{1,7})["'][^<>]*>"""
    rb"""\s*<(?:\w+:)?f\b[^<>]*>[^<]*(?:</(?:\w+:)?f>\s*)?</(?:\w+:)?c>"""
)
_TO_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Markup(NamedTuple):
    """The dicts go by row.

    `merges` holds the cells that start there and span rows, as (position, last row).
    `uncalculated` holds the positions of formulas of text with no stored value, and `total_rows`
    those of each Excel table whose total row it is.
    """

    has_formulas: bool
    has_hidden_rows: bool
    merges: dict[int, set[tuple[int, int]]]
    uncalculated: dict[int, set[int]]
    total_rows: dict[int, list[range]]


@contextlib.contextmanager
def open_workbook(path: str) -> Iterator["Workbook"]:
    with open(path, "rb") as file, warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        _check_parts(file)
        yield Workbook(file)


class Workbook:
    """`awaits_calculation` marks a writer that cannot calculate, and may store 0 for a formula."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._values = _load(file, formulas=False)
        self._formulas: ExcelReader | None = None
        sheets = self._values.wb.worksheets
        if not sheets:
            raise InputError("no sheet of cells was found; save it as an ordinary .xlsx workbook")
        self.sheets: list[str] = [sheet.title for sheet in sheets]
        self.visible = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
        with _damage_reported():
            parser, archive = self._values.parser, self._values.archive
            self._parts = {sheet.name: link.target for sheet, link in parser.find_sheets()}
            settings = archive.read(parser.workbook_part_name)
        self.awaits_calculation = _TO_RECALCULATE.search(settings) is not None

    def rows(self, sheet: str, width: int | None = None) -> Iterator[list[object]]:
        """Each row's values, of which there may be fewer than `width`. #DIV/0! is a `CellError`."""
        for row in _rows(self._values, sheet, width):
            yield [CellError(cell.value) if cell.data_type == "e" else _value(cell) for cell in row]

    def formulas(self, sheet: str, width: int) -> Iterator[list[str | None]]:
        """The formula of each cell that has one. openpyxl gives either these or the values."""
        self._formulas = self._formulas or _load(self._file, formulas=True)
        for row in _rows(self._formulas, sheet, width):
            yield [
                str(getattr(cell.value, "text", cell.value)) if cell.data_type == "f" else None
                for cell in row
            ]

    def markup(self, sheet: str) -> Markup:
        from openpyxl.utils import column_index_from_string

        has_formulas = has_hidden_rows = False
        merges, uncalculated = collections.defaultdict(set), collections.defaultdict(set)
        with _damage_reported(), self._values.archive.open(self._parts[sheet]) as part:
            text = b""
            while piece := part.read(2**22):
                text = text[-10_000:] + piece  # With any formula that the last piece cut.
                has_formulas = has_formulas or bool(_FORMULA.search(text))
                has_hidden_rows = has_hidden_rows or bool(_HIDDEN_ROW.search(text))
                for column, first, last in _MERGE.findall(text):
                    position = column_index_from_string(column.decode()) - 1
                    merges[int(first)].add((position, int(last)))
                for column, row in _NO_TEXT_STORED.findall(text) if has_formulas else ():
                    uncalculated[int(row)].add(column_index_from_string(column.decode()) - 1)
            total_rows = workbook_parts.total_rows(self._values.archive, self._parts[sheet])
        return Markup(has_formulas, has_hidden_rows, dict(merges), dict(uncalculated), total_rows)


class CellError(str):
    pass


def _value(cell: "Cell") -> object:
    """A formula whose result is empty text has a result all the same."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _rows(reader: "ExcelReader", name: str, width: int | None) -> Iterator[Sequence["Cell"]]:
    with _damage_reported():
        sheet = reader.wb[name]
        sheet.reset_dimensions()  # Some writers state them wrongly, which would cut the table.
        rows = sheet.iter_rows()
        yield from (row[:width] for row in itertools.islice(rows, MOST_ROWS))
        has_more = next(rows, None) is not None
    if has_more:
        raise InputError(f"there are more rows than the limit of {MOST_ROWS:,}")


def _load(file: BinaryIO, formulas: bool) -> "ExcelReader":
    try:
        from openpyxl.reader.excel import ExcelReader
    except ImportError as error:
        raise InputError("a workbook needs openpyxl; install halfwidth's `cli` extra") from error
    with _damage_reported():
        reader = ExcelReader(file, read_only=True, data_only=not formulas, keep_links=False)
        workbook_parts.read_for_values(reader)
    return reader


def _check_parts(file: BinaryIO) -> None:
    """Before anything is unpacked. zipfile gives no more of a part than its stated size."""
    with _damage_reported(), zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
    names = {part.filename for part in parts}
    other = next((kind for name, kind in _OTHER_ZIPS.items() if name in names), None)
    if other or "[Content_Types].xml" not in names:
        kind = other or "a zip archive or an .npz file, not an Excel workbook"
        raise InputError(f"this is {kind}; save the table as CSV, Parquet, .xlsx or .npy")
    text = [part for part in parts if part.filename.endswith((".xml", ".rels"))]
    beside = [part for part in text if "worksheets/" not in part.filename]
    for what, some, most in (
        ("the workbook", parts, MOST_UNPACKED_BYTES),
        ("its shared text and styles", beside, MOST_BYTES_BESIDE_SHEETS),
    ):
        if (size := sum(part.file_size for part in some)) > most:
            raise InputError(
                f"{what} would unpack to {size:,} bytes, beyond the limit of {most:,}; save the "
                "table as CSV or Parquet"
            )
    for part in parts:
        require_modest_packing(part.compress_size, part.file_size)


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except _BAD_BYTES as error:
        cause = error.__cause__ or error  # openpyxl wraps some in advice of several lines.
        raise InputError(f"this Excel workbook is damaged or cut short ({cause})") from error
