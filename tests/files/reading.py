"""A file's content, read whole into lists."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from halfwidth._files import open_table
from halfwidth._files.source import Notes, Request


class Table(NamedTuple):
    numbers: list
    labels: list
    places: list
    notes: list


def read(content, numbers=(), labels=(), **options):
    notes = Notes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_table(
            str(path), Request(tuple(numbers), tuple(labels), **options), notes
        ) as source:
            chunks = list(source.chunks)

    def joined(kind, names):
        columns = range(len(names))
        return [[x for chunk in chunks for x in getattr(chunk, kind)[i].tolist()] for i in columns]

    return Table(
        joined("numbers", source.number_names),
        joined("labels", source.label_names),
        [int(place) for chunk in chunks for place in chunk.places],
        list(notes),
    )
