"""The numbers that a `host_model` can be seen to read.

They are only a hint, of how many stored draws to make again before a run goes on. The draws
themselves decide whether it is the same model.
"""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping

import numpy as np

from halfwidth._inputs import frames, samples

_DEPTH, _MOST_ITEMS, _MOST_PLACES, _MOST_BYTES = 4, 64, 2048, 2**20
_MOST_ROWS = 2**12


def parameters_of(function: object) -> dict[str, str]:
    found: dict[str, str] = {}
    level: list[tuple[str, object, frozenset[str]]] = [("", function, frozenset())]
    home = getattr(getattr(function, "func", function), "__module__", None)
    for _ in range(_DEPTH + 1):
        below = []
        for place, value, names in level[:_MOST_PLACES]:
            if (text := _text_of(value)) is not None:
                found[place] = text
            elif not isinstance(value, types.FunctionType) or value.__module__ == home:
                if isinstance(value, types.FunctionType):
                    names = frozenset(_names_in(value.__code__))
                parts = _parts_of(value, names).items()
                below += [(f"{place}.{name}", part, names) for name, part in parts]
        level = below
    return found


def digest_of_settled(before: Mapping[str, str], after: Mapping[str, str]) -> np.ndarray:
    """Of the parameters that a draw left alone, which a count of calls is not."""
    settled = sorted(before.items() & after.items())
    return np.frombuffer(hashlib.sha256(repr(settled).encode()).digest()[:8], "<u4").copy()


def _text_of(value: object) -> str | None:
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return hashlib.sha256(value.flat[: _MOST_BYTES // 8].tobytes()).hexdigest()
    if frames.library_of(value) in ("pandas", "polars", "pyarrow"):
        head = frames.take(value, slice(_MOST_ROWS))
        if frames.library_of(value) != "polars":
            return samples.digest(head)
        cells = head.rows() if frames.is_frame(head) else head.to_list()  # Not all fit NumPy.
        return hashlib.sha256(ascii(cells).encode()).hexdigest()
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        return repr([_text_of(item) for item in value if not isinstance(item, list | tuple)])
    return None


def _parts_of(value: object, names: frozenset[str]) -> dict[object, object]:
    if isinstance(value, functools.partial):
        return dict([("function", value.func), *enumerate(value.args), *value.keywords.items()])
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, types.FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        parts: list[tuple[object, object]] = [
            *((name, value.__globals__[name]) for name in sorted(names & value.__globals__.keys())),
            *((name, cell.cell_contents) for name, cell in cells if cell != types.CellType()),
            *enumerate(value.__defaults__ or ()),
            *(value.__kwdefaults__ or {}).items(),
        ]
        return dict(parts)
    if isinstance(value, types.ModuleType | type):
        return {name: vars(value)[name] for name in sorted(names & vars(value).keys())}
    fields = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return fields if len(fields) <= _MOST_ITEMS else {}


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
