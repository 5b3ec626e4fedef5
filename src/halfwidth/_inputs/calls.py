"""The plain call of a user's function, on the user's own objects."""

import collections
import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.types import PyTree
from halfwidth._inputs import frames, samples, tables
from halfwidth._inputs.tables import Table

UserFunction = Callable[..., PyTree]
Data = tuple[Table, ...]

_GIVEN = "halfwidth gave the function"
_PROBES = 4

_is_calling = contextvars.ContextVar("is_calling", default=False)


def checked_function(name: str, function: object) -> UserFunction:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    return function


def name_of(function: UserFunction) -> str:
    return getattr(function, "__name__", type(function).__name__)


def call(function: UserFunction, *arguments: object, **options: object) -> PyTree:
    """`function(*arguments, **options)`. An error gains a note of what the function was given."""
    try:
        if _is_calling.get():
            return function(*arguments, **options)
        with callers_settings():
            return function(*arguments, **options)
    except Exception as error:
        error.add_note(f"{_GIVEN} {' and '.join(map(_described, arguments))}.")
        raise


@contextlib.contextmanager
def many_calls() -> Iterator[None]:
    """Restore the user's JAX settings once for a loop: it costs more than a small function."""
    token = _is_calling.set(True)
    try:
        with callers_settings():
            yield
    finally:
        _is_calling.reset(token)


def is_from_user(error: BaseException) -> bool:
    """Whether an error, or the one that caused it, came out of `call`."""
    notes = getattr(error, "__notes__", ())
    is_noted = any(str(note).startswith(_GIVEN) for note in notes)
    return is_noted or (error.__cause__ is not None and is_from_user(error.__cause__))


class Answer(NamedTuple):
    """What a function gave, on the first form of the data that it took."""

    value: PyTree
    data: Data
    needs_jax: bool = False


def in_jax(data: Data) -> Data:
    return tables.map_arrays(jnp.asarray, data)


def is_jax(result: PyTree) -> bool:
    """Whether a function returned JAX arrays, which is how it asks to be compiled."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def plain_call(evaluate: Callable[[Data], PyTree], data: Data, were_jax: bool = False) -> Answer:
    """`evaluate`, which uses `call`, on a copy of the user's own objects.

    If that fails, the function may be written for a dict of arrays, for floats or for JAX.
    Data that `were_jax` are JAX arrays again, unless the function would only convert them.
    """
    try:
        value = evaluate(samples.copied(data))  # NumPy first, since JAX would forgive a bad index.
    except Exception as error:
        if not is_from_user(error):
            raise
        answer = _on_arrays(evaluate, data, error)
        if answer is None:
            raise
        _refuse_counted_columns(evaluate, data, answer)
        return answer
    if were_jax and not is_jax(value) and is_jax(on_jax := probe(evaluate, in_jax(data))):
        return Answer(on_jax, data, needs_jax=True)
    return Answer(value, data)


def probes(data: Data) -> Iterator[Data]:
    """A few fixed resamples, to learn how a function behaves on repeated rows."""
    for seed in range(_PROBES):
        lengths = map(tables.row_count, data)
        rows = (np.random.default_rng(seed).integers(n, size=n) for n in lengths)
        yield tuple(map(tables.take_rows, data, rows))


def attempt(evaluate: Callable[[Data], PyTree], data: Data) -> PyTree | None:
    """The result, or None if the user's function fails."""
    try:
        return evaluate(data)
    except Exception as error:
        if not is_from_user(error):
            raise
        return None


def probe(evaluate: Callable[[Data], PyTree], data: Data) -> PyTree | None:
    """`attempt`, on a form of the data that the user never passed and should hear nothing of."""
    with warnings.catch_warnings(action="ignore"):
        return attempt(evaluate, data)


def array_forms(data: Data) -> list[Data]:
    """The data as arrays: with whole numbers as floats and then, if there are any, as they are."""
    arrays = samples.as_arrays(data)
    has_whole = any(map(samples.is_whole, tables.arrays_of(arrays)))
    return [samples.with_floats(arrays), arrays] if has_whole else [arrays]


def _on_arrays(evaluate: Callable[[Data], PyTree], data: Data, first: Exception) -> Answer | None:
    forms = array_forms(data)
    errors = [] if samples.has_frames(data) else [first]
    for form in forms[: len(forms) - len(errors)]:
        try:
            return Answer(evaluate(samples.copied(form)), form)
        except Exception as error:
            if not is_from_user(error):
                raise
            errors.append(error)
    # JAX forgives a bad index or a singular matrix, so it is tried only for a wrong kind of array.
    causes = [error.__cause__ if _is_wrapped(error) else error for error in errors]
    is_for_jax = all(isinstance(cause, TypeError | AttributeError) for cause in causes[-1:])
    for form in map(samples.numbers_only, forms) if is_for_jax else ():
        arrays = tables.arrays_of(form)
        is_numeric = arrays and all(map(samples.is_numeric, arrays))
        if is_numeric and (value := attempt(evaluate, in_jax(form))) is not None:
            return Answer(value, form, needs_jax=True)
    if samples.has_frames(data):
        line = (str(errors[-1]).splitlines() or [""])[0][:200]
        first.add_note(f"Given arrays instead, it raised {type(errors[-1]).__name__}: {line}")
    return None


def _is_wrapped(error: Exception) -> bool:
    return not hasattr(error, "__notes__") and error.__cause__ is not None


class _LongAsItsRows(collections.OrderedDict):
    """Columns whose `len` is a frame's. `listed` tells that a function went through them."""

    listed = False

    def __len__(self) -> int:
        return frames.length(next(iter(dict.values(self))))

    def __iter__(self) -> Iterator[object]:
        self.listed = True
        return super().__iter__()

    def __getattribute__(self, name: str) -> object:
        if name in ("keys", "values", "items"):
            self.listed = True
        return super().__getattribute__(name)


def _refuse_counted_columns(evaluate: Callable[[Data], PyTree], data: Data, found: Answer) -> None:
    """`len` counts a frame's rows but a dict's columns, so it must not decide the answer."""
    if not any(map(frames.is_frame, data)):
        return
    form = in_jax(found.data) if found.needs_jax else samples.copied(found.data)
    spies = tuple(
        _LongAsItsRows(table) if frames.is_frame(own) else table
        for own, table in zip(data, form, strict=True)
    )
    other = attempt(evaluate, spies)
    if other is None or any(getattr(spy, "listed", False) for spy in spies):
        return
    pairs = zip(jax.tree.leaves(other), jax.tree.leaves(found.value), strict=False)
    if any(_differ(*pair) for pair in pairs):
        raise TypeError(
            "the function fails on the frame, and on a dict of its columns len() would count the "
            "columns and not the rows; take the length of one column, or write it for the frame"
        )


def _differ(first: object, second: object) -> bool:
    if isinstance(first, jax.core.Tracer) or isinstance(second, jax.core.Tracer):
        return False
    a, b = np.asarray(first), np.asarray(second)
    return a.dtype.kind in "biuf" and not np.array_equal(a, b, equal_nan=True)


def _described(given: frames.Own) -> str:
    if isinstance(given, tuple):
        return f"({', '.join(map(_described, given))})"
    if isinstance(given, Mapping):
        return f"a dict with the keys {list(given)!r:.200}"
    kind = "traced array" if isinstance(given, jax.core.Tracer) else type(given).__name__
    kind = f"{frames.library_of(given) or 'the'} {kind}"
    if frames.is_frame(given):
        labels = [label for label, _ in frames.columns(given)]
        return f"a {kind} of {len(given):,} rows with the columns {labels!r:.200}"
    if np.isscalar(given) or not hasattr(given, "shape"):
        return f"{given!r:.200}"
    article = "" if kind.startswith("the ") else "a "
    return f"{article}{kind} of shape {given.shape} and dtype {getattr(given, 'dtype', '?')}"
