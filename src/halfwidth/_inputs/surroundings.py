"""What a user's function reads from outside itself, so that a change there compiles it again."""

import contextlib
import dataclasses
import dis
import functools
import itertools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_CALL_DEPTH, _CONTENT_DEPTH = 3, 3
_MOST_ITEMS, _MOST_BYTES = 64, 2**15
_CODE = types.ModuleType | type | types.FunctionType
_ABSENT = object()
_versions = itertools.count()


def outside_values(function: Any, depth: int = _CALL_DEPTH) -> Iterator[Any]:
    """What a function, or one that it calls, only reads: globals, closures and bound arguments."""
    if depth == 0:
        return
    if isinstance(function, types.MethodType):
        yield function.__self__
        yield from outside_values(function.__func__, depth)
    elif isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values())
        yield from outside_values(function.func, depth)
    elif isinstance(function, types.FunctionType):
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        for name in _names_only_read(function.__code__):
            try:
                value = cells[name].cell_contents if name in cells else function.__globals__[name]
            except (KeyError, ValueError):  # A builtin, a local of an inner function, or unbound.
                continue
            yield value
            if getattr(value, "__module__", None) == function.__module__:
                yield from outside_values(value, depth - 1)


@dataclasses.dataclass
class Contents:
    """The items and attributes inside a function's outside values, as they were last seen.

    Places that the function itself writes to, such as a count of its calls, are not watched.
    """

    seen: dict[Any, Any] = dataclasses.field(default_factory=dict)
    written: set[Any] = dataclasses.field(default_factory=set)
    version: int = -1

    def version_for(self, values: tuple[Any, ...]) -> int:
        """A number that changes whenever anything watched does."""
        now = _snapshot(values)
        if self.version < 0 or _changed(self.seen, now) - self.written:
            self.seen, self.version = now, next(_versions)
        return self.version

    @contextlib.contextmanager
    def noting_writes(self, values: tuple[Any, ...]) -> Iterator[None]:
        before = _snapshot(values)
        try:
            yield
        finally:
            self.written |= _changed(before, _snapshot(values))


@functools.lru_cache(maxsize=256)
def contents_of(_bindings: Hashable) -> Contents:
    return Contents()


class _Same:
    """Equal for the same object alone, which it keeps so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self._id, self._kept = id(value), None if isinstance(value, jax.core.Tracer) else value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._id == other._id


def _snapshot(values: tuple[Any, ...]) -> dict[Any, Any]:
    return {
        place: state
        for number, value in enumerate(values)
        for place, state in _states((number,), value, _CONTENT_DEPTH)
    }


def _states(place: tuple[Any, ...], value: Any, depth: int) -> Iterator[tuple[Any, Any]]:
    """Each named part has a place of its own; a sequence has one for all its items."""
    has_parts = depth > 0 and not isinstance(value, _CODE | jax.Array)
    parts = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    if value is None or isinstance(value, int | float | str | np.number):
        yield place, repr(value)
    elif isinstance(value, np.ndarray) and value.nbytes <= _MOST_BYTES:
        yield place, (value.shape, value.dtype, value.tobytes())
    elif has_parts and isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        yield place, [list(_states((), item, depth - 1)) for item in value]
    elif has_parts and isinstance(parts, dict) and len(parts) <= _MOST_ITEMS:
        for name, part in list(parts.items()):
            yield from _states((*place, name), part, depth - 1)
    else:
        yield place, _Same(value)


def _changed(before: dict[Any, Any], after: dict[Any, Any]) -> set[Any]:
    return {
        place
        for place in before.keys() | after.keys()
        if before.get(place, _ABSENT) != after.get(place, _ABSENT)
    }


@functools.lru_cache(maxsize=256)
def _names_only_read(code: types.CodeType) -> tuple[str, ...]:
    def names(*operations: str) -> set[str]:
        return {step.argval for step in dis.get_instructions(code) if step.opname in operations}

    inner = (_names_only_read(c) for c in code.co_consts if isinstance(c, types.CodeType))
    read = names("LOAD_GLOBAL", "LOAD_DEREF").union(*inner)
    return tuple(sorted(read - names("STORE_GLOBAL", "STORE_DEREF")))
