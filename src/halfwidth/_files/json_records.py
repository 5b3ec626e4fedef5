"""JSON Lines and arrays of objects as tables. A nested field has a dotted name."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterable, Iterator

from halfwidth._files import cells
from halfwidth._files.json_text import Values
from halfwidth._files.source import (
    InputError,
    NoSuchColumn,
    Notes,
    Request,
    Source,
    position_of,
    quoted,
)

_RECORDS_LISTED = 1000  # Beyond them, a field is found only by its exact name.
_BYTES_HELD = 2**26
_ABSENT = object()

_Record = dict[str, object]
_Placed = tuple[int, object]


@contextlib.contextmanager
def read(pieces: Iterator[bytes], request: Request, notes: Notes) -> Iterator[Source]:
    """The text that it takes to find the names is kept and read again, since a pipe cannot be."""
    with tempfile.SpooledTemporaryFile(_BYTES_HELD, prefix="halfwidth-") as kept:
        sizes: list[int] = []

        def keep(piece: bytes) -> bytes:
            sizes.append(kept.write(piece))
            return piece

        _, records = _records(map(keep, pieces), request, Notes())
        names = _names((record for _, record in records), request)
        numbers, labels = ([names[i] for i in kind] for kind in request.positions(names))
        kept.seek(0)
        unit, records = _records(itertools.chain(map(kept.read, sizes), pieces), request, notes)
        rows = _rows(records, numbers + labels, notes)
        yield cells.source_of(rows, (numbers, labels), unit, request, notes)


def _records(
    pieces: Iterator[bytes], request: Request, notes: Notes
) -> tuple[str, Iterator[tuple[int, _Record]]]:
    values = Values(pieces, request.last_line)
    unit, rest = values.unit, iter(values)
    start = list(itertools.islice(rest, 2))
    if not start:
        raise InputError("the JSON holds no records")
    placed: Iterable[_Placed] = itertools.chain(start, rest)
    is_alone = unit == "line" and len(start) == 1
    if is_alone and isinstance(whole := start[0][1], dict) and (table := _within(whole, request)):
        notes.add(f"the file is one JSON object, and the rows were taken from {table[0]}")
        unit, placed = "record", enumerate(table[1], 1)
    return unit, _as_objects(placed, unit)


def _as_objects(values: Iterable[_Placed], unit: str) -> Iterator[tuple[int, _Record]]:
    for place, value in values:
        if isinstance(value, dict):
            yield place, value
        elif value is None or (unit == "record" and not isinstance(value, list)):
            yield place, {} if value is None else {"1": value}  # An array of plain numbers.
        else:
            raise InputError(f"{unit} {place} is not a JSON object; write each row as one")


def _within(whole: _Record, request: Request) -> tuple[str, list[_Record]] | None:
    """The table that one object holds, if it holds one with the columns asked for."""
    tables = dict(_tables(whole))
    wanted = request.numbers + request.labels
    found = {}
    for where, rows in tables.items():
        names = _names(rows, request)
        found[where] = sum(_has(names, name) for name in wanted)
    best = [where for where in tables if found[where] == max(found.values())]
    if not best or (wanted and not found[best[0]] and any(_has(_leaves(whole), n) for n in wanted)):
        return None  # The object is itself a row.
    if len(best) > 1 and (found[best[0]] or not wanted):
        raise InputError(
            f"the file is one JSON object, and the rows may be {' or '.join(best[:3])}; write the "
            "rows alone, as an array of objects"
        )
    return best[0], tables[best[0]]


def _tables(whole: _Record) -> Iterator[tuple[str, list[_Record]]]:
    """Rows under a key, as evaluation tools write them, and the orientations of pandas."""
    match whole:
        case {"columns": list(names), "data": list(data)} if all(
            isinstance(row, list) and len(row) == len(names) for row in data
        ):
            yield "'data'", [dict(zip(map(str, names), row, strict=True)) for row in data]
            return
    for name, member in _leaves(whole).items():
        if isinstance(member, list) and member and all(isinstance(row, dict) for row in member):
            yield quoted(name), member
    lists = {k: v for k, v in whole.items() if isinstance(v, list) and v}
    columns = {k: v for k, v in lists.items() if not isinstance(v[0], dict)}
    if len({len(column) for column in columns.values()}) == 1:
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        yield "its lists, as columns", rows
    members = {name: member for name, member in whole.items() if isinstance(member, dict)}
    if len(members) == len(whole):
        if len({frozenset(member) for member in members.values()}) == 1:
            keys = next(iter(members.values()))
            rows = [{name: member[key] for name, member in members.items()} for key in keys]
            yield "its members, as columns", rows
        if len(members) > 1:
            yield "its members, as rows", list(members.values())


def _names(records: Iterable[_Record], request: Request) -> list[str]:
    """The fields of the first records, and any that is asked for and comes only later."""
    remaining = iter(records)
    names: dict[str, None] = {}
    lacking = list(request.numbers + request.labels)

    def find_exactly(record: _Record) -> None:
        for name in [name for name in lacking if _field(record, name) is not _ABSENT]:
            names[name] = None
            lacking.remove(name)

    for record in itertools.islice(remaining, _RECORDS_LISTED):
        names |= dict.fromkeys(_leaves(record))
        find_exactly(record)
    lacking[:] = [name for name in lacking if not _has(names, name)]
    while lacking and (later := next(remaining, None)) is not None:
        find_exactly(later)
    return list(names)


def _has(names: Iterable[str], wanted: str) -> bool:
    try:
        position_of(wanted, list(names))
    except NoSuchColumn:
        return False
    return True


def _leaves(record: _Record, prefix: str = "") -> _Record:
    leaves: _Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            leaves |= _leaves(value, f"{prefix}{key}.")
        else:
            leaves[prefix + key] = value
    return leaves


def _field(node: object, name: str) -> object:
    """A key may itself hold points, and a list's items go by their numbers from 0."""
    if isinstance(node, list):
        first, point, rest = name.partition(".")
        if not (first.isdecimal() and int(first) < len(node)):
            return _ABSENT
        return _field(node[int(first)], rest) if point else node[int(first)]
    if not isinstance(node, dict):
        return _ABSENT
    value, end = node.get(name, _ABSENT), -1
    while value is _ABSENT and (end := name.find(".", end + 1)) >= 0:
        value = _field(node.get(name[:end]), name[end + 1 :])
    return value


def _rows(
    records: Iterable[tuple[int, _Record]], names: list[str], notes: Notes
) -> Iterator[cells.Row]:
    for place, record in records:
        row = [_field(record, name) for name in names]
        if _ABSENT in row:
            if "key" not in notes.causes_of_missing:
                name = quoted(names[row.index(_ABSENT)])
                notes.causes_of_missing["key"] = f"records without the key {name}"
            row = [None if cell is _ABSENT else cell for cell in row]
        yield place, row
