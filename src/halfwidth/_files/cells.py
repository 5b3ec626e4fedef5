"""Cells that each have their own type, as in JSON and in workbooks, made into chunks."""

import datetime
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from halfwidth._files.labels import as_labels
from halfwidth._files.numerals import NumberColumn, Place
from halfwidth._files.source import FileChunk, InputError, Notes, Request, Source, quoted

ROWS_PER_CHUNK = 2**15

Row = tuple[int, Sequence[object]]  # Its place; its numbers and then its labels. None is missing.


def source_of(
    rows: Iterable[Row],
    names: tuple[list[str], list[str]],
    unit: str,
    request: Request,
    notes: Notes,
) -> Source:
    number_names, label_names = names
    converters = [NumberColumn(name, request.decimal, True, notes) for name in number_names]

    def as_chunk(part: list[Row]) -> FileChunk:
        places = np.array([number for number, _ in part])
        columns = list(zip(*(cells for _, cells in part), strict=True))

        def place(index: int) -> str:
            return f"{unit} {places[index]}"

        for name, cells in zip(number_names + label_names, columns, strict=True):
            _refuse_nested(name, cells, place)
        return FileChunk(
            [_numbers(columns[i], converter, place) for i, converter in enumerate(converters)],
            [as_labels(_texts(cells)) for cells in columns[len(converters) :]],
            places,
            unit,
        )

    remaining = iter(rows)
    parts: Iterator[list[Row]] = iter(lambda: list(itertools.islice(remaining, ROWS_PER_CHUNK)), [])
    return Source(number_names, label_names, map(as_chunk, parts))


def as_text(cell: object) -> str:
    """One spelling for each value, so that 1 and 1.0 are one label. Missing is empty."""
    match cell:
        case str():
            return cell
        case None:
            return ""
        case bool():
            return str(cell).lower()
        case float():
            return "" if math.isnan(cell) else repr(cell).removesuffix(".0")
        case datetime.datetime() if cell.time() == datetime.time():
            return str(cell.date())
    return str(cell)


def _texts(cells: Sequence[object]) -> pa.Array:
    texts = list(map(as_text, cells))
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError:  # JSON can spell half of a surrogate pair.
        return pa.array([text.encode(errors="backslashreplace") for text in texts], pa.string())


def _numbers(cells: Sequence[object], converter: NumberColumn, place: Place) -> np.ndarray:
    """Only text goes by the rules for decimal marks."""
    numbers = np.full(len(cells), np.nan)
    spelt = []
    for index, cell in enumerate(cells):
        if isinstance(cell, float) or (isinstance(cell, int) and abs(cell) < 1e308):
            numbers[index] = cell
        elif cell is not None:
            spelt.append(index)
    if spelt:
        texts = _texts([cells[index] for index in spelt])
        numbers[spelt] = converter.convert(texts, lambda index: place(spelt[index]))
    return numbers


def _refuse_nested(name: str, cells: Sequence[object], place: Place) -> None:
    if {dict, list}.isdisjoint(map(type, cells)):
        return
    index, cell = next(pair for pair in enumerate(cells) if isinstance(pair[1], dict | list))
    kind, part = ("an object", next(iter(cell), "")) if isinstance(cell, dict) else ("a list", 0)
    raise InputError(
        f"{place(index)}, column {quoted(name)}: this is {kind}, not one value; name a part of it, "
        f"such as {quoted(f'{name}.{part}')}"
    )
