"""Folders in which a log, and not the list of files, says which rows the table has."""

import functools
import glob
import json
import os
import urllib.parse
from pathlib import Path, PurePosixPath

from halfwidth._files.opening import is_parquet
from halfwidth._files.source import InputError, Notes, listing

# Their folders also keep the files of rows that were since changed or deleted.
_VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_STREAM_LOG = "_spark_metadata"


def current_files(files: list[str], notes: Notes) -> list[str]:
    """Refuse the files of a versioned table, and leave out those that a stream never committed."""
    versioned, committed = functools.cache(_kind_of_table), functools.cache(_committed)
    kept, dropped = list[str](), list[str]()
    for file in files:
        path = Path(os.path.realpath(file))
        for folder in path.parents:
            if (kind := versioned(folder)) and is_parquet(file):
                raise _versioned(folder, kind)
        logs = (names for names in map(committed, path.parents) if names is not None)
        (kept if path.name in next(logs, [path.name]) else dropped).append(file)
    if dropped and not kept:
        raise InputError(f"the log of this Spark stream, {_STREAM_LOG}, lists none of its files")
    if dropped:
        notes.add(f"files that a Spark stream did not commit were skipped: {listing(dropped)}")
    return kept


def refuse_if_versioned(path: str) -> None:
    real = Path(os.path.realpath(path))
    for folder in (real, *real.parents):
        if kind := _kind_of_table(folder):
            raise _versioned(folder, kind)


def note_if_versioned(file: str, notes: Notes) -> None:
    """One file that is named alone is read as it is."""
    if file != "-" and os.path.isfile(file) and is_parquet(file):
        for folder in Path(os.path.realpath(file)).parents:
            if kind := _kind_of_table(folder):
                notes.add(f"this is one file of a table of {kind}, and may hold deleted rows")


def _versioned(folder: Path, kind: str) -> InputError:
    return InputError(
        f"{folder} is a table of {kind}, whose files may hold deleted rows; export its current "
        "version as Parquet"
    )


def _kind_of_table(folder: Path) -> str | None:
    return next(
        (kind for sign, kind in _VERSIONED.items() if glob.glob(sign, root_dir=folder)), None
    )


def _committed(folder: Path) -> set[str] | None:
    """The names of the files in a Spark stream's log, if the folder has one.

    A task that fails leaves its file behind, and the same rows are then written to another.
    """
    if not os.path.isdir(folder / _STREAM_LOG):
        return None
    names = set()
    for log in (folder / _STREAM_LOG).glob("[0-9]*"):
        try:
            _version, *lines = log.read_text(encoding="utf-8").splitlines()
            for entry in map(json.loads, filter(None, lines)):
                names.add(PurePosixPath(urllib.parse.unquote(entry["path"])).name)
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(f"{log}, the log of a Spark stream, is damaged") from error
    return names
