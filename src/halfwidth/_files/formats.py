"""One file, by the reader that its first bytes call for."""

import contextlib
import itertools
from collections.abc import Iterator

from halfwidth._files import binary, delimited, json_records, lines, opening, sheets
from halfwidth._files.json_text import InvalidJSON, is_json
from halfwidth._files.source import Notes, Request, Source

# The reader of each format that needs a file on disk, its name in messages, and its options.
_ON_DISK = {
    "Parquet": (binary.read_parquet, "a Parquet file", ()),
    "NumPy": (binary.read_npy, "a NumPy file", ()),
    "Excel": (sheets.read, "a workbook", ("header_line", "last_line", "sheet")),
}


@contextlib.contextmanager
def open_file(path: str, request: Request, notes: Notes) -> Iterator[Source]:
    with opening.opened(path) as file:
        if file.format in _ON_DISK:
            reader, name, options = _ON_DISK[file.format]
            request.allow_only(name, *options)
            with file.on_disk() as location, reader(location, request, notes) as source:
                yield source
            return
        rest = lines.as_utf8(file.stream, request, notes)
        head = next(rest)
        pieces = itertools.chain([head], rest)
        if request.delimiter is None and is_json(head):
            request.allow_only("JSON", "encoding", "last_line")
            try:
                with json_records.read(pieces, request, notes) as source:
                    yield source
            except InvalidJSON as error:  # In some code pages, half of a letter is a backslash.
                if notes.guessed_encoding is not None:
                    error.args = (f"{error}; the text is not UTF-8, so pass its --encoding",)
                raise
        else:
            request.allow_only("a text file", "delimiter", "encoding", "header_line", "last_line")
            yield delimited.read(pieces, request, notes)
