"""Replacing a file whole or not at all, by way of a scratch file beside it."""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# Windows refuses a rename while a reader, or a virus scanner, has either file open.
_PAUSES_BETWEEN_RENAMES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)
_SECONDS_UNTIL_ABANDONED = 24 * 3600  # Where no lock can tell a live writer from a dead one.
_FOLDER_CANNOT_SYNC = (errno.EACCES, errno.EPERM, errno.EINVAL, errno.EBADF, errno.ENOTSUP)


@contextlib.contextmanager
def replacement(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` if the block ends without an error."""
    target = Path(os.path.realpath(path))
    try:
        with _scratch_file(target) as (scratch, file):
            with contextlib.suppress(OSError):  # A private file stays private.
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # Elsewhere it stays open, and so locked, until renamed.
                file.close()
            _rename(scratch, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def write_whole(path: str, content: bytes) -> None:
    """A pipe or a device, such as `/dev/stdout`, is written to and never replaced."""
    is_special = os.path.exists(path) and not os.path.isfile(path)
    with open(path, "wb") if is_special else replacement(path) as file:
        file.write(content)


def remove_unfinished(path: str | os.PathLike[str]) -> None:
    """Delete what writers of `path` left beside it when they were killed."""
    target = Path(os.path.realpath(path))
    for scratch in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            with open(scratch, "r+b") as file:
                if _lock(file):  # Raises while its writer lives.
                    scratch.unlink()
                    continue
            if time.time() - scratch.stat().st_mtime > _SECONDS_UNTIL_ABANDONED:
                scratch.unlink()


@contextlib.contextmanager
def _scratch_file(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    while True:
        scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
        file = open(scratch, "xb")  # noqa: SIM115  Closed before it is deleted, for Windows.
        try:
            with file:
                try:
                    _lock(file)
                except BlockingIOError:
                    continue
                # Until it was locked, `remove_unfinished` could take it for a dead writer's.
                if scratch.exists():
                    yield scratch, file
                    return
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()


def _lock(file: BinaryIO) -> bool:
    """Lock until closed, or until the process dies. False where the system has no such lock."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def _rename(scratch: Path, target: Path) -> None:
    for pause in _PAUSES_BETWEEN_RENAMES:
        try:
            return os.replace(scratch, target)
        except PermissionError:  # On any system, since a mounted Windows share refuses too.
            time.sleep(pause)
    return os.replace(scratch, target)


def _sync_folder(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is on the disk."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _FOLDER_CANNOT_SYNC:
            raise
