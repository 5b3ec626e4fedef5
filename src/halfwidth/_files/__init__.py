"""Reading chosen columns of files, a chunk of rows at a time."""

import contextlib
import os
from collections.abc import Iterator, Sequence

from halfwidth._files import folders, table_logs
from halfwidth._files.formats import open_file
from halfwidth._files.labels import with_labels_compared
from halfwidth._files.several import open_files
from halfwidth._files.source import Notes, Request, Source
from halfwidth._files.summary_values import with_summaries_noted


@contextlib.contextmanager
def open_table(paths: Sequence[str], request: Request, notes: Notes) -> Iterator[Source]:
    """Open files and folders, or standard input for "-". Bytes tell the format, not names."""
    if len(paths) == 1 and (paths[0] == "-" or not os.path.isdir(paths[0])):
        table_logs.note_if_versioned(paths[0], notes)
        opened = open_file(paths[0], request, notes)
    else:
        opened = open_files(folders.files_of(paths, notes), request, notes)
    with opened as source:
        yield with_summaries_noted(with_labels_compared(source, notes), notes)
