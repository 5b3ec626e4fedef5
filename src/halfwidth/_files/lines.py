"""Text in any encoding, with any line ends, as blocks of whole UTF-8 lines."""

import codecs
import dataclasses
import itertools
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from halfwidth._files.source import InputError, Notes, Request, folded

MOST_LINE_BYTES = 2**20
BLOCK_BYTES = 2**22
_HEAD_BYTES = 2**16

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "mac-roman", "cp850"),
)


@dataclasses.dataclass(frozen=True)
class Block:
    """Lines that each end in a line feed. Line i is `data[offsets[i] : offsets[i + 1]]`."""

    data: bytes
    offsets: np.ndarray
    first_line: int

    @classmethod
    def of(cls, data: bytes, first_line: int) -> "Block":
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        return cls(data, np.concatenate([[0], ends]), first_line)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def part(self, start: int, stop: int | None = None) -> "Block":
        start = min(start, len(self))
        offsets = self.offsets[start : None if stop is None else stop + 1]
        data = self.data[offsets[0] : offsets[-1]]
        return Block(data, offsets - offsets[0], self.first_line + start)

    def lines(self) -> list[str]:
        return [line + "\n" for line in self.data.decode().split("\n")[:-1]]


def blocks(pieces: Iterator[bytes], request: Request) -> Iterator[Block]:
    line = 1
    for data in _whole_lines(pieces):
        block = Block.of(data, line)
        is_last = request.last_line is not None and line + len(block) > request.last_line
        if request.last_line is not None and is_last:
            block = block.part(0, request.last_line - line + 1)
        _check(block)
        yield block
        if is_last:
            return
        line += len(block)


def _check(block: Block) -> None:
    if b"\0" in block.data:
        line = block.first_line + block.data.count(b"\n", 0, block.data.index(b"\0"))
        raise InputError(
            f"line {line} holds a zero byte, so this is in no format that can be read; if it is "
            "text, pass its --encoding"
        )
    too_long = np.flatnonzero(np.diff(block.offsets) > MOST_LINE_BYTES + 1)
    if len(too_long):
        raise InputError(
            f"line {block.first_line + too_long[0]} is longer than the limit of "
            f"{MOST_LINE_BYTES:,} bytes"
        )


def _whole_lines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        data = rest + piece
        # A final carriage return may be half of a line end, so it waits for the next piece.
        settled = max(len(data.rstrip(b"\r")), len(data) - 2)
        data, waiting = _with_line_feeds(data[:settled]), data[settled:]
        end = data.rfind(b"\n") + 1
        rest = data[end:] + waiting
        if end:
            yield _without_marks(data[:end])
        if len(rest) > 2 * MOST_LINE_BYTES:
            break  # The line is refused for its length, so the rest of it need not be read.
    rest = _without_marks(_with_line_feeds(rest)).removesuffix(b"\x1a")  # DOS's end of file.
    if rest:
        yield rest.removesuffix(b"\n") + b"\n"


def _with_line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _without_marks(data: bytes) -> bytes:
    """Files joined end to end have byte-order marks in the middle too."""
    return data if data.isascii() else data.replace(codecs.BOM_UTF8, b"")


def as_utf8(stream: BinaryIO, request: Request, notes: Notes) -> Iterator[bytes]:
    """Pieces of whole characters."""
    first = stream.read(BLOCK_BYTES)
    declared = request.encoding or _marked_encoding(first)
    encoding = declared or "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)()
    line, only_ascii = 1, True
    for raw in itertools.chain([first], iter(lambda: stream.read(BLOCK_BYTES), b""), [b""]):
        if declared is None and only_ascii and raw.isascii():
            data = raw
        else:
            try:
                data = decoder.decode(raw, final=not raw).encode()
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(encoding, "replace")
                place = line + before.count("\n")
                if declared or not (only_ascii and _is_legacy(before, raw)):
                    raise InputError(
                        f"line {place} is not valid {encoding}; pass the file's --encoding, such "
                        "as cp1252"
                    ) from error
                encoding = _code_page(raw[:_HEAD_BYTES], request)
                notes.guessed_encoding = encoding
                notes.add(
                    f"line {place} is not UTF-8, so the text was read as {encoding}; pass "
                    "--encoding if names look wrong"
                )
                # Escapes keep unlike labels apart where the code page has no letter for a byte.
                decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
                data = decoder.decode(raw).encode()
            only_ascii = False
        line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        yield data


def _is_legacy(valid_start: str, raw: bytes) -> bool:
    """Whole lines of UTF-8 beside a bad byte mean mixed encodings, which would split labels."""
    others = [line for line in raw.splitlines() if not line.isascii()]
    valid = sum("\ufffd" not in line.decode(errors="replace") for line in others)
    # A few lines of a code page may be valid UTF-8 by chance.
    return valid_start.rpartition("\n")[0].isascii() and 10 * valid < len(others) + 1


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = (start[first:_HEAD_BYTES:2].count(0) for first in (0, 1))
    if max(even, odd) > max(1, 10 * min(even, odd), len(start[:_HEAD_BYTES]) // 8):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(head: bytes, request: Request) -> str:
    """The first code page in which the names asked for appear."""
    names = [folded(name) for name in request.numbers + request.labels if not name.isascii()]
    for page in _CODE_PAGES:
        text = folded(head.decode(page, "replace"))
        if all(name in text for name in names):
            return page
    return _CODE_PAGES[0]
