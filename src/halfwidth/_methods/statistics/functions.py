"""Users' own functions as statistics."""

import contextlib
import dataclasses
import dis
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from halfwidth._methods.statistics.base import Statistic
from halfwidth._numerics import tables
from halfwidth._numerics.tables import Table


class Untraceable(TypeError):
    """A user's function failed under tracing. It may still work on NumPy arrays."""


@contextlib.contextmanager
def tracing(what: str) -> Iterator[None]:
    """Report any failure as `Untraceable`: other libraries reject tracers in many ways."""
    try:
        yield
    except Exception as error:
        first_line = (str(error).splitlines() or [""])[0]
        raise Untraceable(
            f"JAX cannot trace {what} ({type(error).__name__}: {first_line[:200]})"
        ) from error


class Function:
    """A user's callable as a cache key.

    It equals another only if the variables that it reads from outside are bound as they were.
    Otherwise a function that reads a loop variable would get the first pass's compiled code.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if isinstance(function, Function):
            function = function.function
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        self.function: Callable[..., Any] = function
        self._bindings = (function, *_outside_values(function, depth=3))  # Keeps the ids in use.
        self._key = tuple(map(_by_value_or_identity, self._bindings))

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, ("function", self.function)  # Identities differ in another process.

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


@dataclasses.dataclass(frozen=True)
class Plain(Statistic):
    """Any function of the data, with no known structure."""

    function: Function
    takes_weights = False

    def evaluate(self, xp: Any, data: tuple[Table, ...]) -> Any:
        return self.function(*data)

    def weighted(self, xp: Any, prepared: Any, weights: tuple[Any, ...]) -> Any:
        raise TypeError("a plain function takes no weights; wrap one that does in stats.weighted")


@dataclasses.dataclass(frozen=True)
class Weighted(Statistic):
    """`function(data, weights)`. With `separate`, each sample has weights of its own."""

    function: Function
    separate: bool = False

    def evaluate(self, xp: Any, data: tuple[Table, ...]) -> Any:
        dtype = xp.result_type(*(array.dtype for array in tables.arrays_of(data)), np.float32)
        ones = tuple(xp.ones(tables.row_count(table), dtype) for table in data)
        return self.weighted(xp, data, ones)

    def weighted(self, xp: Any, prepared: Any, weights: tuple[Any, ...]) -> Any:
        data = prepared[0] if len(prepared) == 1 else prepared
        return self.function(data, weights if self.separate else weights[0])


def _by_value_or_identity(value: Any) -> Any:
    by_value = int | float | str | np.number | Statistic | types.MethodType
    return (type(value), value) if isinstance(value, by_value) else id(value)


def _outside_values(function: Any, depth: int) -> Iterator[Any]:
    """The globals and closure variables that a Python function, or one it calls, only reads."""
    if not isinstance(function, types.FunctionType) or depth == 0:
        return
    visible = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _names_only_read(function.__code__):
        try:
            value = visible[name].cell_contents if name in visible else function.__globals__[name]
        except (KeyError, ValueError):  # A builtin, a local of an inner function, or unbound.
            continue
        yield value
        if getattr(value, "__module__", None) == function.__module__:
            yield from _outside_values(value, depth - 1)


@functools.lru_cache(maxsize=256)
def _names_only_read(code: types.CodeType) -> tuple[str, ...]:
    def names(*operations: str) -> set[str]:
        return {step.argval for step in dis.get_instructions(code) if step.opname in operations}

    inner = (_names_only_read(c) for c in code.co_consts if isinstance(c, types.CodeType))
    read = names("LOAD_GLOBAL", "LOAD_DEREF").union(*inner)
    return tuple(sorted(read - names("STORE_GLOBAL", "STORE_DEREF")))
