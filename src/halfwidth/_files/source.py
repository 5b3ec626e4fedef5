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

    file: str | None = None  # Which of several files it is about.


class NoSuchColumn(InputError):
    """`wanted` is the name as it was asked for."""

    def __init__(self, message: str, wanted: str) -> None:
        super().__init__(message)
        self.wanted = wanted


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns to read as numbers and as labels. An option left as None is detected.

    With no `numbers`, the lone column that is no label is meant, unless `only_as_named`.
    """

    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    last_line: int | None = None
    sheet: str | None = None
    only_as_named: bool = False
    one_of_several: bool = False

    def allow_only(self, file_format: str, *options: str) -> None:
        """Refuse an option that this format would ignore."""
        for option in ("delimiter", "encoding", "header_line", "last_line", "sheet"):
            if option not in options and getattr(self, option) is not None:
                flag = "--" + option.replace("_", "-")
                kind = "workbooks" if option == "sheet" else "text files"
                raise InputError(f"{flag} is for {kind}, and this is {file_format}")

    def positions(self, names: Sequence[str]) -> tuple[list[int], list[int]]:
        """Where the columns of numbers and of labels are. A lone column need not be named."""
        if len(names) > MOST_COLUMNS:
            raise InputError(f"there are {len(names):,} columns; the limit is {MOST_COLUMNS:,}")
        labels = [position_of(label, names) for label in self.labels]
        numbers = [position_of(number, names) for number in self.numbers]
        if not numbers and not self.only_as_named:
            numbers = [i for i, name in enumerate(names) if name and i not in labels]
            if len(numbers) != 1:
                raise InputError(f"choose a column with --column; the columns are {listing(names)}")
        if len(set(numbers)) < len(numbers):
            raise InputError("--column names the same column twice")
        return numbers, labels


@dataclasses.dataclass(frozen=True)
class FileChunk:
    """Consecutive rows. A missing number is NaN, and a missing label is null.

    `places` holds each row's number from 1, as a `unit` of the file: "line", "row" or "record".
    `file` is given where there are several.
    """

    numbers: list[np.ndarray]
    labels: list[pa.Array]
    places: np.ndarray | range
    unit: str
    file: str | None = None

    def place(self, index: int) -> str:
        return _place(self.unit, int(self.places[index]), self.file)


@dataclasses.dataclass(frozen=True)
class Source:
    """An open table. The names are the file's own spelling."""

    number_names: list[str]
    label_names: list[str]
    chunks: Iterator[FileChunk]
    n_rows: int | None = None


class Notes:
    """Everything that a reader skipped or assumed, for the user to see.

    `file` is the one being read, where there are several.
    """

    def __init__(self) -> None:
        self.file: str | None = None
        self.guessed_encoding: str | None = None
        self.causes_of_missing: dict[str, str] = {}  # An example of each kind.
        self._remarks: dict[str, str | None] = {}
        self._tallies: dict[str, tuple[int, str]] = {}

    def add(self, remark: str) -> None:
        self._remarks.setdefault(remark, self.file)

    def tally(self, what: str, line: int, count: int = 1, unit: str = "line") -> None:
        """Count lines of one kind, and remember the first."""
        total, first = self._tallies.get(what) or (0, _place(unit, line, self.file))
        self._tallies[what] = (total + count, first)

    def __iter__(self) -> Iterator[str]:
        for remark, file in self._remarks.items():
            yield remark if file is None else f"{file}: {remark}"
        for what, (total, first) in self._tallies.items():
            yield f"{what}: {total:,}, the first at {first}"


def _place(unit: str, number: int, file: str | None) -> str:
    return f"{unit} {number}" + ("" if file is None else f" of {file}")


def folded(name: str) -> str:
    """A column's name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def quoted(text: str) -> str:
    """A user's text for a message: in quotes, on one line, and not too long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def numbered(width: int) -> list[str]:
    """Names for columns that have none."""
    return [str(position + 1) for position in range(width)]


def position_of(wanted: str, names: Sequence[str]) -> int:
    """A column by its name, by its name in another case or spacing, or by its number from 1."""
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
    raise NoSuchColumn(
        f"there is no column {quoted(wanted)}{guess}; the columns are {listing(names)}", wanted
    )


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_MOST_NAMES_LISTED]))
    more = len(names) - _MOST_NAMES_LISTED
    return shown + (f" and {more:,} more" if more > 0 else "")
