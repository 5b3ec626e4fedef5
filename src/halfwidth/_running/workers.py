"""Spreading numbered work over the threads of one device, or over a mesh of devices."""

import collections
import concurrent.futures
import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from halfwidth._arrays.settings import as_in_this_thread, own_settings, without_mesh
from halfwidth._arrays.tracing import jax_config
from halfwidth._arrays.types import Namespace, Numeric, PyTree
from halfwidth._running.compiling import Kernel, Programs, mesh_of, warn_if_hosts_cache_programs
from halfwidth._running.cores import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

HOST_BATCH_BYTES = 2**26


class Cancelled(Exception):
    """Ends a task whose result is no longer wanted."""


def flat_mesh(mesh: object) -> Mesh | None:
    """The user's mesh with all its devices along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    return mesh_of(mesh.devices.ravel())


class Workers:
    """Where a concrete call runs. Leaving the `with` block cancels the tasks still under way."""

    xp: Namespace = np

    def __init__(self, mesh: Mesh | None = None, most_threads: int | None = None) -> None:
        self.most_threads = most_threads
        self.mesh = flat_mesh(mesh)
        chosen = jax_config.jax_default_device
        local = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
        if self.mesh is None and len(local) > 1:
            self.mesh = mesh_of(local)
        self._device = local[0] if self.mesh is None else self.mesh.local_devices[0]
        self.devices: int = 1 if self.mesh is None else self.mesh.size
        self.platform: str = self._device.platform
        self.spans_hosts: bool = self.mesh is not None and self.mesh.is_multi_process
        if self.spans_hosts and self.platform == "cpu":
            warn_if_hosts_cache_programs()
        # XLA runs these loops on one core.
        cores = usable_cores() if self.platform == "cpu" and self.devices == 1 else 1
        self.threads = min(cores, most_threads or cores)
        self._programs = Programs(self.mesh, self.platform == "cpu", self.threads > 1)
        self._cancelled = threading.Event()
        # While one thread waits for an accelerator's batch, a second has sent the next. Across
        # hosts there are collectives, which one thread must issue in one order.
        waiting = 1 if self.spans_hosts else min(2, most_threads or 2)
        self._at_once = max(self.threads, waiting if self.wide or self.devices > 1 else 1)
        self._pool = concurrent.futures.ThreadPoolExecutor(self._at_once, "halfwidth")
        self._contexts = contextlib.ExitStack()

    def __reduce__(self) -> tuple[type[Self], tuple[None, int]]:
        """In a worker process, a copy has one thread of its own."""
        return type(self), (None, 1)

    def __enter__(self) -> Self:
        self._contexts.enter_context(without_mesh())
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        self._contexts.close()
        self._pool.shutdown(cancel_futures=True)

    def on_leaving(self, function: Callable[..., None], *arguments: object) -> None:
        self._contexts.callback(function, *arguments)

    @property
    def wide(self) -> bool:
        """Whether kernels take the accelerator's layout: a few wide steps, not many small ones."""
        return self.platform != "cpu"

    @property
    def batch_bytes(self) -> int:
        """The memory that one batch may take on one device."""
        limit = (self._device.memory_stats() or {}).get("bytes_limit")
        return limit // 16 if limit else HOST_BATCH_BYTES

    @property
    def resident_bytes(self) -> float:
        """On a CPU the device's memory is the host's, of which a second copy is not welcome."""
        limit = (self._device.memory_stats() or {}).get("bytes_limit")
        return limit // 2 if limit else math.inf if self.wide else 2 * HOST_BATCH_BYTES

    @own_settings()
    def place(self, tree: PyTree) -> PyTree:
        """Copy arrays to every device once, so that each batch need not."""
        if self.mesh is None:
            return jax.device_put(tree, self._device)
        everywhere = jax.NamedSharding(self.mesh, PartitionSpec())
        if not self.spans_hosts:
            return jax.device_put(tree, everywhere)

        def replicate(leaf: Numeric) -> jax.Array:
            whole = np.asarray(leaf)
            return jax.make_array_from_callback(whole.shape, everywhere, lambda _: whole)

        return jax.tree.map(replicate, tree)

    @own_settings()
    def launch(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        """Start a compiled kernel. `len(numbers)` is a multiple of `devices`.

        `shared` holds NumPy values, or arrays from `place` or `launch`; keys go as their data.
        """
        if self._cancelled.is_set():
            raise Cancelled
        return self._programs.run(kernel, static, numbers, *shared)

    @own_settings()
    def run(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        """`launch`, then wait for the results as NumPy arrays."""
        return jax.tree.map(np.asarray, self.launch(kernel, static, numbers, *shared))

    def in_order(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`map(task, items)` on all threads, a few items ahead. `items` may be endless."""
        if self._at_once == 1:
            yield from map(task, items)
            return
        with np.errstate(all="ignore"):
            as_the_caller = as_in_this_thread(task)
        pending: collections.deque[concurrent.futures.Future[Result]] = collections.deque()
        try:
            for item in items:
                pending.append(self._pool.submit(as_the_caller, item))
                if len(pending) >= 2 * self._at_once:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
