"""The files that paths stand for, and the columns that their folders' names give."""

import os
import re
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from halfwidth._files import table_logs
from halfwidth._files.opening import is_parquet
from halfwidth._files.source import InputError, Notes, listing

MOST_FILES = 100_000
MOST_FOLDER_LEVELS = 32

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_PARQUET_NAME = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
# What Spark, Dask, table formats, Excel and macOS keep beside the data, and a glob brings along.
_WRITERS_OWN = re.compile(
    r"_SUCCESS|_(common_|spark_)?metadata|_(started|committed)_\w+|_temporary|_delta_log|\.hoodie"
    r"|\.spark-staging.*|\.DS_Store|\..*\.crc|\._.*|~\$.*|\.~lock\..*"
)


def files_of(paths: Sequence[str], notes: Notes) -> list[str]:
    """Each file as it is given, and the Parquet files within each folder."""
    files: dict[str, str] = {}
    for path in _without_writers_own(paths, notes):
        for file in _parquet_within(path, notes) if os.path.isdir(path) else [path]:
            if (real := os.path.realpath(file)) in files:
                raise InputError(f"{file} is {files[real]} again, and its rows would count twice")
            files[real] = file
    if not files:
        raise InputError("no file of data is named")
    return table_logs.current_files(list(files.values()), notes)


def partitions(path: str) -> dict[str, str | None]:
    """The columns that folders named `column=value` give a file, as Hive and Spark write them."""
    pairs = (folder.partition("=") for folder in PurePath(path).parts[:-1])
    return {
        urllib.parse.unquote(name): None if text == _NULL_PARTITION else urllib.parse.unquote(text)
        for name, equals, text in pairs
        if name and equals
    }


def _without_writers_own(paths: Sequence[str], notes: Notes) -> list[str]:
    """A name counts only below the folder that all the paths share, which the user chose."""
    parts = [PurePath(os.path.abspath(path)).parts for path in paths]
    levels = (i for i, names in enumerate(zip(*parts, strict=False)) if len(set(names)) > 1)
    shared = next(levels, min(map(len, parts)))
    is_own = [any(map(_WRITERS_OWN.fullmatch, names[shared:])) for names in parts]
    if skipped := [path for path, own in zip(paths, is_own, strict=True) if own]:
        notes.add(f"files that a writer keeps for itself were skipped: {listing(skipped)}")
    return [path for path, own in zip(paths, is_own, strict=True) if not own]


def _parquet_within(folder: str, notes: Notes) -> list[str]:
    table_logs.refuse_if_versioned(folder)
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
