"""Formulas whose stored values are no data: never calculated, or summaries of their own column."""

import re
from collections.abc import Collection, Mapping, Sequence

from halfwidth._files.source import InputError, Notes, quoted

# A range within one column of this sheet, and a column of an Excel table.
_RANGE = re.compile(r"(?<![!\w$])\$?([A-Z]+)\$?(\d+):\$?\1\$?(\d+)", re.IGNORECASE)
_TABLE_SUBTOTAL = re.compile(r"=\+?SUBTOTAL\(\d+,\s*\w*\[[^@\[\]]+\]\)", re.IGNORECASE)


class Formulas:
    """`check` each row, and then `finish`. `summaries` holds a formula for each summary row."""

    def __init__(self, awaits_calculation: bool, notes: Notes) -> None:
        self._awaits_calculation = awaits_calculation
        self._notes = notes
        self._only_zeros: dict[str, InputError | None] = {}
        self._latest: dict[int, tuple[int, str, int]] = {}  # A column's row, formula and range end.
        self.summaries: dict[int, str] = {}

    def check(
        self,
        row: int,
        values: Sequence[object],
        formulas: Sequence[str | None],
        columns: Mapping[int, str],
    ) -> None:
        for position, name in columns.items():
            if position >= len(formulas) or (formula := formulas[position]) is None:
                continue
            is_summary = self._record_if_summary(row, position, formula)
            if values[position] is None:
                if not is_summary:
                    raise _uncalculated(row, name, formula, "no stored value")
            elif values[position] == "":
                cause = "formulas whose stored value is empty"
                self._notes.causes_of_missing.setdefault("formula", cause)
            elif values[position] != 0:
                self._only_zeros[name] = None
            elif self._awaits_calculation and name not in self._only_zeros and not is_summary:
                self._only_zeros[name] = _uncalculated(row, name, formula, "0 in place of a value")

    def finish(self, footer: Collection[int]) -> None:
        """`footer` holds the summary rows that end the table, which are dealt with apart."""
        for error in filter(None, self._only_zeros.values()):
            raise error
        for row, formula in self.summaries.items():
            if row not in footer:
                raise InputError(
                    f"row {row} holds {quoted(formula)}, a summary of other rows; remove the "
                    f"subtotals, or pass --last-line {row - 1} if the table ends there"
                )

    def _record_if_summary(self, row: int, position: int, formula: str) -> bool:
        end = _end_of_own_range(formula, row, position)
        if end is None:
            return False
        before, its_formula, its_end = self._latest.get(position, (0, "", 0))
        self._latest[position] = row, formula, end
        # A formula that was filled down, with a range that moves, is a recurrence and gives data.
        if (before, its_end) == (row - 1, end - 1) and _shape(its_formula) == _shape(formula):
            self.summaries.pop(before, None)
            return False
        self.summaries[row] = formula
        return True


def _end_of_own_range(formula: str, row: int, position: int) -> int | None:
    """The last row of a range that lies wholly above or below the formula, in its column."""
    from openpyxl.utils import get_column_letter

    if _TABLE_SUBTOTAL.fullmatch(formula):
        return row - 1
    for column, first, last in _RANGE.findall(formula):
        if column.upper() == get_column_letter(position + 1) and not int(first) <= row <= int(last):
            return int(last)
    return None


def _shape(formula: str) -> str:
    return re.sub(r"\d+", "", formula)


def _uncalculated(row: int, column: str, formula: str, has: str) -> InputError:
    return InputError(
        f"row {row}, column {quoted(column)}: the formula {quoted(formula)} has {has}; open the "
        "workbook in a spreadsheet program, recalculate it and save it"
    )
