"""Rows that sum up the others, known by their value, whatever their label or the file's format."""

import dataclasses
import decimal
import math
from collections.abc import Iterator

import numpy as np

from halfwidth._files.source import FileChunk, Notes, Source, quoted
from halfwidth._files.totals import MOST_SUMMARY_ROWS

_FEWEST_TERMS = 4
_NUMBERS_KEPT = 64
_MOST_CHANCE = 1e-3  # That ordinary numbers would agree so well.


def with_summaries_noted(source: Source, notes: Notes) -> Source:
    columns = [_Column(name) for name in source.number_names]

    def chunks() -> Iterator[FileChunk]:
        for chunk in source.chunks:
            for column, numbers in zip(columns, chunk.numbers, strict=True):
                column.add(numbers, chunk)
            yield chunk
        for column in columns:
            column.report(notes)

    return dataclasses.replace(source, chunks=chunks())


class _Column:
    """Keeps the first number, the last few, and sums of those before, measured from the first."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._first: tuple[float, str] = (0.0, "")
        self._last = np.empty(0)
        self._places: list[str] = []
        self._sums = np.zeros(3)
        self._terms = 0

    def add(self, numbers: np.ndarray, chunk: FileChunk) -> None:
        known = np.flatnonzero(np.isfinite(numbers))
        if not len(known):
            return
        if not self._places:
            self._first = float(numbers[known[0]]), chunk.place(known[0])
        numbers = numbers if len(known) == len(numbers) else numbers[known]
        if self._terms <= _FEWEST_TERMS:
            self._terms += int(np.count_nonzero(numbers))
        self._places += map(chunk.place, known[-MOST_SUMMARY_ROWS:])
        del self._places[:-MOST_SUMMARY_ROWS]
        both = np.concatenate([self._last, numbers])
        self._sums = self._with(both[:-_NUMBERS_KEPT])
        self._last = both[-_NUMBERS_KEPT:].copy()

    def report(self, notes: Notes) -> None:
        if self._terms <= _FEWEST_TERMS:
            return
        found = self._among_last()
        if _is_total(self._first[0], self._summaries(0)["sum"] - self._first[0]):
            found = self._first[1], "the sum of its other numbers"
        if found:
            notes.add(
                f"{found[0]} of column {quoted(self._name)} equals {found[1]} and may be a "
                "summary, but was counted as data"
            )

    def _among_last(self) -> tuple[str, str] | None:
        """The first of the last few numbers that sums up those above them, if not by chance."""
        least, found = _MOST_CHANCE, None
        for count in range(1, min(MOST_SUMMARY_ROWS, len(self._last) - _FEWEST_TERMS) + 1):
            summaries, matches = self._summaries(count), {}
            above, chance = self._last[:-count], float(count**2)
            for value, place in zip(
                self._last[-count:].tolist(), self._places[-count:], strict=True
            ):
                for name, summary in summaries.items():
                    if name not in matches and value not in above:
                        odds = _chance(value, summary, summaries["standard deviation"])
                        if name == "sum" and count == 1 and _is_total(value, summary):
                            odds = min(odds, _MOST_CHANCE / 2)
                        if odds < 1:
                            matches[name], chance = place, chance * odds
            if matches and chance < least:
                name, place = next(iter(matches.items()))
                others = "its other numbers" if count == 1 else "the numbers above"
                least, found = chance, (place, f"the {name} of {others}")
        return found

    def _summaries(self, without_last: int) -> dict[str, float]:
        n, total, squares = self._with(self._last[: len(self._last) - without_last]).tolist()
        mean = self._first[0] + total / n
        deviation = math.sqrt(max(0.0, squares - total * total / n) / (n - 1))
        return {"sum": n * mean, "mean": mean, "standard deviation": deviation}

    def _with(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = numbers - self._first[0]
            return self._sums + np.array([len(offsets), offsets.sum(), np.square(offsets).sum()])


def _is_total(value: float, total: float) -> bool:
    """Small counts add up so by chance."""
    return abs(value) >= 10 and abs(total - value) <= min(1e-4 * abs(value), 0.5)


def _chance(value: float, summary: float, spread: float) -> float:
    """Roughly how often a number of this spread is `summary`, to the digits that `value` shows."""
    decimals = -int(decimal.Decimal(repr(value).removesuffix(".0")).as_tuple().exponent)
    step = max(10.0 ** -max(decimals, 0), 1e-9 * abs(value))
    agrees = value != 0 and abs(value - summary) <= 0.501 * step and 0 < spread < math.inf
    return min(1.0, step / (2 * spread)) if agrees else 1.0
