"""Models that JAX does not run."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import overload

import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._running.processes import checked_workers

HostFunction = Callable[[np.random.Generator], PyTree]


@dataclasses.dataclass(frozen=True)
class HostModel:
    """A function of a `numpy.random.Generator`. JAX's threads take `turn` before they call it."""

    function: HostFunction
    workers: int | None = None
    turn: contextlib.AbstractContextManager[bool] = dataclasses.field(
        default_factory=threading.RLock, repr=False, compare=False
    )

    def __call__(self, generator: np.random.Generator) -> PyTree:
        return self.function(generator)

    def __reduce__(self) -> tuple[type, tuple[HostFunction, int | None]]:
        return HostModel, (self.function, self.workers)


@overload
def host_model(function: HostFunction, *, workers: int | None = None) -> HostModel: ...
@overload
def host_model(*, workers: int | None = None) -> Callable[[HostFunction], HostModel]: ...
def host_model(
    function: HostFunction | None = None, *, workers: int | None = None
) -> HostModel | Callable[[HostFunction], HostModel]:
    """Wrap a function of a `numpy.random.Generator` as a model. Also a decorator.

    Each draw gets a new generator, seeded from the key and the draw's number. The function runs
    in Python, one draw at a time and in float64; under `jit` and `vmap`, through a callback.

    Args:
        workers: the processes that share the draws of a concrete call, or -1 for one on each
            core. The result is the same for any number. It needs the `parallel` extra.

    >>> import jax, halfwidth as hw
    >>> model = hw.host_model(lambda rng: rng.exponential())
    >>> estimate = hw.sequential(jax.random.key(0), model, atol=0.1)
    >>> bool(abs(estimate.value - 1) < 0.2)
    True
    """
    workers = checked_workers(workers)
    if function is None and workers is not None:
        return functools.partial(host_model, workers=workers)
    if not callable(function):
        raise TypeError(f"function must take a Generator, got {type(function).__name__}")
    if isinstance(function, HostModel):
        return function if workers is None else dataclasses.replace(function, workers=workers)
    return HostModel(function, workers)
