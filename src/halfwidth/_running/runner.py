"""What kernels need from whoever runs them."""

from collections.abc import Hashable
from typing import Any, Protocol

from halfwidth._arrays.types import Namespace


class Runner(Protocol):
    """Compiled calls from the host, where `xp` is NumPy, or inline calls under tracing.

    A kernel is `kernel(static, numbers, *shared)`. Axis 0 of `numbers`, and of the results, runs
    over replicates, and is what a mesh splits.
    """

    @property
    def xp(self) -> Namespace: ...
    @property
    def wide(self) -> bool: ...
    @property
    def devices(self) -> int: ...
    @property
    def batch_bytes(self) -> int: ...
    @property
    def most_lanes(self) -> int | None:
        """If any number of lanes compiles alike, the most that a call should have."""

    def is_small(self, cost: float) -> bool:
        """Whether NumPy would finish the whole job in about the time that compiling takes.

        `cost` is NumPy's work for one resample, in rows drawn and summed for a mean.
        """

    def elastic(self, rows: int, width: int) -> "Runner":
        """A runner with `most_lanes`, if resamples of such a table are light work here."""

    def place(self, tree: Any) -> Any: ...
    def run(self, kernel: Any, static: Hashable, numbers: Any, *shared: Any) -> Any: ...
    def in_order(self, task: Any, items: Any) -> Any: ...
