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
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_paths([path], numbers, labels, **options)


def read_paths(paths, numbers=(), labels=(), **options):
    notes, request = Notes(), Request(tuple(numbers), tuple(labels), **options)
    with open_table(list(map(str, paths)), request, notes) as source:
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
