"""A path or standard input as a stream of uncompressed bytes, with its format."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, BinaryIO, Protocol, TypeVar

from halfwidth._files.source import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

MOST_PACKING = 500  # Real tables shrink by a factor of 3 to 50.
BYTES_AT_ANY_PACKING = 2**26

_Entry = TypeVar("_Entry")
_Decompressor = bz2.BZ2Decompressor | lzma.LZMADecompressor


class _Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class _Streams(io.RawIOBase):
    """Compressed streams, end to end.

    `bz2.open` and `lzma.open` stop in silence at the first that does not start as it should.
    """

    def __init__(self, start: Callable[[], _Decompressor], packed: _Readable) -> None:
        self._start, self._packed = start, packed
        self._stream = start()

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view, data = memoryview(buffer), b""
        while not data:
            piece = b""
            if self._stream.eof:
                piece = self._stream.unused_data
                while not (piece := piece.lstrip(b"\0")):  # Padding.
                    if not (piece := self._packed.read(2**16)):
                        return 0
                self._stream = self._start()
            elif self._stream.needs_input and not (piece := self._packed.read(2**16)):
                raise EOFError("the last stream has no end")
            try:
                data = self._stream.decompress(piece, len(view))
            except OSError as error:  # bz2 has no error of its own.
                raise EOFError(error) from error
        view[: len(data)] = data
        return len(data)

    def readable(self) -> bool:
        return True


def _unpacking(start: Callable[[], _Decompressor], packed: _Readable) -> io.BufferedIOBase:
    return io.BufferedReader(_Streams(start, packed))


_MAGIC_BYTES = 10
_DECOMPRESSORS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": functools.partial(_unpacking, bz2.BZ2Decompressor),
    rb"\xfd7zXZ\x00": functools.partial(_unpacking, lzma.LZMADecompressor),
}
_FORMATS = {
    rb"PAR1[\x00-\x08\x15-\x1f]": "Parquet",
    rb"\x93NUMPY": "NumPy",
    rb"PK\x03\x04": "Excel",
}
_UNREAD_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or an Excel workbook with a password",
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
            packed = _Counted(stream)
            unpacked = stack.enter_context(decompress(packed))
            magic, stream = _peek(_Limited(unpacked, packed))
        if unread := _match(_UNREAD_FORMATS, magic):
            raise InputError(f"this is {unread}; save the table as CSV, Parquet, .xlsx or .npy")
        in_place = decompress is None and path != "-" and os.path.isfile(path)
        yield OpenFile(stream, _match(_FORMATS, magic) or "text", path if in_place else None)


def is_parquet(path: str) -> bool:
    with open(path, "rb") as file:
        return _match(_FORMATS, file.read(_MAGIC_BYTES)) == "Parquet"


def require_modest_packing(packed: int, unpacked: int) -> None:
    if unpacked > max(BYTES_AT_ANY_PACKING, MOST_PACKING * packed):
        raise InputError(
            f"it unpacks to more than the limit of {MOST_PACKING} times its size; if that is "
            "expected, give the table uncompressed"
        )


def _match(table: Mapping[bytes, _Entry], magic: bytes) -> _Entry | None:
    return next((entry for pattern, entry in table.items() if re.match(pattern, magic)), None)


def _peek(file: _Readable) -> tuple[bytes, BinaryIO]:
    """The first bytes, and a stream that starts again with them: a pipe cannot seek."""
    magic = _read(file, _MAGIC_BYTES)
    return magic, io.BufferedReader(_Rewound(magic, file))


def _read(file: _Readable, size: int) -> bytes:
    try:
        return file.read(size)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"the compressed data are damaged or cut short ({error})") from error


class _Rewound(io.RawIOBase):
    def __init__(self, start: bytes, rest: _Readable) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._start.read(len(view)) or _read(self._rest, len(view))
        view[: len(data)] = data
        return len(data)


class _Counted:
    """Gives little at a time, so that `count` is near to what a decompressor has used."""

    def __init__(self, file: _Readable) -> None:
        self._file = file
        self.count = 0

    def read(self, size: int) -> bytes:
        data = self._file.read(min(size, 2**12))
        self.count += len(data)
        return data


class _Limited:
    """Reads ahead while the packing is beyond its limit, to refuse before any of it is parsed."""

    def __init__(self, unpacked: _Readable, packed: _Counted) -> None:
        self._unpacked, self._packed = unpacked, packed
        self._ahead, self._count = io.BytesIO(), 0

    def read(self, size: int) -> bytes:
        if data := self._ahead.read(size):
            return data
        pieces = []
        while piece := self._unpacked.read(2**22):
            pieces.append(piece)
            self._count += len(piece)
            require_modest_packing(self._packed.count, self._count)
            if self._count <= MOST_PACKING * self._packed.count:
                break
        self._ahead = io.BytesIO(b"".join(pieces))
        return self._ahead.read(size)
