"""Rows set aside by group: in memory while they are few, else in a temporary file.

The exact bootstrap needs each group's row count before it starts, and a pipe can be read once.
"""

import collections
import tempfile
from collections.abc import Iterator
from typing import Self

import pyarrow as pa

from halfwidth._cli.rows import Labels

MOST_BYTES_HELD = 2**26


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MOST_BYTES_HELD, prefix="halfwidth-")  # noqa: SIM115
        self._spans: dict[Labels, list[tuple[int, int]]] = collections.defaultdict(list)
        self._schema: pa.Schema | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, labels: Labels, batch: pa.RecordBatch) -> None:
        message, self._schema = batch.serialize(), batch.schema
        self._spans[labels].append((self._file.tell(), message.size))
        try:
            self._file.write(message)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"cannot keep the chosen columns in {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to a folder with more room"
            ) from error

    def size(self, labels: Labels) -> int:
        """A group's bytes."""
        return sum(size for _, size in self._spans[labels])

    def batches(self, labels: Labels) -> Iterator[pa.RecordBatch]:
        for start, size in self._spans[labels]:
            self._file.seek(start)
            yield pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self._schema)
