"""`halfwidth mean --stop`: reading draws as they arrive, until they are enough."""

import contextlib
import dataclasses
import io
import itertools
import os
import sys
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

import halfwidth as hw
from halfwidth._cli.options import SharedOptions
from halfwidth._cli.report import tell
from halfwidth._cli.rows import GroupedRows, as_matrix, open_rows
from halfwidth._files import delimited, json_records, lines
from halfwidth._files.json_text import is_json
from halfwidth._files.layout import LINES_JUDGED
from halfwidth._files.source import FileChunk, InputError, Notes, Request, Source


def read_until_done(options: SharedOptions, monitor: hw.Monitor) -> tuple[hw.Monitor, GroupedRows]:
    """The monitor sees the rows up to each of its looks, so their timing changes no result."""

    def up_to_each_look(source: Source) -> Iterator[FileChunk]:
        for chunk in source.chunks:
            while len(chunk.places):
                size = monitor._looks.after(monitor.n) - monitor.n
                part, chunk = _part(chunk, slice(size)), _part(chunk, slice(size, None))
                expected = monitor.n + len(part.places)
                yield part
                # A missing cell is reported at the end of the rows, which may never come.
                if monitor.done or (monitor.n < expected and not options.omit_missing):
                    return

    def adapt(source: Source, _: Notes) -> Source:
        return dataclasses.replace(source, chunks=up_to_each_look(source))

    request = options.request(options.columns, ())
    with contextlib.ExitStack() as stack:
        if (pipe := _text_pipe(options.files, stack)) is None:
            rows = stack.enter_context(open_rows(options, request, 0, adapt))
        else:
            notes = stack.enter_context(_noting(options.files[0]))
            # The layout is judged from the first lines, but no answer may wait for them.
            arrivals = _Arrivals(pipe, min(LINES_JUDGED, monitor._looks.first))
            source = adapt(_source(arrivals, request, notes), notes)
            rows = GroupedRows(source, 0, options.omit_missing, notes)
        for _, batch in rows:
            monitor = monitor.update(as_matrix(batch, len(rows.names)))
    return monitor, rows


def _part(chunk: FileChunk, rows: slice) -> FileChunk:
    numbers = [column[rows] for column in chunk.numbers]
    return dataclasses.replace(chunk, numbers=numbers, places=chunk.places[rows])


def _text_pipe(files: tuple[str, ...], stack: contextlib.ExitStack) -> io.BufferedReader | None:
    """None for what the usual readers take: files on disk, and compressed or binary input."""
    if len(files) > 1 or (
        files[0] != "-" and (os.path.isfile(files[0]) or os.path.isdir(files[0]))
    ):
        return None
    if files[0] != "-":
        return stack.enter_context(open(files[0], "rb"))
    if sys.stdin is None or sys.stdin.isatty():
        return None
    stream = cast(io.BufferedReader, sys.stdin.buffer)
    return None if not hasattr(stream, "peek") or b"\0" in stream.peek() else stream


class _Arrivals:
    """A stream whose `read` gives the whole lines that have come, and waits for no more."""

    def __init__(self, stream: io.BufferedReader, first_lines: int) -> None:
        self._stream, self._wanted = stream, first_lines

    def read(self, size: int) -> bytes:
        data = b""
        while data.count(b"\n") < self._wanted and len(data) < size:
            if not (more := self._stream.read1(size)):
                break
            data += more
        self._wanted = 1
        return data


@contextlib.contextmanager
def _noting(path: str) -> Iterator[Notes]:
    notes = Notes()
    try:
        yield notes
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from error
    for note in notes:
        tell("note", note)


def _source(pipe: Any, request: Request, notes: Notes) -> Source:
    rest = lines.as_utf8(pipe, request, notes)
    head = next(rest)
    pieces = itertools.chain([head], rest)
    if request.delimiter is not None or not is_json(head):
        request.allow_only("a text file", "delimiter", "encoding", "header_line", "last_line")
        return delimited.read(pieces, request, notes)
    request.allow_only("JSON", "encoding", "last_line")
    # The reader of JSON gathers many records at a time, so it is given one block after another.
    blocks = lines.blocks(pieces, request)
    first = _records(next(blocks), request, notes)
    same = dataclasses.replace(request, numbers=tuple(first.number_names))
    later = (chunk for block in blocks for chunk in _records(block, same, notes).chunks)
    return dataclasses.replace(first, chunks=itertools.chain(first.chunks, later))


def _records(block: lines.Block, request: Request, notes: Notes) -> Source:
    if not block.data.strip():
        return Source([], [], iter(()))
    skipped = block.first_line - 1
    try:
        with json_records.read(iter([block.data]), request, notes) as source:
            chunks = [
                dataclasses.replace(c, places=np.add(c.places, skipped)) for c in source.chunks
            ]
    except InputError as error:
        if block.first_line == 1:
            raise
        raise InputError(f"counting line {block.first_line} as line 1, {error}") from error
    return dataclasses.replace(source, chunks=iter(chunks))
