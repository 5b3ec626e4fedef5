"""The files that paths stand for, and the columns that their folders' names give."""

import os
import re
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from halfwidth._files.opening import is_parquet
from halfwidth._files.source import InputError, Notes, listing

MOST_FILES = 100_000
MOST_FOLDER_LEVELS = 32

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
# Their folders also keep the files of rows that were since changed or deleted.
_VERSIONED_TABLES = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def files_of(paths: Sequence[str], notes: Notes) -> list[str]:
    """Each file as it is given, and the Parquet files within each folder."""
    files: dict[str, str] = {}
    for path in paths:
        if len(paths) > 1 and PurePath(path).name == "_SUCCESS":  # As `folder/*` brings.
            continue
        for file in _parquet_within(path, notes) if os.path.isdir(path) else [path]:
            if (real := os.path.realpath(file)) in files:
                raise InputError(f"{file} is {files[real]} again, and its rows would count twice")
            files[real] = file
    if not files:
        raise InputError("no file of data is named")
    return list(files.values())


def partitions(path: str) -> dict[str, str | None]:
    """The columns that folders named `column=value` give a file, as Hive and Spark write them."""
    pairs = (folder.partition("=") for folder in PurePath(path).parts[:-1])
    return {
        urllib.parse.unquote(name): None if text == _NULL_PARTITION else urllib.parse.unquote(text)
        for name, equals, text in pairs
        if name and equals
    }


def _parquet_within(folder: str, notes: Notes) -> list[str]:
    parquet: list[str] = []
    others: list[str] = []
    for count, file in enumerate(_walk(folder, ())):
        if count == MOST_FILES:
            raise InputError(f"there are more files than the limit of {MOST_FILES:,}")
        # By its name too, so that a damaged part is refused and not passed over.
        (parquet if _PARQUET_NAME.search(file) or is_parquet(file) else others).append(file)
    others = [os.path.relpath(file, folder) for file in others]
    if not parquet:
        raise InputError(
            f"the directory {folder} holds no Parquet file"
            + (f"; to read others, name them: {listing(others)}" if others else "")
        )
    if others:
        notes.add(f"files in {folder} that are not Parquet were skipped: {listing(others)}")
    return parquet


def _walk(folder: str, above: tuple[str, ...]) -> Iterator[str]:
    """In the order of the names, without what writers keep for themselves, such as `_SUCCESS`."""
    if (real := os.path.realpath(folder)) in above:
        raise InputError(f"{folder} links to a folder that holds it")
    if len(above) > MOST_FOLDER_LEVELS:
        raise InputError(f"folders are nested beyond the limit of {MOST_FOLDER_LEVELS} levels")
    with os.scandir(folder) as found:
        entries = sorted(found, key=lambda entry: _with_numbers_by_size(entry.name))
    for entry in entries:
        kind = "Iceberg" if entry.name.endswith(".metadata.json") else None
        if kind := _VERSIONED_TABLES.get(entry.name, kind):
            raise InputError(
                f"this is a table of {kind}, whose files may hold deleted rows; export its current "
                "version as Parquet"
            )
        if entry.name.startswith(".") or (entry.name.startswith("_") and "=" not in entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry.path, (*above, real))
        elif entry.is_file() or not os.path.exists(entry.path):  # A broken link is then refused.
            yield entry.path


def _with_numbers_by_size(name: str) -> tuple[list[str | int], str]:
    """So that part 10 follows part 9, and a series keeps its order."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
