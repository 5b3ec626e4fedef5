"""Several files as one table, matched by the names of their columns."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import TypeVar

import numpy as np
import pyarrow as pa

from halfwidth._files import binary, folders
from halfwidth._files.formats import open_file
from halfwidth._files.labels import as_labels
from halfwidth._files.numerals import NumberColumn
from halfwidth._files.opening import is_parquet
from halfwidth._files.source import (
    FileChunk,
    InputError,
    NoSuchColumn,
    Notes,
    Request,
    Source,
    folded,
    listing,
    quoted,
)

_Item = TypeVar("_Item")


@contextlib.contextmanager
def open_files(paths: list[str], request: Request, notes: Notes) -> Iterator[Source]:
    files = _Files(paths, notes)
    request = dataclasses.replace(request, one_of_several=True)
    with contextlib.ExitStack() as stack:
        with files.about(paths[0]):
            first = stack.enter_context(files.open(paths[0], request))
        # The first file settles what a position means, since others may order columns differently.
        numbers, labels = tuple(first.number_names), tuple(first.label_names)
        by_name = dataclasses.replace(request, numbers=numbers, labels=labels, only_as_named=True)

        def chunks() -> Generator[FileChunk, None, None]:
            with files.about(paths[0]):
                yield from first.chunks
            for path in paths[1:]:
                with files.about(path), files.open(path, by_name) as source:
                    yield from source.chunks

        joined = stack.enter_context(contextlib.closing(chunks()))
        yield dataclasses.replace(first, chunks=joined, n_rows=files.n_rows)


class _Files:
    """A file may lack a column that folders give, and a Parquet file one that another has."""

    def __init__(self, paths: list[str], notes: Notes) -> None:
        self._notes = notes
        self._in_folders = {folded(n): n for path in paths for n in folders.partitions(path)}
        self._in_parquet: dict[str, str] = {}
        self._rows: dict[str, int] = {}
        for path in paths:
            with self.about(path):
                if os.path.isfile(path) and is_parquet(path):
                    names, self._rows[path] = binary.parquet_contents(path)
                    self._in_parquet |= {folded(name): name for name in names}
        self.n_rows = sum(self._rows.values()) if len(self._rows) == len(paths) else None

    @contextlib.contextmanager
    def about(self, path: str) -> Iterator[None]:
        """Notes and errors from within name this file."""
        self._notes.file = path
        try:
            yield
        except InputError as error:
            error.file = path
            raise
        finally:
            self._notes.file = None

    @contextlib.contextmanager
    def open(self, path: str, request: Request) -> Iterator[Source]:
        known = (self._in_parquet if path in self._rows else {}) | self._in_folders
        absent: dict[str, str] = {}  # From the name asked for to its true spelling.
        with contextlib.ExitStack() as stack:
            while True:
                try:
                    own = stack.enter_context(
                        open_file(path, _without(absent, request), self._notes)
                    )
                    break
                except NoSuchColumn as error:
                    if folded(error.wanted) not in known:
                        if names := list(self._in_folders.values()):
                            error.args = (f"{error}, and the folders give {listing(names)}",)
                        raise
                    absent[error.wanted] = known[folded(error.wanted)]
            yield self._completed(own, path, request, absent)

    def _completed(
        self, own: Source, path: str, request: Request, absent: Mapping[str, str]
    ) -> Source:
        given = {folded(name): text for name, text in folders.partitions(path).items()}
        texts = {
            name: as_labels(pa.array([given.get(folded(name))], pa.string())) for name in absent
        }
        for name in absent:
            if folded(name) not in given:
                cause = f"files without the column {quoted(absent[name])}"
                self._notes.causes_of_missing.setdefault("file", cause)
        numbers = {i: name for i, name in enumerate(request.numbers) if name in absent}
        labels = {i: name for i, name in enumerate(request.labels) if name in absent}
        values = {
            name: NumberColumn(name, ".", True, self._notes).convert(
                texts[name], lambda _: "folder"
            )
            for name in numbers.values()
        }

        def complete(chunk: FileChunk) -> FileChunk:
            n = len(chunk.places)
            return dataclasses.replace(
                chunk,
                numbers=_with(chunk.numbers, numbers, lambda name: np.repeat(values[name], n)),
                labels=_with(chunk.labels, labels, lambda name: pa.repeat(texts[name][0], n)),
                file=path,
            )

        return Source(
            _with(own.number_names, numbers, absent.__getitem__),
            _with(own.label_names, labels, absent.__getitem__),
            map(complete, own.chunks),
        )


def _with(own: list[_Item], absent: Mapping[int, str], make: Callable[[str], _Item]) -> list[_Item]:
    """A file's own columns, with one made for each that is absent, at its index."""
    rest = iter(own)
    return [make(absent[i]) if i in absent else next(rest) for i in range(len(own) + len(absent))]


def _without(absent: Mapping[str, str], request: Request) -> Request:
    return dataclasses.replace(
        request,
        numbers=tuple(name for name in request.numbers if name not in absent),
        labels=tuple(name for name in request.labels if name not in absent),
        only_as_named=request.only_as_named or bool(request.numbers),
    )
