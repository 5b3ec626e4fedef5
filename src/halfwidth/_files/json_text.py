"""JSON text as one value after another, in bounded memory: lines, or the items of an array."""

import itertools
import json
import re
from collections.abc import Iterator

from halfwidth._files.source import InputError, quoted

MOST_RECORD_CHARACTERS = 2**26
MOST_NESTING = 100

_GAP = re.compile(r"[\s\ufeff\x1a]*")  # Files joined end to end have byte-order marks within.
_SCALAR = r"(?:-?\d[-+.\deE]*|NaN|null|true|false)"
_START = re.compile(rf"""\{{\s*["'}}]|\[\s*(?:\{{|\]$|\[\s*[-\d"]|{_SCALAR}\s*(?:,|\]$))""")
_REMARKS = ("//", "```", "#")  # JSON below one is still JSON, and is refused by that line.
_LINES_JUDGED = 10
_LONGEST_TOKEN = 64  # A number, a word or an escape that the end of a piece may have cut.


def is_json(head: bytes) -> bool:
    """Whether a text starts as JSON. One object above a table is just that table's title."""
    text = head[: 2**20].decode(errors="ignore").replace("\ufeff", "").lstrip()
    filled = filter(None, map(str.strip, text.split("\n", _LINES_JUDGED)[:_LINES_JUDGED]))
    lines = list(itertools.dropwhile(lambda line: line.startswith(_REMARKS), filled))
    if lines[1:] and _is_object(lines[0]):
        return any(line.startswith("{") for line in lines[1:])
    return bool(_START.match("".join(lines))) or sum(map(_is_object, lines)) >= 2


def _is_object(line: str) -> bool:
    try:
        return line.startswith("{") and isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


class InvalidJSON(InputError):
    pass


class Values:
    """Iterate once, for each value with its place. `unit` says what a place counts."""

    def __init__(self, pieces: Iterator[bytes], last_line: int | None) -> None:
        self._pieces = pieces
        self._last_line = last_line
        self._decode = json.JSONDecoder().raw_decode
        self._text, self._at, self._line = "", 0, 1
        self.unit = "record" if self._next_character() == "[" else "line"
        if self.unit == "record" and last_line is not None:
            raise InputError("--last-line is for files of lines, and this is a JSON array")

    def __iter__(self) -> Iterator[tuple[int, object]]:
        if self.unit == "record":
            yield from enumerate(self._items(), 1)
            return
        while self._next_character() and self._line <= (self._last_line or self._line):
            yield self._line, self._value()

    def _items(self) -> Iterator[object]:
        self._at += 1
        if self._next_character() != "]":
            yield self._value()
            while self._next_character() == ",":
                self._at += 1
                if self._next_character() == "]":
                    raise self._invalid("a comma after the last item", self._at)
                yield self._value()
        if self._next_character() != "]":
            raise self._invalid("expecting ',' or ']'", self._at)
        self._at += 1
        if self._next_character():
            raise InputError(
                f"line {self._line} goes on after the JSON array has ended; write one array of "
                "objects, or one object to a line"
            )

    def _next_character(self) -> str:
        """Move to the next that is no space, and return it; nothing at the end of the text."""
        while True:
            gap = _GAP.match(self._text, self._at)
            assert gap is not None
            self._line += gap[0].count("\n")
            self._at = gap.end()
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _value(self) -> object:
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                may_be_cut = self._near_end(error.pos) or error.msg.startswith("Unterminated")
                if may_be_cut and self._read_more():
                    continue
                raise self._invalid(error.msg, error.pos) from None
            except ValueError:
                raise self._invalid("a number of thousands of digits", self._at) from None
            except RecursionError:
                raise self._too_deep() from None
            if not (self._near_end(end) and self._read_more()):
                break
        if end - self._at > 2 * MOST_NESTING:
            self._check_limits(value, end)
        self._line += self._text.count("\n", self._at, end)
        self._at = end
        return value

    def _near_end(self, index: int) -> bool:
        return index + _LONGEST_TOKEN > len(self._text)

    def _read_more(self) -> bool:
        """At least double what is held, so that a long value is parsed only a few times."""
        held = len(self._text) - self._at
        if held > MOST_RECORD_CHARACTERS + _LONGEST_TOKEN:
            raise self._too_long()
        pieces, added = [], 0
        for piece in self._pieces:
            pieces.append(piece)
            added += len(piece)
            if added > min(held, MOST_RECORD_CHARACTERS - held):
                break
        if added:
            self._text, self._at = self._text[self._at :] + b"".join(pieces).decode(), 0
        return added > 0

    def _check_limits(self, value: object, end: int) -> None:
        if end - self._at > MOST_RECORD_CHARACTERS:
            raise self._too_long()
        if sum(self._text.count(bracket, self._at, end) for bracket in "[{") <= MOST_NESTING:
            return
        level = [value] if isinstance(value, dict | list) else []
        for _ in range(MOST_NESTING):
            inner = (node.values() if isinstance(node, dict) else node for node in level)
            level = [node for nodes in inner for node in nodes if isinstance(node, dict | list)]
            if not level:
                return
        raise self._too_deep()

    def _too_long(self) -> InputError:
        return InputError(
            f"the JSON value at line {self._line} is longer than the limit of "
            f"{MOST_RECORD_CHARACTERS:,} characters; write one object to a line"
        )

    def _too_deep(self) -> InputError:
        return InputError(
            f"the JSON value at line {self._line} is nested beyond the limit of {MOST_NESTING} "
            "levels"
        )

    def _invalid(self, cause: str, index: int) -> InputError:
        found = self._text[index : index + 30].partition("\n")[0]
        if not self._text[index:].strip() or cause.startswith("Unterminated"):
            skip = f"; pass --last-line {self._line - 1} to leave it out"
            return InputError(
                f"the JSON at line {self._line} is cut short"
                + (skip if self.unit == "line" and self._line > 1 else "")
            )
        line = self._line + self._text.count("\n", self._at, index)
        start = f", in the value that starts at line {self._line}" if line != self._line else ""
        cause = cause[0].lower() + cause[1:].removesuffix(" at")
        return InvalidJSON(f"line {line} is not valid JSON{start}: {cause} at {quoted(found)}")
