"""The rows of a stream: checked, copied and regrouped into slabs, whatever chunks they came in."""

import collections
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from halfwidth._inputs import tables
from halfwidth._inputs.groups import checked_labels
from halfwidth._inputs.tables import Table
from halfwidth._statistics.means import row_layout


class Rows(NamedTuple):
    """Paired tables, and each row's cluster as a uint64 if there are clusters."""

    data: tuple[Table, ...]
    ids: np.ndarray | None

    @classmethod
    def of_chunk(cls, chunk: Any, cluster: Any) -> "Rows":
        ids = None
        if cluster is not None:
            chunk, labels = _without_column(chunk, cluster)
            ids = _cluster_ids(checked_labels(labels, f"a chunk's column {cluster!r}"))
        parts = chunk if isinstance(chunk, tuple) else (chunk,)
        data = tuple(tables.as_table(part, "a chunk") for part in parts)
        lengths = {tables.row_count(table) for table in data} | (
            {len(ids)} if ids is not None else set()
        )
        if len(lengths) != 1:
            raise ValueError(
                f"a chunk's columns must have one length, got lengths {sorted(lengths)}"
            )
        return cls(data, ids)

    @property
    def size(self) -> int:
        return tables.row_count(self.data)

    def shape(self) -> Any:
        """What every chunk of one stream has in common."""
        names = [list(table) for table in self.data if isinstance(table, Mapping)]
        return row_layout(self.data), names

    def part(self, start: int, stop: int | None = None) -> "Rows":
        """A copy, since a reader may fill the same buffer again."""
        data = tables.map_arrays(lambda array: np.array(array[start:stop], np.float64), self.data)
        return Rows(data, None if self.ids is None else self.ids[start:stop])

    def followed_by(self, later: "Rows") -> "Rows":
        more = iter(tables.arrays_of(later.data))
        data = tables.map_arrays(lambda array: np.concatenate([array, next(more)]), self.data)
        return Rows(data, None if self.ids is None else np.concatenate([self.ids, later.ids]))  # type: ignore[list-item]

    def digest(self, before: str) -> str:
        """A digest of these rows and of those that gave `before`."""
        digest = hashlib.sha256(before.encode())
        for array in tables.arrays_of(self.data):
            digest.update(np.where(np.isnan(array), np.nan, array).astype("<f8", order="C").data)
        if self.ids is not None:
            digest.update(self.ids.astype("<u8").data)
        return digest.hexdigest()


def appended(buffer: tuple[Rows, ...], rows: Rows) -> tuple[Rows, ...]:
    """Pieces of like size are joined, so that tiny chunks cost n log n and not n²."""
    while buffer and buffer[-1].size <= rows.size:
        buffer, rows = buffer[:-1], buffer[-1].followed_by(rows)
    return (*buffer, rows)


def joined(buffer: tuple[Rows, ...]) -> Rows:
    rows = buffer[-1]
    for earlier in reversed(buffer[:-1]):
        rows = earlier.followed_by(rows)
    return rows


def _without_column(chunk: Any, name: Any) -> tuple[Any, Any]:
    """The other columns, and that one."""
    if isinstance(chunk, tuple):
        columns: dict[Any, Any] = dict(enumerate(chunk))
    elif isinstance(chunk, Mapping):
        columns = dict(chunk)
    else:
        columns = {label: chunk[label] for label in tables.column_labels(chunk)}
    if name not in columns or len(columns) < 2:
        raise ValueError(
            f"cluster must name one of a chunk's columns, beside the data; "
            f"got {name!r} and {list(columns)}"
        )
    labels = columns.pop(name)
    return (
        tuple(columns.values()) if isinstance(chunk, tuple) else collections.OrderedDict(columns)
    ), labels


def _cluster_ids(labels: np.ndarray) -> np.ndarray:
    """The same label gives the same id in any chunk or process, as an integer or as a float."""
    if labels.dtype.kind in "biu":
        return labels.astype(np.uint64)
    if labels.dtype.kind == "f":
        numbers = labels.astype(np.float64)
        whole = (numbers == np.floor(numbers)) & (abs(numbers) < 2**63)
        return np.where(
            whole, np.where(whole, numbers, 0).astype(np.int64), numbers.view(np.int64)
        ).view(np.uint64)
    if labels.dtype.kind == "M":
        return labels.astype("datetime64[us]").view(np.uint64)
    distinct, places = np.unique(labels.astype(str), return_inverse=True)
    hashes = b"".join(
        hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
        for text in distinct.tolist()
    )
    return np.frombuffer(hashes, "<u8")[places]
