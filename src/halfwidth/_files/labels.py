"""Cells of text as labels, and the labels that a reader might take for one another."""

import dataclasses
import unicodedata
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from halfwidth._files.source import FileChunk, Notes, Source, folded, quoted

_MOST_LABELS_COMPARED = 100_000
# What a writer adds to a whole number in a column of floats, and to a date in a column of times.
_PADDED = r"^(?:(-?\d+)\.0+|(\d{4}-\d\d-\d\d)[ T]00:00:00(?:\.0+)?)$"


def as_labels(cells: pa.Array) -> pa.Array:
    """Text without the spaces around it; null where none is left."""
    text = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(text, ""), None, text)


def with_labels_compared(source: Source, notes: Notes) -> Source:
    """Labels get one Unicode form, and those that still nearly agree get a note."""
    spellings = [_Spellings(name, notes) for name in source.label_names]

    def chunks() -> Iterator[FileChunk]:
        for chunk in source.chunks:
            labels = [seen.add(cells) for seen, cells in zip(spellings, chunk.labels, strict=True)]
            yield dataclasses.replace(chunk, labels=labels)
        for seen in spellings:
            seen.report()

    return dataclasses.replace(source, chunks=chunks())


class _Spellings:
    def __init__(self, column: str, notes: Notes) -> None:
        self._column = column
        self._notes = notes
        self._seen = pa.array([], pa.string())
        self._has_padding = False
        self._respelt: str | None = None

    def add(self, labels: pa.Array) -> pa.Array:
        if len(self._seen) < _MOST_LABELS_COMPARED:
            both = pa.chunked_array([self._seen, labels])
            self._seen = pc.unique(both).drop_null()[:_MOST_LABELS_COMPARED]
        labels = self._as_first_written(labels)
        if pc.all(pc.string_is_ascii(labels), min_count=0).as_py():
            return labels
        # Labels that look the same must be one group. Older Arrows' `utf8_normalize` composes none.
        coded = labels.dictionary_encode()
        composed = [unicodedata.normalize("NFC", label) for label in coded.dictionary.to_pylist()]
        return pa.array(composed, pa.string()).take(coded.indices)

    def _as_first_written(self, labels: pa.Array) -> pa.Array:
        """17 and 17.0 are one label."""
        if not self._has_padding:
            padded = pc.match_substring_regex(pc.unique(labels), _PADDED)
            self._has_padding = bool(pc.any(padded).as_py())
        if not self._has_padding:
            return labels
        coded = labels.dictionary_encode()
        places = pc.index_in(_unpadded(coded.dictionary), _unpadded(self._seen))
        written = pc.coalesce(self._seen.take(places), coded.dictionary)
        changed = pc.index(pc.not_equal(written, coded.dictionary), True).as_py()
        if changed >= 0 and self._respelt is None:
            pair = written[changed], coded.dictionary[changed]
            self._respelt = " and ".join(quoted(label.as_py()) for label in pair)
        return written.take(coded.indices)

    def report(self) -> None:
        composed: set[str] = set()
        first_spelling: dict[str, str] = {}
        merged, apart = [], []
        for label in self._seen.to_pylist():
            label = unicodedata.normalize("NFC", label)
            if label in composed:
                merged.append(label)
            elif (first := first_spelling.setdefault(folded(label), label)) != label:
                apart.append(f"{quoted(first)} and {quoted(label)}")
            composed.add(label)
        where = f"in column {quoted(self._column)}"
        if self._respelt:
            self._notes.add(f"labels {where} such as {self._respelt} were taken as one")
        if merged:
            self._notes.add(
                f"labels {where} that differ only in the Unicode form of their accents were taken "
                f"as one: {_first_few([quoted(label) for label in merged])}"
            )
        if apart:
            self._notes.add(
                f"labels {where} differ only by letter case, spacing or Unicode form, and were "
                f"kept apart: {_first_few(apart)}"
            )


def _unpadded(labels: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(labels, _PADDED, r"\1\2")


def _first_few(examples: list[str]) -> str:
    return "; ".join(examples[:3]) + (f"; {len(examples) - 3:,} more" if examples[3:] else "")
