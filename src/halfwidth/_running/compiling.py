"""Making a kernel into a program for one device, or for a mesh of them."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from halfwidth._arrays.tracing import jax_config
from halfwidth._arrays.types import PyTree
from halfwidth._results.status import warn_caller

# `kernel(static, numbers, *shared)` returns arrays whose axis 0 follows that of `numbers`, which
# is the axis that a mesh splits.
Kernel = Callable[..., PyTree]
Marked = TypeVar("Marked", bound=Kernel)

_AXIS = "work"
_MOST_KEPT = 128  # A program takes about 2 MB.
_ONE_AT_A_TIME = threading.Lock()


def quick_to_compile(kernel: Marked) -> Marked:
    """Mark a kernel whose loops repeat no work that matters, so that XLA need hoist nothing.

    On a CPU each hoisted scalar is a program of its own, which nearly doubles the wait.
    """
    vars(kernel)["hoists_nothing"] = True
    return kernel


def mesh_of(devices: Iterable[jax.Device]) -> Mesh:
    return Mesh(np.array([*devices]), (_AXIS,), axis_types=(AxisType.Auto,))


def spread(kernel: Kernel, mesh: Mesh | None, gathered: bool = True) -> Kernel:
    """`kernel` with its numbers split evenly over a flat mesh.

    Every device gets all results if they are `gathered`, and otherwise keeps its own.
    """
    if mesh is None:
        return kernel

    def on_mesh(static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        # Inside `jax.set_mesh`, JAX maps over no other mesh.
        context = jax.sharding.get_abstract_mesh()
        own, axes = (context, context.axis_names) if context.size == mesh.size else (mesh, (_AXIS,))
        if own is context and context.explicit_axes:
            numbers = jax.reshard(numbers, PartitionSpec(context.explicit_axes))

        def on_device(numbers: PyTree, shared: tuple[PyTree, ...]) -> PyTree:
            results = kernel(static, numbers, *shared)
            return jax.lax.all_gather(results, axes, tiled=True) if gathered else results

        specs = (PartitionSpec(axes), PartitionSpec())
        return jax.shard_map(
            on_device, mesh=own, in_specs=specs, out_specs=specs[gathered], check_vma=False
        )(numbers, shared)

    return on_mesh


def warn_if_hosts_cache_programs() -> None:
    if jax_config.jax_compilation_cache_dir and jax_config.jax_enable_compilation_cache:
        warn_caller(
            "JAX can hang when the CPUs of several hosts run a program from its compilation "
            "cache. Set JAX_ENABLE_COMPILATION_CACHE=false for this job.",
            UserWarning,
        )


class Programs:
    """The programs of one job, which keeps them all. Between jobs, only the latest are kept."""

    def __init__(self, mesh: Mesh | None, on_cpu: bool, threaded: bool) -> None:
        self._jitted = functools.cache(functools.partial(_jitted, mesh, on_cpu, threaded))

    def run(self, kernel: Kernel, static: Hashable, *arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        form = static, structure, *(getattr(leaf, "shape", ()) for leaf in leaves)
        with _ONE_AT_A_TIME:  # Or each thread would make, and compile, a program of its own.
            program = self._jitted(kernel, form)
        return program(static, *arguments)


@functools.lru_cache(maxsize=_MOST_KEPT)
def _jitted(mesh: Mesh | None, on_cpu: bool, threaded: bool, kernel: Kernel, _: Hashable) -> Kernel:
    """A new function for each form of the arguments, since JAX keeps a program while that lives."""
    options = _cpu_options(threaded, hasattr(kernel, "hoists_nothing")) if on_cpu else None
    on_mesh = spread(kernel, mesh, gathered=mesh is not None and mesh.is_multi_process)
    own = functools.wraps(on_mesh)(lambda *arguments: on_mesh(*arguments))
    return jax.jit(own, static_argnums=0, compiler_options=options)


def _cpu_options(threaded: bool, hoists_nothing: bool) -> dict[str, str | int]:
    """Options that change speed alone, so an XLA that does not know them can do without."""
    options: dict[str, str | int] = {"xla_cpu_prefer_vector_width": 512}
    skipped = ["while-loop-invariant-code-motion", "tree_reduction_rewriter"] * hoists_nothing
    if threaded:  # With a task on every core, XLA's own use of threads only adds hand-overs.
        skipped.append("cpu-parallel-task-assigner")
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return options if _are_known(*options.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, str | int]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
