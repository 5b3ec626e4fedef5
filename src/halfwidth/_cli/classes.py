"""Columns of a classifier's labels, which must be spelt alike across the columns."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from halfwidth._files.numerals import is_word
from halfwidth._files.source import FileChunk, InputError, Notes, Source, folded, listing, quoted

_TRUTH_VALUES = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")  # Longer ones would lose digits.


class Classes:
    """Among numbers, 1, 1.0 and TRUE are one class and NA is missing. Text stays as it is."""

    def __init__(self, columns: range) -> None:
        self._columns = columns  # Among the source's labels.
        self._seen: list[set[str]] = [set() for _ in columns]
        self._started_as_numbers: bool | None = None
        self._are_numbers = True

    def read(self, source: Source, notes: Notes) -> Source:
        def chunks() -> Iterator[FileChunk]:
            yield from map(self._respelt, source.chunks)
            self._check([source.label_names[i] for i in self._columns], notes)

        return dataclasses.replace(source, chunks=chunks()) if self._columns else source

    @property
    def found(self) -> list[str] | list[float]:
        labels = set[str]().union(*self._seen)
        return sorted(map(_number, labels)) if self._are_numbers else sorted(labels)

    def named(self, label: str) -> str | float:
        """The class that a user means."""
        spelt = _spelt(label) if self._started_as_numbers else label.strip()
        known = sorted(set[str]().union(*self._seen))
        alike = [other for other in known if folded(other) == folded(spelt)]
        if spelt not in known and len(alike) != 1:
            raise ValueError(f"--pos-label {quoted(label)} is none of the classes {listing(known)}")
        spelt = spelt if spelt in known else alike[0]
        return _number(spelt) if self._are_numbers else spelt

    def as_array(self, labels: pa.ChunkedArray) -> np.ndarray:
        return (labels.cast(pa.float64()) if self._are_numbers else labels).to_numpy()

    def _respelt(self, chunk: FileChunk) -> FileChunk:
        labels = list(chunk.labels)
        coded = [pc.dictionary_encode(labels[index]) for index in self._columns]
        texts = [column.dictionary.to_pylist() for column in coded]
        if self._started_as_numbers is None and any(texts):
            everything = (text for own in texts for text in own)
            self._started_as_numbers = all(_NUMBER.fullmatch(x) or is_word(x) for x in everything)
        for index, column, own, seen in zip(self._columns, coded, texts, self._seen, strict=True):
            if self._started_as_numbers:
                own = [None if is_word(text) else text for text in map(_spelt, own)]
                labels[index] = pa.array(own, pa.string()).take(column.indices)
            seen.update(filter(None, own))
            if not all(map(_NUMBER.fullmatch, filter(None, own))):
                self._are_numbers = False
        return dataclasses.replace(chunk, labels=labels)

    def _check(self, names: list[str], notes: Notes) -> None:
        truth, *others = self._seen
        spelling = {folded(label): label for label in truth}
        for name, predicted in zip(names[1:], others, strict=True):
            if truth and predicted and truth.isdisjoint(predicted):
                raise InputError(
                    f"column {quoted(name)} ({listing(sorted(predicted)[:3])}) has none of the "
                    f"classes of {quoted(names[0])} ({listing(sorted(truth)[:3])}); give predicted "
                    "classes, spelt as the true ones"
                )
            if alike := sorted(label for label in predicted - truth if folded(label) in spelling):
                notes.add(
                    f"{quoted(alike[0])} in column {quoted(name)} and "
                    f"{quoted(spelling[folded(alike[0])])} in {quoted(names[0])} differ only by "
                    "letter case, spacing or Unicode form, and count as different classes"
                )


def _spelt(label: str) -> str:
    if _NUMBER.fullmatch(label):
        return str(_number(label)) if float(label).is_integer() else label
    return _TRUTH_VALUES.get(label.lower(), label)


def _number(label: str) -> float:
    return int(number) if (number := float(label)).is_integer() else number
