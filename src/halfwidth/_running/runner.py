"""What kernels need from whoever runs them."""

from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar

from halfwidth._arrays.types import Namespace, PyTree

# kernel(static, numbers, *shared) returns arrays whose axis 0 follows `numbers`.
Kernel = Callable[..., PyTree]

Marked = TypeVar("Marked", bound=Kernel)


def quick_to_compile(kernel: Marked) -> Marked:
    """Mark a kernel whose loops repeat no work that matters, so that XLA need hoist nothing.

    On a CPU each hoisted scalar is a program of its own, which nearly doubles the wait.
    """
    vars(kernel)["hoists_nothing"] = True
    return kernel


class Runner(Protocol):
    """Calls from the host, where `xp` is NumPy, or inline calls under tracing.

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
    def resident_bytes(self) -> float:
        """The most data to keep on a device from one batch to the next."""

    @property
    def resamples(self) -> int | None:
        """The size of the job, if it was given."""

    @property
    def most_threads(self) -> int | None:
        """The user's `workers`."""

    @property
    def most_lanes(self) -> int | None:
        """If any number of lanes compiles alike, the most that a call should have."""

    def is_small(self, cost: float) -> bool:
        """Whether NumPy would finish the whole job in about the time that compiling takes.

        `cost` is NumPy's work for one resample, in rows drawn and summed for a mean.
        """

    def for_part(self, share: float) -> "Runner":
        """The runner for this share of the job's rows, which is small only if the whole is."""

    def elastic(self, rows: int, width: int) -> "Runner":
        """A runner with `most_lanes`, if resamples of such a table are light work here."""

    def place(self, tree: PyTree) -> PyTree: ...
    def launch(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        """`run`, for results that only go to another kernel and may stay on the device."""

    def run(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree: ...
    def in_order(self, task: Callable[..., PyTree], items: PyTree) -> PyTree: ...
