"""Reading chosen columns of a file, a chunk of rows at a time."""

import contextlib
from collections.abc import Iterator

from halfwidth._files import binary, delimited, opening
from halfwidth._files.source import Notes, Request, Source


@contextlib.contextmanager
def open_table(path: str, request: Request, notes: Notes) -> Iterator[Source]:
    """Open a file, or standard input for "-". Its first bytes tell the format, not its name."""
    with opening.opened(path) as file:
        if file.format == "text":
            yield delimited.read(file.stream, request, notes)
            return
        request.refuse_text_options(file.format)
        with file.on_disk() as location:
            reader = binary.read_parquet if file.format == "Parquet" else binary.read_npy
            with reader(location, request, notes) as source:
                yield source
