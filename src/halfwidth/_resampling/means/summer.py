"""The rows that a kernel sums, and what such a kernel offers."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from halfwidth._statistics.means import Pairs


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
    read: Callable[[Any], Any]
    column: Any = None
    of_values: Callable[[Any], Any] | None = None
    pairs: Pairs = ()

    @classmethod
    def of(cls, table: Any, column: Any = None) -> "FeatureRows":
        return cls(len(table), table.shape[1], lambda rows: table[rows], column)

    def whole(self) -> Any:
        return self.read(slice(None))

    def slices(self, cells: int = 2**16) -> Iterator[slice]:
        """Slices of rows whose features stay in the cache."""
        step = max(1, cells // self.width)
        return (slice(start, start + step) for start in range(0, self.n, step))


class Summer(Protocol):
    """Sums the features over resamples, without building them."""

    lanes: int  # The replicates per device in one call.

    def __call__(self, numbers: Any) -> tuple[Any, Any]:
        """The (replicates, width) sums, and the number of rows in each."""

    def weights(self, number: Any) -> Any:
        """How often one replicate counts each row. Slow: derivatives and tests use it."""
