"""The rows that a kernel sums, and what such a kernel offers."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np

from halfwidth._arrays.types import Array, Numeric
from halfwidth._resampling.kernels.means.sizes import slab_rows
from halfwidth._running.backend import Backend
from halfwidth._statistics.means import Pairs

Piece = TypeVar("Piece")


@dataclasses.dataclass(frozen=True)
class FeatureRows:
    """An (n, width) array of features that is made a slice at a time.

    Attributes:
        column: the data, where they are one column.
        of_values: on the host, the features of any values of that column.
        pairs: on the host, the columns of which the last features are the products.
    """

    n: int
    width: int
    read: Callable[[slice | Array], Array]
    column: Array | None = None
    of_values: Callable[[np.ndarray], Array] | None = None
    pairs: Pairs = ()

    @classmethod
    def of(cls, table: Array, column: Array | None = None) -> "FeatureRows":
        return cls(len(table), table.shape[1], lambda rows: table[rows], column)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.width

    def whole(self) -> Array:
        return self.read(slice(None))

    def slices(self, cells: int = 2**16) -> Iterator[slice]:
        """Slices of rows whose features stay in the cache."""
        step = max(1, cells // self.width)
        return (slice(start, start + step) for start in range(0, self.n, step))


class Summer(Protocol):
    """Sums the features over resamples, without building them."""

    backend: Backend  # The one that suits this much work.
    lanes: int  # The replicates for each of its devices in one call.

    def __call__(self, numbers: Array) -> tuple[Array, Numeric]:
        """The (replicates, width) sums, and the number of rows in each."""

    def weights(self, number: Array) -> Array:
        """How often one replicate counts each row. Slow: derivatives and tests use it."""


def placed_pieces(
    backend: Backend, rows: FeatureRows, make: Callable[[int, Array], Piece]
) -> Callable[[], Iterator[Piece]]:
    """`make(start, features)` for each slab: kept if they fit the device, else made each time."""
    step = slab_rows(rows.width) if backend.xp is np else rows.n

    def pieces() -> Iterator[Piece]:
        return (make(at, rows.read(slice(at, at + step))) for at in range(0, rows.n, step))

    return pieces if 8 * rows.n * rows.width > backend.resident_bytes else list(pieces()).__iter__
