"""Which parts the rows fall into, and how many each has."""

import collections
import dataclasses
from collections.abc import Hashable

import numpy as np

from halfwidth._inputs import label_codes
from halfwidth._inputs.grouping import MOST_GROUPS
from halfwidth._resampling.loop import require_room
from halfwidth._resampling.streams.chunks import Chunk, Part
from halfwidth._resampling.streams.rows import Columns


@dataclasses.dataclass
class Census:
    """Rows are counted whether or not their values are missing."""

    n_resamples: int
    rows: collections.Counter[Part] = dataclasses.field(default_factory=collections.Counter)
    unlabelled: int = 0
    columns: dict[int, Columns] = dataclasses.field(default_factory=dict)
    _categories: list[list[Hashable]] = dataclasses.field(default_factory=list)

    def add(self, chunk: Chunk) -> None:
        sizes = [0, chunk.size]
        if chunk.codes is not None:
            sizes = np.bincount(chunk.codes + 1, minlength=len(chunk.labels) + 1).tolist()
        self.unlabelled += sizes[0]
        for label, size in zip(chunk.labels, sizes[1:], strict=True):
            if size:
                self.rows[Part(label, chunk.side)] += size
        if chunk.side not in self.columns:
            self.columns[chunk.side] = Columns.of(chunk.data)
        self._categories = self._categories or chunk.categories
        self._require_room()

    def merge(self, other: "Census") -> "Census":
        both = Census(
            self.n_resamples,
            self.rows + other.rows,
            self.unlabelled + other.unlabelled,
            other.columns | self.columns,
            self._categories or other._categories,
        )
        both._require_room()
        return both

    def total(self, side: int) -> int:
        return sum(count for part, count in self.rows.items() if part.side == side)

    def labels(self) -> list[Hashable]:
        """As `bootstrap` orders them: sorted, or in the order of their categories."""
        seen = list(dict.fromkeys(part.label for part in self.rows))
        rows = [label if isinstance(label, tuple) else (label,) for label in seen]
        ranks = []
        for column, categories in zip(zip(*rows, strict=False), self._categories, strict=False):
            places = {label: place for place, label in enumerate(categories)}
            is_listed = all(label in places for label in column)
            ranks.append(
                [places[x] for x in column] if is_listed else label_codes.coded(column).codes
            )
        return [seen[place] for place in np.lexsort(np.array(ranks[::-1]))] if seen else []

    def _require_room(self) -> None:
        if len(self.rows) > MOST_GROUPS:
            raise ValueError(f"by must make at most {MOST_GROUPS:,} groups")
        require_room(self.n_resamples, len(self.rows))
