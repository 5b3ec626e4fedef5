"""Checks of options. Each error names the argument and what it takes."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

ALTERNATIVES = ("two-sided", "less", "greater")


def typed_key(key: Any) -> jax.Array:
    """One PRNG key, typed or legacy, as a typed key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim >= 1 and key.shape[-1] in (1, 2, 4):
        typed = jax.random.wrap_key_data(key)
    else:
        got = f"the seed {key}" if isinstance(key, numbers.Integral) else type(key).__name__
        raise TypeError(f"key must be a JAX PRNG key such as jax.random.key(0), got {got}")
    if typed.shape != ():
        raise ValueError(f"key must be one PRNG key, got shape {typed.shape}; use jax.vmap")
    return typed


def number(name: str, value: Any, takes: str) -> float:
    """A concrete real scalar as a float. `takes` completes "<name> must be ..."."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be {takes}, known when tracing; mark it static under jit")
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {takes}, got {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1, such as a confidence level."""
    takes = "a number between 0 and 1, such as 0.95"
    checked = number(name, value, takes)
    if not 0 < checked < 1:
        raise ValueError(f"{name} must be {takes}, got {value!r}")
    return checked


def count(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """A whole number in [least, most]. A whole float such as 1e6 is accepted."""
    takes = f"a whole number of at least {least:,}"
    checked = value if type(value) is int else number(name, value, takes)
    if not math.isfinite(checked) or checked != int(checked) or checked < least:
        raise ValueError(f"{name} must be {takes}, got {value!r}")
    if checked > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(checked):,}")
    return int(value)


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)
