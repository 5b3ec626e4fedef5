"""Cells of text as numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth._files.source import InputError, Notes, quoted

_MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", r"\n"]
_INFINITE = [sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")]
_WORDS = dict.fromkeys(_MISSING + _INFINITE, "nan") | {"true": "1", "false": "0"}
_USUAL_MISSING = pa.array(["", "NA"])

_OTHER_MARK = {".": ",", ",": "."}
_GROUP_SPACES = " '\u00a0\u2009\u2019\u202f"
_MINUS_SIGNS = "\u2212\u2013"


def _pattern(mark: str) -> str:
    """A numeral with this decimal mark. Digits may be grouped by threes, or as lakhs."""
    other = re.escape(_OTHER_MARK[mark])
    whole = (
        "[0-9]+"
        f"|[1-9][0-9]{{0,2}}(?:{other}[0-9]{{3}})+"
        f"|[1-9][0-9]{{0,2}}(?:[{_GROUP_SPACES}][0-9]{{3}})+"
        f"|[1-9][0-9]?(?:{other}[0-9]{{2}})+{other}[0-9]{{3}}"
    )
    digits = f"(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"^[-+{_MINUS_SIGNS}]?(?:{digits})(?:e[-+{_MINUS_SIGNS}]?[0-9]+)?$"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER_MARK}
_ANY_NUMERAL = re.compile("|".join(_PATTERNS.values()), re.IGNORECASE)

Place = Callable[[int], str]  # From a cell's index to "line 12".


def is_numeral(cell: str) -> bool:
    return _ANY_NUMERAL.match(cell) is not None


def has_decimal_comma(cell: str) -> bool:
    return is_numeral(cell) and not re.match(_PATTERNS["."], cell.lower())


def is_word(cell: str) -> bool:
    """Whether a cell is one of the words that a column of numbers may hold."""
    return cell.lower() in _WORDS


class NumberColumn:
    """Converts one column, chunk by chunk, and holds it to one decimal mark.

    The first chunk with a point or a comma settles the mark. `1,234` alone cannot settle it;
    nor can `1.234`, where `point_is_usual` is false.
    """

    def __init__(self, name: str, mark: str | None, point_is_usual: bool, notes: Notes) -> None:
        self._name = name
        self._mark = mark
        self._point_is_usual = point_is_usual
        self._notes = notes

    def convert(self, cells: pa.Array, place: Place) -> np.ndarray:
        """float64, with NaN for a missing cell."""
        plain = self._plain(cells)
        return self._spelt_any_way(cells, place) if plain is None else plain

    def _plain(self, cells: pa.Array) -> np.ndarray | None:
        """The quick way, for cells that Arrow reads as they are."""
        unsettled = self._mark is None and pc.any(pc.match_substring(cells, ".")).as_py()
        if self._mark == "," or unsettled:
            return None
        present = pc.if_else(pc.is_in(cells, _USUAL_MISSING), None, cells)
        try:
            numbers = pc.cast(present, pa.float64())
        except pa.ArrowInvalid:
            return None
        return numbers.to_numpy(zero_copy_only=False)

    def _spelt_any_way(self, cells: pa.Array, place: Place) -> np.ndarray:
        text = pc.utf8_lower(pc.utf8_trim_whitespace(cells.fill_null("")))
        words = pc.index_in(text, pa.array(list(_WORDS)))
        numerals = pc.if_else(words.is_valid(), "0", text)

        def refuse(bad: np.ndarray, problem: str) -> NoReturn:
            index = int(np.argmax(bad))
            cell = quoted(cells[index].as_py())
            raise InputError(f"{place(index)}, column {quoted(self._name)}: {cell} {problem}")

        mark = self._mark or self._settle(numerals, refuse)
        unfit = ~_matches(numerals, _PATTERNS[mark])
        if unfit.any():
            other_mark = is_numeral(numerals[int(np.argmax(unfit))].as_py())
            refuse(
                unfit,
                f"does not fit the column's decimal mark, {mark!r}; mend it, or pass --decimal"
                if other_mark
                else "is not a number",
            )
        changes = dict.fromkeys(_GROUP_SPACES + _OTHER_MARK[mark], "")
        changes |= dict.fromkeys(_MINUS_SIGNS, "-") | {mark: "."}
        present = numerals.buffers()[2].to_pybytes()
        for old, new in changes.items():
            if old != new and old.encode() in present:
                numerals = pc.replace_substring(numerals, old, new)
        spelt = pc.coalesce(pa.array(list(_WORDS.values())).take(words), numerals.cast(pa.string()))
        return pc.cast(spelt, pa.float64()).to_numpy()

    def _settle(self, numerals: pa.Array, refuse: Callable[[np.ndarray, str], NoReturn]) -> str:
        with_point, with_comma = (_matches(numerals, _PATTERNS[mark]) for mark in ".,")
        telling = with_point != with_comma
        if telling.any():
            self._mark = "." if with_point[np.argmax(telling)] else ","
        else:
            # Whatever wrote 1.200 as a fraction would not have written 950 without one.
            has_whole = _matches(numerals, "^-?[1-9][0-9]{0,2}$").any()
            suspect = (",|[.]..0$" if has_whole else ",") if self._point_is_usual else "[.,]"
            doubtful = with_point & _matches(numerals, suspect)
            if doubtful.any():
                refuse(
                    doubtful,
                    "may hold a decimal mark or a thousands separator; pass --decimal point or "
                    "--decimal comma",
                )
            if _matches(numerals, "[.]").any():
                self._mark = "."
        if self._mark == ",":
            self._notes.add(f"commas in column {quoted(self._name)} were read as decimal marks")
        return self._mark or "."


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
