"""Models that JAX does not run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from halfwidth._simulation.models import HostModel


def host_model(function: Callable[[np.random.Generator], Any]) -> HostModel:
    """Wrap a function of a `numpy.random.Generator` as a model. Also a decorator.

    Each draw gets a new generator, seeded from the key and the draw's number. The function runs
    in Python on the calling thread, in float64, and through a callback under `jit` and `vmap`.

    >>> import jax, halfwidth as hw
    >>> model = hw.host_model(lambda rng: rng.exponential())
    >>> estimate = hw.sequential(jax.random.key(0), model, atol=0.1)
    >>> bool(abs(estimate.value - 1) < 0.2)
    True
    """
    if not callable(function):
        raise TypeError(f"function must take a Generator, got {type(function).__name__}")
    return function if isinstance(function, HostModel) else HostModel(function)
