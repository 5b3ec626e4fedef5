"""Running kernels inside the caller's trace, in place of `Workers`."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import PyTree
from halfwidth._running.compiling import Kernel, spread

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Inline:
    mesh: Mesh | None
    wide: bool

    xp = jnp
    resident_bytes = math.inf

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def batch_bytes(self) -> int:
        return 2**28 if self.wide else 2**26  # The device is not known while tracing.

    def place(self, tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, tree)

    @own_settings()
    def run(self, kernel: Kernel, static: Hashable, numbers: PyTree, *shared: PyTree) -> PyTree:
        return spread(kernel, self.mesh)(static, numbers, *shared)

    launch = run

    def in_order(self, task: Callable[..., PyTree], items: PyTree) -> PyTree:
        return jax.lax.map(task, items)


@own_settings()
def on_each_platform(run: Callable[[Inline], Result], mesh: Mesh | None) -> Result:
    """Trace `run` in both layouts. Only the one for the platform lowered for is compiled."""
    return jax.lax.platform_dependent(
        cpu=lambda: run(Inline(mesh, wide=False)), default=lambda: run(Inline(mesh, wide=True))
    )
