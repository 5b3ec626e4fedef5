"""What kernels need from whoever runs them, and the rows that they sum."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol

from halfwidth._statistics.means import Pairs


class Runner(Protocol):
    """Compiled calls from the host, where `xp` is NumPy, or inline calls under tracing.

    A kernel is `kernel(static, numbers, *shared)`. Axis 0 of `numbers`, and of the results, runs
    over replicates, and is what a mesh splits.
    """

    @property
    def xp(self) -> Any: ...
    @property
    def wide(self) -> bool: ...
    @property
    def devices(self) -> int: ...
    @property
    def batch_bytes(self) -> int: ...
    @property
    def most_lanes(self) -> int | None:
        """If any number of lanes compiles alike, the most that a call should have."""

    def elastic(self, rows: int, width: int) -> "Runner":
        """A runner with `most_lanes`, if resamples of such a table are light work here."""

    def place(self, tree: Any) -> Any: ...
    def run(self, kernel: Any, static: Hashable, numbers: Any, *shared: Any) -> Any: ...
    def in_order(self, task: Any, items: Any) -> Any: ...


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
