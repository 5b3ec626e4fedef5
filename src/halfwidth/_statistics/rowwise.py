"""A user's function of one row, or of whole columns that it treats row by row."""

import contextlib
import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data, UserFunction
from halfwidth._inputs.outputs import ROUGHLY, Template, agree
from halfwidth._inputs.programs import Untraceable, call_compiled, tracing
from halfwidth._inputs.returned import normalised
from halfwidth._results.components import Layout

ACROSS_ROWS = (
    "features must treat each row alone, but its result for one row depends on the others; "
    "compute such constants beforehand, or pass a plain function as the statistic"
)


@dataclasses.dataclass(frozen=True)
class RowMap:
    """How a function is applied to many rows. Hashable, and free of the function.

    Attributes:
        layout: that of its result for one row.
        whole: whether it takes whole columns.
        needs_jax, gives_jax: whether it must be given JAX's arrays, and whether it returns them.
    """

    layout: Layout
    whole: bool
    needs_jax: bool
    gives_jax: bool

    def apply(self, xp: Namespace, function: UserFunction, rows: Data) -> Array:
        """The flat results for each row of the function's arguments."""
        if xp is not np:
            with tracing(calls.name_of(function)):
                return self._traced(function, rows)
        count = tables.row_count(rows)
        if count == 0:
            return np.empty((0, self.layout.size))
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            if self.whole:
                return self._on_columns(function, rows)[:count]
            if self.gives_jax:
                with contextlib.suppress(Untraceable), own_settings():
                    traced = functools.partial(self._traced, function)
                    return np.array(call_compiled(traced, _padded(rows)))[:count]
            return self.looped(function, rows)

    def mean_of(self, function: UserFunction, rows: Data) -> Array:
        """Of the flat results. Those of a function that closes over a tracer are traced too."""
        if self.whole:
            result = _called(function, calls.in_jax(rows) if self.needs_jax else rows)
            return _side_by_side(namespace(result), self.layout, result).mean(axis=0)
        result = by_row(function, rows, "features")[1]
        if has_tracers(result):
            return self.layout.flatten(jnp, result)
        return self.looped(function, tables.take_rows(rows, slice(64))).mean(axis=0)

    def _traced(self, function: UserFunction, rows: Data) -> Array:
        dtype = jnp.result_type(*jax.tree.leaves(rows))
        template = Template.of_layout(self.layout, dtype)
        with jax.default_matmul_precision("highest"):
            if self.whole:
                return _side_by_side(jnp, self.layout, _called(function, rows)).astype(dtype)
            of_row = lambda row: template.flat(jnp, _called(function, row))  # noqa: E731
            return jax.vmap(of_row)(samples.as_arrays(rows))

    def _on_columns(self, function: UserFunction, rows: Data) -> Array:
        given = _padded(rows) if self.gives_jax else samples.copied(rows)
        result = _called(function, calls.in_jax(given) if self.needs_jax else given)
        return _side_by_side(np, self.layout, result).astype(np.float64)

    def looped(self, function: UserFunction, rows: Data) -> np.ndarray:
        template = Template.of_layout(self.layout, np.dtype(np.float64))
        leaves, structure = jax.tree.flatten(samples.as_arrays(samples.copied(rows)))
        found = np.empty((len(leaves[0]), self.layout.size))
        with calls.many_calls():
            for number, cells in enumerate(zip(*leaves, strict=True)):
                given = map(jnp.asarray, cells) if self.needs_jax else cells
                row = jax.tree.unflatten(structure, given)
                result = calls.call(function, *row)
                is_done = isinstance(result, float)
                found[number] = result if is_done else template.flat(np, normalised(result))
        return found


def by_row(function: UserFunction, rows: Data, what: str) -> tuple[RowMap, PyTree]:
    """For a function of one row: its mapping, and its result for the first."""
    first = tables.map_arrays(lambda array: array[0], samples.as_arrays(rows))
    try:
        value, needs_jax = _called(function, first), False
    except (TypeError, AttributeError):
        value = calls.attempt(functools.partial(_called, function), calls.in_jax(first))
        if value is None:
            raise
        needs_jax = True
    template = Template.of(value, what=what)
    return RowMap(template.layout, False, needs_jax, template.is_jax), value


def by_column(function: UserFunction, rows: Data) -> tuple[RowMap, PyTree] | None:
    """For a function of whole columns: its mapping and its result. None if it is no such one."""
    try:
        answer = calls.plain_call(functools.partial(_called, function), rows)
    except Exception as error:
        if not calls.is_from_user(error):
            raise
        return None
    leaves, structure = jax.tree.flatten(answer.value)
    if not leaves or any(np.shape(leaf)[:1] != (tables.row_count(rows),) for leaf in leaves):
        return None
    gives_jax = Template.of(answer.value, what="features").is_jax
    layout = Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves))
    return RowMap(layout, True, answer.needs_jax, gives_jax), answer.value


def mapping_of(function: UserFunction, rows: Data) -> RowMap:
    """Whether `features` is written for one row or for whole columns, judged on some rows.

    One that works both ways and means different things by them is refused.
    """
    columns = by_column(function, rows)
    if columns is None:
        return by_row(function, rows, "features")[0]
    if has_tracers(columns[1]) or treats_rows_alone(function, rows, *columns):
        return columns[0]
    # Such as `row / row.sum()`, which is the same for a row and for a table of that row alone.
    mapping, value = by_row(function, rows, "features")
    alone = by_column(function, tables.take_rows(rows, slice(1)))
    has_long_rows = any(np.ndim(array) > 1 for array in tables.arrays_of(rows))
    if has_long_rows and alone is not None and alone[0].layout == mapping.layout:
        flat = mapping.layout.flatten(np, value)
        if agree(_side_by_side(np, mapping.layout, alone[1])[0], flat, ROUGHLY):
            return mapping
    raise ValueError(ACROSS_ROWS)


def treats_rows_alone(function: UserFunction, rows: Data, mapping: RowMap, value: PyTree) -> bool:
    """Whether each half of the rows, sorted by a feature, gets the features that it got in all."""
    together = flat_columns(mapping, value)
    order = np.argsort(together[:, 0], kind="stable")
    scale = np.median(abs(together), axis=0)
    for half in np.array_split(order, 2):
        # JAX would compile each of the function's steps again for another length.
        places = np.resize(half, len(order)) if mapping.gives_jax and len(order) > 64 else half
        if not len(places):
            continue
        alone = by_column(function, tables.take_rows(rows, places))
        if alone is None or alone[0].layout != mapping.layout:
            return False
        if not agree(flat_columns(*alone), together[places], ROUGHLY, scale):
            return False
    return True


def flat_columns(mapping: RowMap, value: PyTree) -> np.ndarray:
    return np.asarray(_side_by_side(np, mapping.layout, value), np.float64)


def _called(function: UserFunction, arguments: Data) -> PyTree:
    result = calls.call(function, *arguments)
    # A series of features is labelled by row, not by component.
    is_column = lambda part: hasattr(part, "iloc") and len(part) == _length(arguments)  # noqa: E731
    arrays = jax.tree.map(lambda part: samples.as_arrays(part) if is_column(part) else part, result)
    return normalised(arrays)


def _length(arguments: Data) -> int | None:
    return tables.row_count(arguments) if samples.has_frames(arguments) else None


def _side_by_side(xp: Namespace, layout: Layout, columns: PyTree) -> Array:
    leaves = layout.structure.flatten_up_to(_in_structure(layout, columns))
    widths = map(math.prod, layout.shapes)
    flat = [xp.asarray(x).reshape(len(x), width) for x, width in zip(leaves, widths, strict=True)]
    return flat[0] if len(flat) == 1 else xp.concatenate(flat, axis=1)


def _in_structure(layout: Layout, columns: PyTree) -> PyTree:
    """A function may return a dict for a dict, and an ordered one for an ordered one."""
    count = len(jax.tree.leaves(columns)[0])
    longer = Layout(layout.structure, tuple((count, *shape) for shape in layout.shapes))
    return Template.of_layout(longer, np.dtype(np.float64)).matched(columns)


def _padded(rows: Data) -> Data:
    """So that a new number of rows seldom compiles."""
    length = bucket(tables.row_count(rows))
    ordered = samples.as_arrays(rows)
    return tables.map_arrays(lambda array: np.array(pad_rows(array, length, "edge")), ordered)
