"""CSV and its kin. Arrow reads each block of tidy lines, and Python's `csv` reads the others."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from halfwidth._files import comments, lines, totals
from halfwidth._files.labels import as_labels
from halfwidth._files.layout import BLANK_ROWS, REPEATED_HEADERS, TableLayout, find_layout
from halfwidth._files.lines import Block
from halfwidth._files.numerals import NumberColumn, has_decimal_comma
from halfwidth._files.records import (
    SPACES,
    Record,
    records,
    require_sound_quotes,
    unclosed_quote,
)
from halfwidth._files.source import FileChunk, InputError, Notes, Request, Source, numbered


class _Cells(NamedTuple):
    """The text of the columns asked for, by position, and the line of each row."""

    columns: dict[int, pa.Array]
    lines: np.ndarray


def read(pieces: Iterator[bytes], request: Request, notes: Notes) -> Source:
    blocks = lines.blocks(pieces, request)
    head = next(blocks, Block.of(b"", 1))
    layout = find_layout(head, request, notes)
    numbers, labels = layout.positions(request)
    if not numbers and not labels:
        raise InputError("it has none of the columns asked for")
    names = [layout.name(position) for position in range(len(layout.names))]
    point_is_usual = _point_is_usual(head.part(layout.body, layout.body + 30), layout.delimiter)
    converters = {
        position: NumberColumn(names[position], request.decimal, point_is_usual, notes)
        for position in numbers
    }
    splitter = _Splitter(layout, sorted({*numbers, *labels}), notes)

    def as_chunk(cells: _Cells) -> FileChunk:
        def place(index: int) -> str:
            return f"line {cells.lines[index]}"

        return FileChunk(
            [converters[position].convert(cells.columns[position], place) for position in numbers],
            [as_labels(cells.columns[position]) for position in labels],
            cells.lines,
            "line",
        )

    def chunks() -> Iterator[FileChunk]:
        yield from map(as_chunk, splitter.split(itertools.chain([head.part(layout.body)], blocks)))
        splitter.finish(request.last_line)

    return Source([names[i] for i in numbers], [names[i] for i in labels], chunks())


def _point_is_usual(first_rows: Block, delimiter: str) -> bool:
    """Beside semicolons, or decimal commas in any column, 1.234 may be over a thousand."""
    rows = (record for record in records(first_rows.lines(), delimiter) if not record.is_remark)
    cells = (cell for row in rows for cell in row.cells)
    return delimiter != ";" and not any(map(has_decimal_comma, cells))


class _Splitter:
    """Cuts blocks into cells, and accounts for every line that is not a row."""

    def __init__(self, layout: TableLayout, positions: list[int], notes: Notes) -> None:
        self._layout = layout
        self._positions = positions
        self._notes = notes
        self._unfinished = Block.of(b"", 1)  # A record whose quote runs into the next block.
        self._last_blocks: collections.deque[tuple[Block, np.ndarray]] = collections.deque(maxlen=2)
        self._totals = totals.TotalLabels()
        self._marked: list[tuple[int, int]] = []  # Rows that start with #: a first line, a count.
        self._has_unmarked = False

    def split(self, blocks: Iterator[Block]) -> Iterator[_Cells]:
        for block in filter(len, blocks):
            if len(self._unfinished):
                block = Block.of(self._unfinished.data + block.data, self._unfinished.first_line)
                self._unfinished = block.part(len(block))
            cells = self._tidy(block) or self._untidy(block)
            if len(cells.lines):
                self._last_blocks.append((block, cells.lines))
                self._look_for_marks(block, cells.lines)
                self._look_for_totals(block, cells.lines)
                yield cells
        if len(self._unfinished):
            raise unclosed_quote(self._unfinished.first_line)

    def finish(self, last_line: int | None) -> None:
        """Tell of the rows that may be no data."""
        totals.check_last_rows(self._last_rows(), "line", last_line, self._notes)
        self._totals.report("line", last_line, self._notes)
        for line, count in self._marked if self._has_unmarked else ():
            self._notes.tally("rows that start with '#', counted as data", line, count)

    def _last_rows(self) -> list[totals.Row]:
        rows: list[totals.Row] = []
        for block, numbers in self._last_blocks:
            for line in numbers[-totals.ROWS_JUDGED :].tolist():
                index = line - block.first_line
                label = next(filter(None, self._record_at(block, index).cells), "")
                has_gap = index > 0 and not (rows and rows[-1].line == line - 1)
                follows_blank = has_gap and not any(self._record_at(block, index - 1).cells)
                rows.append(totals.Row(line, label, follows_blank))
        return rows[-totals.ROWS_JUDGED :]

    def _look_for_marks(self, block: Block, rows: np.ndarray) -> None:
        """Among others, a row that starts with # may have been commented out."""
        marked = rows[:0]
        if b"#" in block.data:
            data = np.frombuffer(block.data, np.uint8)
            starts = block.offsets[rows - block.first_line]
            first, third = data[starts], data.take(starts + 2, mode="clip")
            marked = rows[(first == ord("#")) & (third != ord("/"))]  # Not #N/A.
        self._has_unmarked |= len(marked) < len(rows)
        if len(marked):
            self._marked.append((int(marked[0]), len(marked)))

    def _look_for_totals(self, block: Block, rows: np.ndarray) -> None:
        if not self._totals.room or not (b"otal" in block.data or b"OTAL" in block.data):
            return
        found = itertools.islice(re.finditer(b"otal|OTAL", block.data), self._totals.room)
        indices = np.searchsorted(block.offsets, [match.start() for match in found], "right") - 1
        for line in np.intersect1d(block.first_line + indices, rows).tolist():
            self._totals.add(line, self._record_at(block, line - block.first_line).cells)

    def _record_at(self, block: Block, index: int) -> Record:
        return next(records(block.part(index, index + 1).lines(), self._layout.delimiter))

    def _tidy(self, block: Block) -> _Cells | None:
        """The cells of a block in which each line is one full row, else None."""
        delimiter, names = self._layout.delimiter, numbered(len(self._layout.names))
        if self._needs_care(block):
            return None
        wanted = [names[position] for position in self._positions]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.data),
                arrow_csv.ReadOptions(
                    column_names=names, block_size=len(block.data) + 1, use_threads=False
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != len(block):
            return None
        columns = [column.combine_chunks() for column in table.columns]
        if self._repeats_header(columns[0]):
            return None
        line_numbers = block.first_line + np.arange(len(block))
        blank = self._blank_rows(block, columns[0])
        if len(blank):
            self._notes.tally(BLANK_ROWS, line_numbers[blank[0]], len(blank))
            kept = np.delete(np.arange(len(block)), blank)
            columns, line_numbers = [column.take(kept) for column in columns], line_numbers[kept]
        return _Cells(dict(zip(self._positions, columns, strict=True)), line_numbers)

    def _needs_care(self, block: Block) -> bool:
        """Whether Arrow would read the block wrongly and not complain."""
        data, delimiter = block.data, self._layout.delimiter
        if comments.may_be_among(data, delimiter):
            return True
        if delimiter == SPACES:
            return data.startswith(b" ") or any(x in data for x in (b"  ", b"\n ", b"\t", b'"'))
        if b'"' not in data:
            return False
        spaced_quote = b' "' in data and re.search(
            f'(?m)(^|[{re.escape(delimiter)}]) +"'.encode(), data
        )
        return bool(spaced_quote) or self._record_at(block, len(block) - 1).is_open

    def _repeats_header(self, first_column: pa.Array) -> bool:
        name = self._layout.names[self._positions[0]]
        return self._layout.header is not None and pc.any(pc.equal(first_column, name)).as_py()

    def _blank_rows(self, block: Block, first_column: pa.Array) -> np.ndarray:
        empty = pc.equal(pc.utf8_trim_whitespace(first_column), "")
        suspects = np.flatnonzero(empty.to_numpy(zero_copy_only=False))
        text = pa.LargeStringArray.from_buffers(
            len(block), pa.py_buffer(block.offsets), pa.py_buffer(block.data)
        )
        blank = pc.match_substring_regex(text.take(suspects), f"^{self._blank_pattern}$")
        return suspects[blank.to_numpy(zero_copy_only=False)]

    @property
    def _blank_pattern(self) -> str:
        # In a lone column, `""` is how writers tell a missing cell from a blank row.
        quote = '"' if len(self._layout.names) > 1 else ""
        return f"[\\s\u00a0{quote}\\x{ord(self._layout.delimiter):02x}]*"

    def _untidy(self, block: Block) -> _Cells:
        text, rows, line_numbers = block.lines(), [], []
        for record in records(text, self._layout.delimiter):
            line = block.first_line + record.start
            if record.stop > record.start + 1:
                source = text[record.start : record.stop]
                if len("".join(source).encode()) > lines.MOST_LINE_BYTES:
                    raise unclosed_quote(line)
                if record.is_open:
                    self._unfinished = block.part(record.start)
                    break
                require_sound_quotes(source, self._layout.delimiter, line)
                self._notes.tally("rows with a quoted cell of several lines", line)
            if self._is_row(record, text[record.start], line):
                cells = record.cells
                rows.append([cells[i] if i < len(cells) else "" for i in self._positions])
                line_numbers.append(line)
        columns = {
            position: pa.array([row[index] for row in rows], pa.string())
            for index, position in enumerate(self._positions)
        }
        return _Cells(columns, np.array(line_numbers, np.int64))

    def _is_row(self, record: Record, text: str, line: int) -> bool:
        names, header = self._layout.names, self._layout.header
        if not any(record.cells) and re.fullmatch(self._blank_pattern, text):
            self._notes.tally(BLANK_ROWS, line)
            return False
        if header is not None and record.cells == header.cells:
            self._notes.tally(REPEATED_HEADERS, line)
            return False
        is_quoted = text.lstrip().startswith('"')
        if not is_quoted and comments.is_comment(record, self._layout.delimiter, len(names)):
            self._notes.tally(comments.SKIPPED, line)
            return False
        if text.strip() == "```":  # As a table copied from a README ends.
            self._notes.tally("code fences skipped", line)
            return False
        if len(record.cells) == len(names):
            return True
        # Spaces leave no trace of an empty cell, so a short row's cells have no known column.
        if record.width > len(names) or self._layout.delimiter == SPACES:
            raise InputError(
                f"line {line} has {record.width:,} cell(s) where the table has {len(names):,}; "
                "quote any cell that holds the delimiter, or pass --delimiter, --header-line or "
                "--last-line"
            )
        if len(record.cells) > len(names):
            self._notes.tally("long rows, whose extra cells are empty", line)
        elif any(names[len(record.cells) :]):
            self._notes.tally("short rows, whose last cells were taken as empty", line)
        return True
