"""Users' own functions as statistics."""

import contextlib
import dataclasses
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.programs import constants_differ
from halfwidth._inputs.surroundings import contents_of, outside_values
from halfwidth._inputs.tables import Table
from halfwidth._results.components import as_pytree
from halfwidth._statistics.base import Statistic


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


def traced_alike(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The program of a function and the shapes of its result, if a second trace agrees."""
    (program, shapes), (again, _) = (
        jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        for _ in range(2)
    )
    if constants_differ(program, again):
        raise TypeError(
            "the function takes numbers that change from call to call, such as NumPy's random ones"
        )
    return program, shapes


class Function:
    """A user's callable as a cache key.

    It equals another only if the variables that it reads from outside are as they were.
    Otherwise a function that reads a loop variable would get the first pass's compiled code.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if isinstance(function, Function):
            function = function.function
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        self.function: Callable[..., Any] = function
        self._bindings = (function, *outside_values(function))  # Keeps the ids in use.
        bound = tuple(map(_by_value_or_identity, self._bindings))
        self._contents = contents_of(bound)
        self._key = (bound, self._contents.version_for(self._bindings))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not is_traced():
            return self.function(*arguments, **options)
        with self._contents.noting_writes(self._bindings):
            return self.function(*arguments, **options)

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

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        return as_pytree(self.function(*data))

    def weighted(self, xp: Namespace, prepared: Any, weights: tuple[Any, ...]) -> Any:
        raise TypeError("a plain function takes no weights; wrap one that does in stats.weighted")


@dataclasses.dataclass(frozen=True)
class Weighted(Statistic):
    """`function(data, weights)`. With `separate`, each sample has weights of its own."""

    function: Function
    separate: bool = False

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        dtype = xp.result_type(*(array.dtype for array in tables.arrays_of(data)), np.float32)
        ones = tuple(xp.ones(tables.row_count(table), dtype) for table in data)
        return self.weighted(xp, data, ones)

    def weighted(self, xp: Namespace, prepared: Any, weights: tuple[Any, ...]) -> Any:
        data = prepared[0] if len(prepared) == 1 else prepared
        return as_pytree(self.function(data, weights if self.separate else weights[0]))


def _by_value_or_identity(value: Any) -> Any:
    by_value = int | float | str | np.number | Statistic | types.MethodType
    return (type(value), value) if isinstance(value, by_value) else id(value)
