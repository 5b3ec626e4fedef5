"""What is asked of a reader, and what every reader gives back."""

import dataclasses
import difflib
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

MOST_COLUMNS = 20_000
_MOST_NAMES_LISTED = 12


class InputError(ValueError):
    """A file cannot be read as asked. The message names the place and the remedy."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns to read as numbers and as labels. A text option left as None is detected."""

    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    last_line: int | None = None

    def refuse_text_options(self, file_format: str) -> None:
        for option in ("delimiter", "encoding", "header_line", "last_line"):
            if getattr(self, option) is not None:
                flag = "--" + option.replace("_", "-")
                raise InputError(f"{flag} is for text files, and this is a {file_format} file")

    def positions(self, names: Sequence[str]) -> tuple[list[int], list[int]]:
        """Where the columns of numbers and of labels are. A lone column need not be named."""
        if len(names) > MOST_COLUMNS:
            raise InputError(f"there are {len(names):,} columns; the limit is {MOST_COLUMNS:,}")
        labels = [_position(names, label) for label in self.labels]
        numbers = [_position(names, number) for number in self.numbers]
        if not numbers:
            numbers = [i for i, name in enumerate(names) if name and i not in labels]
            if len(numbers) != 1:
                raise InputError(f"choose a column with --column; {_listing(names)}")
        if len(set(numbers)) < len(numbers):
            raise InputError("--column names the same column twice")
        return numbers, labels


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Consecutive rows. A missing number is NaN, and a missing label is null.

    `places` holds each row's line, or its number from 1 in a file without lines.
    """

    numbers: list[np.ndarray]
    labels: list[pa.Array]
    places: np.ndarray | range


@dataclasses.dataclass(frozen=True)
class Source:
    """An open table. The names are the file's own spelling, and `unit` is "line" or "row"."""

    number_names: list[str]
    label_names: list[str]
    unit: str
    chunks: Iterator[Chunk]
    n_rows: int | None = None


class Notes:
    """Everything that a reader skipped or assumed, for the user to see."""

    def __init__(self) -> None:
        self._remarks: dict[str, None] = {}
        self._tallies: dict[str, tuple[int, int]] = {}

    def add(self, remark: str) -> None:
        self._remarks[remark] = None

    def tally(self, what: str, line: int, count: int = 1) -> None:
        """Count lines of one kind, and remember the first."""
        total, first = self._tallies.get(what, (0, line))
        self._tallies[what] = (total + count, first)

    def __iter__(self) -> Iterator[str]:
        yield from self._remarks
        for what, (total, first) in self._tallies.items():
            yield f"{what}: {total:,}, the first at line {first}"


def folded(name: str) -> str:
    """A column's name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def quoted(text: str) -> str:
    """A user's text for a message: in quotes, on one line, and not too long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def numbered(width: int) -> list[str]:
    """Names for columns that have none."""
    return [str(position + 1) for position in range(width)]


def _position(names: Sequence[str], wanted: str) -> int:
    folded_names = [folded(name) for name in names]
    found = [position for position, name in enumerate(names) if name == wanted] or [
        position for position, name in enumerate(folded_names) if name == folded(wanted)
    ]
    if len(found) > 1:
        raise InputError(
            f"{quoted(wanted)} names both column {found[0] + 1} and column {found[1] + 1}; "
            "give the number in place of the name"
        )
    if found:
        return found[0]
    if wanted in numbered(len(names)):
        return int(wanted) - 1
    close = difflib.get_close_matches(folded(wanted)[:60], folded_names, n=1)
    guess = f" (did you mean {quoted(names[folded_names.index(close[0])])}?)" if close else ""
    raise InputError(f"there is no column {quoted(wanted)}{guess}; {_listing(names)}")


def _listing(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_MOST_NAMES_LISTED]))
    more = len(names) - _MOST_NAMES_LISTED
    return f"the columns are {shown}" + (f" and {more:,} more" if more > 0 else "")
