"""Formulas whose stored values are no data: never calculated, or totals of their own column."""

import re
from collections.abc import Mapping, Sequence

from halfwidth._files.source import InputError, quoted
from halfwidth._files.totals import summary_row

_SUMMARY = re.compile(
    r"=\+?(?:SUM\(|AVERAGE\(|SUBTOTAL\(\d+,\s*)"
    r"(?:\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?(?P<last>\d+)|(?P<table>\w*\[[^@\[\]]+\]))\)",
    re.IGNORECASE,
)


class Formulas:
    """`check` each row, and then `finish`."""

    def __init__(self, awaits_calculation: bool, last_line: int | None) -> None:
        self._awaits_calculation = awaits_calculation
        self._last_line = last_line
        self._only_zeros: dict[str, InputError | None] = {}
        self._summary: tuple[int, str] | None = None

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
            if row != self._last_line and _sums_its_column(formula, row, position):
                self._summary = self._summary or (row, formula)
            elif values[position] is None:
                raise _uncalculated(row, name, formula, "no stored value")
            elif values[position] != 0:
                self._only_zeros[name] = None
            elif self._awaits_calculation and name not in self._only_zeros:
                self._only_zeros[name] = _uncalculated(row, name, formula, "0 in place of a value")

    def finish(self, last_row: int) -> None:
        for error in filter(None, self._only_zeros.values()):
            raise error
        if self._summary is not None:
            row, formula = self._summary
            if row >= last_row:
                raise summary_row(row, "row", f"holds {quoted(formula)}")
            raise InputError(
                f"row {row} holds {quoted(formula)}, a summary of the rows above it; remove the "
                f"subtotals, or pass --last-line {row - 1} if the table ends there"
            )


def _sums_its_column(formula: str, row: int, position: int) -> bool:
    from openpyxl.utils import get_column_letter

    found = _SUMMARY.fullmatch(formula)
    if found is None:
        return False
    if found["table"]:  # As in the total row of an Excel table.
        return "SUBTOTAL" in formula.upper()
    return found["column"].upper() == get_column_letter(position + 1) and int(found["last"]) < row


def _uncalculated(row: int, column: str, formula: str, has: str) -> InputError:
    return InputError(
        f"row {row}, column {quoted(column)}: the formula {quoted(formula)} has {has}; open the "
        "workbook in a spreadsheet program, recalculate it and save it"
    )
