"""A path or standard input as a stream of uncompressed bytes, with its format."""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from halfwidth._files.source import InputError

_MAGIC_BYTES = 10
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FORMATS = {rb"PAR1[\x00-\x08\x15-\x1f]": "Parquet", rb"\x93NUMPY": "NumPy"}
_UNREAD_FORMATS = {
    rb"PK\x03\x04": "a zip archive, an Excel workbook or an .npz file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"ARROW1\x00": "an Arrow file",
}


@dataclasses.dataclass(frozen=True)
class OpenFile:
    """`path` is None unless the bytes of `stream` lie there as they are."""

    stream: BinaryIO
    format: str
    path: str | None

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[str]:
        """A path for a reader that seeks. A pipe is copied to a temporary file."""
        if self.path is not None:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="halfwidth-") as folder:
            path = os.path.join(folder, "input")
            with open(path, "wb") as copy:
                shutil.copyfileobj(self.stream, copy)
            yield path


@contextlib.contextmanager
def opened(path: str) -> Iterator[OpenFile]:
    with contextlib.ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        magic, stream = _peek(file)
        decompress = _match(_DECOMPRESSORS, magic)
        if decompress is not None:
            magic, stream = _peek(stack.enter_context(decompress(stream)))
        if unread := _match(_UNREAD_FORMATS, magic):
            raise InputError(f"this is {unread}; save the table as CSV, Parquet or .npy")
        in_place = decompress is None and path != "-" and os.path.isfile(path)
        yield OpenFile(stream, _match(_FORMATS, magic) or "text", path if in_place else None)


def _match(table: dict[bytes, Any], magic: bytes) -> Any:
    return next((entry for pattern, entry in table.items() if re.match(pattern, magic)), None)


def _peek(file: Any) -> tuple[bytes, BinaryIO]:
    """The first bytes, and a stream that starts again with them: a pipe cannot seek."""
    magic = _read(file, _MAGIC_BYTES)
    return magic, io.BufferedReader(_Rewound(magic, file))


def _read(file: Any, size: int) -> bytes:
    try:
        return file.read(size)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"the compressed data are damaged or cut short ({error})") from error


class _Rewound(io.RawIOBase):
    def __init__(self, start: bytes, rest: Any) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start.read(len(buffer)) or _read(self._rest, len(buffer))
        buffer[: len(data)] = data
        return len(data)
