"""Where a job's kernels run: in NumPy, compiled, or inside the caller's trace."""

import dataclasses
from collections.abc import Hashable
from typing import Self

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Namespace, PyTree
from halfwidth._running import elastic, repeats
from halfwidth._running.batching import Batching
from halfwidth._running.compiling import Kernel
from halfwidth._running.inline import Inline
from halfwidth._running.workers import HOST_BATCH_BYTES, Workers

# NumPy draws and sums this many rows in about the time that XLA takes to compile one kernel.
SMALL_JOB = 2**27


@dataclasses.dataclass(frozen=True)
class Backend:
    """A kernel first calls `prepare` with its cost, and then uses the backend that it gets.

    Attributes:
        resamples: the size of the job. If it is None, every kernel is compiled.
        batch_size: the user's, if one was given.
        share: the part of the job's rows that this backend serves.
        compiles: False if kernels run in NumPy.
        elastic_lanes: if the compiled kernel takes any number of lanes, the most to give it.
    """

    workers: Workers | Inline
    resamples: int | None = None
    batch_size: int | None = None
    share: float = 1.0
    compiles: bool = True
    elastic_lanes: int | None = None

    def prepare(self, cost: float, table: tuple[int, int] | None = None) -> Self:
        """The backend for a kernel: NumPy, if that would finish the job before XLA had compiled.

        Args:
            cost: NumPy's work for one resample, in rows drawn and summed for a mean.
            table: the rows and columns that the kernel reads, if it can be made elastic.
        """
        if self.is_traced or not self.compiles:
            return self
        if self.resamples is not None and self.resamples * max(cost, 1) <= SMALL_JOB * self.share:
            return dataclasses.replace(self, compiles=False, elastic_lanes=None)
        if table is None or self.wide or self.workers.mesh is not None:
            return self
        return dataclasses.replace(self, elastic_lanes=elastic.most_lanes(*table))

    def for_share(self, share: float) -> Self:
        """For a part of the job, which stays in NumPy only if the whole job is small."""
        return dataclasses.replace(self, share=self.share * share)

    @property
    def is_traced(self) -> bool:
        return isinstance(self.workers, Inline)

    @property
    def xp(self) -> Namespace:
        """The namespace of the code around the kernels."""
        return jnp if self.is_traced else np

    @property
    def wide(self) -> bool:
        """Whether kernels take the accelerator's layout."""
        return self.compiles and self.workers.wide

    @property
    def devices(self) -> int:
        return self.workers.devices if self.compiles else 1

    @property
    def batch_bytes(self) -> int:
        """The memory that one batch may take on one device."""
        return self.workers.batch_bytes if self.compiles else HOST_BATCH_BYTES

    @property
    def resident_bytes(self) -> float:
        """The most data to keep on a device from one batch to the next."""
        return self.workers.resident_bytes if self.compiles else 2 * HOST_BATCH_BYTES

    def batching(self, lanes: int, long_steps: bool = False) -> Batching:
        """For a kernel that wants `lanes` replicates on each device, unless the user chose.

        NumPy gains from threads only if the kernel has `long_steps`, in which it releases the GIL.
        """
        if not self.compiles:
            return Batching(self.batch_size or lanes, 1, "threads" if long_steps else None)
        if self.elastic_lanes and self.batch_size:
            return Batching(min(self.batch_size, self.elastic_lanes), 1, "threads")
        if self.elastic_lanes:
            return Batching(self.elastic_lanes, elastic.GROUP, "threads")
        size = self.devices * (ceil_div(self.batch_size or 0, self.devices) or lanes)
        if self.is_traced:
            return Batching(size, self.devices, None, is_traced=True)
        return Batching(size, size, "threads")

    def place(self, tree: PyTree) -> PyTree:
        """Copy arrays to where the kernels run once, so that each batch need not."""
        return self.workers.place(tree) if self.compiles else tree

    def run(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        if not self.compiles:
            assert isinstance(self.workers, Workers)
            return repeats.run(self.workers, kernel, static, numbers, *shared)
        if self.elastic_lanes:
            return elastic.run(self.workers.run, kernel, static, numbers, *shared)
        return self.workers.run(kernel, static, numbers, *shared)

    def launch(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        """`run`, for results that only go to another kernel and so may stay on the device."""
        stays = self.compiles and not self.elastic_lanes
        return (self.workers.launch if stays else self.run)(kernel, static, numbers, *shared)
