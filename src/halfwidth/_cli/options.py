"""The flags that every subcommand with a file shares."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable
from typing import Any

import click

from halfwidth._files.opening import is_parquet
from halfwidth._files.source import Request
from halfwidth._inputs.checks import ALTERNATIVES

MOST_CHOSEN_COLUMNS = 100

Decorator = Callable[[Callable[..., object]], Callable[..., object]]

_DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


class Number(click.ParamType):
    """A finite number that passes a test. Click's own ranges let NaN through."""

    name = "number"

    def __init__(self, takes: str, allowed: Callable[[float], bool] = lambda _: True) -> None:
        self._takes, self._allowed = takes, allowed

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not (math.isfinite(number) and self._allowed(number)):
            self.fail(f"must be {self._takes}, got {value}", param, ctx)
        return number


POSITIVE = Number("above 0", lambda number: number > 0)


def _delimiter(_context: object, _parameter: object, text: str | None) -> str | None:
    if text is None:
        return None
    delimiter = _DELIMITER_NAMES.get(text, text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise click.BadParameter("must be one ASCII character other than a quote, tab or space")
    return delimiter


def _decimal(_context: object, _parameter: object, text: str | None) -> str | None:
    if text is not None and text not in _DECIMAL_MARKS:
        raise click.BadParameter("must be point or comma")
    return text and _DECIMAL_MARKS[text]


def _encoding(_context: object, _parameter: object, name: str | None) -> str | None:
    try:
        "0".encode("utf-8" if name is None else name)
    except (LookupError, ValueError):
        raise click.BadParameter(f"{name!r} is no text encoding; try utf-8 or cp1252") from None
    return name


def together(*options: Decorator) -> Decorator:
    def decorate(function: Callable[..., object]) -> Callable[..., object]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def one_of(names: Iterable[str]) -> click.Choice[str]:
    return click.Choice(list(names), case_sensitive=False)


json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")

choosing = together(
    click.argument(
        "files", metavar="[FILE]...", nargs=-1, callback=lambda _, __, paths: paths or ("-",)
    ),
    click.option(
        "--column",
        "columns",
        metavar="NAME",
        multiple=True,
        help="A column of numbers, by name or by position from 1. Repeat it for several.",
    ),
    click.option(
        "--by", metavar="NAME", multiple=True, help="Give a result for each label in this column."
    ),
    click.option("--omit-missing", is_flag=True, help="Leave out rows with a missing cell."),
    click.option(
        "--confidence",
        type=Number("between 0 and 1, such as 0.95", lambda level: 0 < level < 1),
        default=0.95,
        show_default=True,
        help="The interval's level.",
    ),
    click.option(
        "--alternative",
        type=click.Choice(ALTERNATIVES),
        default="two-sided",
        help="less gives an upper bound alone, and greater a lower bound.",
    ),
    json_flag,
)

reading = together(
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or position from 1."),
    click.option(
        "--delimiter", metavar="CHAR", callback=_delimiter, help="A character, tab or space."
    ),
    click.option("--decimal", metavar="[point|comma]", callback=_decimal, help="The decimal mark."),
    click.option("--encoding", metavar="NAME", callback=_encoding, help="Such as cp1252."),
    click.option(
        "--header-line",
        metavar="LINE",
        type=click.IntRange(0),
        help="The header's line; 0 if there is none.",
    ),
    click.option(
        "--last-line", metavar="LINE", type=click.IntRange(1), help="Read no further than this."
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SharedOptions:
    files: tuple[str, ...]
    columns: tuple[str, ...]
    by: tuple[str, ...]
    omit_missing: bool
    confidence: float
    alternative: str
    as_json: bool
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header_line: int | None
    last_line: int | None
    sheet: str | None

    def request(self, numbers: tuple[str, ...], labels: tuple[str, ...]) -> Request:
        if len(self.columns) + len(self.by) > MOST_CHOSEN_COLUMNS:
            raise click.UsageError(f"--column and --by take {MOST_CHOSEN_COLUMNS} columns at most")
        return Request(
            tuple(map(as_typed, numbers)),
            tuple(map(as_typed, labels)),
            self.delimiter,
            self.decimal,
            self.encoding,
            self.header_line,
            self.last_line,
            self.sheet and as_typed(self.sheet),
            only_as_named=bool(self.columns),
        )


def as_typed(argument: str) -> str:
    """In an ASCII locale, Python leaves an argument's other bytes undecoded."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def check_output(flag: str, path: str | None, *kept: str | None) -> None:
    """Before any work, refuse a path that cannot be written or that is one of `kept`."""
    if path is None:
        return
    target = os.path.realpath(path)
    if os.path.isdir(target) or not os.path.isdir(os.path.dirname(target)):
        raise click.UsageError(f"{flag} must be a file in an existing folder, got {path}")
    for other in filter(None, kept):
        if os.path.isfile(target) and os.path.isdir(other) and is_parquet(target):
            raise click.UsageError(f"{flag} would overwrite a Parquet file; choose another path")
        both_exist = os.path.exists(target) and os.path.exists(other)
        if target == os.path.realpath(other) or (both_exist and os.path.samefile(target, other)):
            raise click.UsageError(f"{flag} would overwrite {other}; choose another path")


def check_plot(path: str | None, *kept: str | None) -> None:
    if path is not None:
        check_output("--plot", path, *kept)
        if os.path.splitext(path)[1].lower() not in (".png", ".svg", ".pdf"):
            raise click.UsageError(f"--plot must end in .png, .svg or .pdf, got {path}")
        import halfwidth.plot  # noqa: F401  Fails now, not after the work, without Matplotlib.
