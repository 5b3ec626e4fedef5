"""A user's own function of row-wise means."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import calls, integers, samples, tables
from halfwidth._inputs.calls import Data, UserFunction
from halfwidth._inputs.outputs import ROUGHLY, agree
from halfwidth._results.components import Layout
from halfwidth._statistics import rowwise
from halfwidth._statistics.means import Form, MeanFunction, row_layout
from halfwidth._statistics.rowwise import RowMap

_PROBE_ROWS, _REAL_PROBE_ROWS = 11, 4096
_MOST_CHECKED_CELLS = 2**22


class _Maps(NamedTuple):
    features: RowMap
    combiner: RowMap


@dataclasses.dataclass(frozen=True)
class OfMeans(MeanFunction):
    """It holds users' functions, whose results may change: never make it a static argument.

    With `computed`, the data are a matrix of features already, each row in that layout.
    """

    features: UserFunction
    combiner: UserFunction
    computed: Layout | None = None
    _forms: dict[Hashable, Form] = dataclasses.field(
        default_factory=dict, init=False, compare=False
    )

    holds_function = True

    def __call__(self, *data: object) -> PyTree:
        given = data[0] if len(data) == 1 and isinstance(data[0], tuple) else data
        fresh = dataclasses.replace(self)
        if not has_tracers(given):
            fresh, given = settled(fresh, tuple(map(samples.own_sample, given)))
        return MeanFunction.__call__(fresh, *given)

    def form(self, data: Data) -> Form:
        row = row_layout(samples.as_arrays(data))
        if row not in self._forms:
            with jax.enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
                self._forms[row] = self._found_form(data, row)
        return self._forms[row]

    def uses_jax(self, data: Data) -> bool:
        maps = self.form(data).detail
        assert isinstance(maps, _Maps)
        return maps.features.gives_jax or maps.combiner.gives_jax

    def columns(self, xp: Namespace, form: Form, data: Data) -> Array:
        assert isinstance(form.detail, _Maps)
        return data[0] if self.computed else form.detail.features.apply(xp, self.features, data)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        assert isinstance(form.detail, _Maps)
        rows = means.reshape(-1, form.width)
        combine = functools.partial(_of_flat, self.combiner, form.detail.features.layout)
        values = form.detail.combiner.apply(xp, combine, (rows,))
        return values.reshape((*means.shape[:-1], form.layout.size))

    def __repr__(self) -> str:
        return f"OfMeans({calls.name_of(self.features)}, {calls.name_of(self.combiner)})"

    def _found_form(self, data: Data, row: Layout) -> Form:
        """Made-up rows show what equal ones would hide. Real ones serve a choosier function."""
        count = max([_PROBE_ROWS, *(size + 1 for s in row.shapes for size in s if size <= 4096)])
        uniform = np.random.default_rng(0).uniform
        made_up = row.structure.unflatten(uniform(0.1, 0.9, (count, *s)) for s in row.shapes)
        try:
            return self._form_on(made_up)
        except Exception as error:
            has_rows = not has_tracers(data) and tables.row_count(data) > 1
            if not (has_rows and calls.is_from_user(error)):
                raise
        return self._form_on(tables.as_floats(tables.take_rows(data, slice(_REAL_PROBE_ROWS)), np))

    def _form_on(self, rows: Data) -> Form:
        if self.computed is None:
            features = rowwise.mapping_of(self.features, rows)
            means = features.mean_of(self.features, rows)
        else:
            features, means = RowMap(self.computed, True, False, False), rows[0].mean(axis=0)
        combine = functools.partial(_of_flat, self.combiner, features.layout)
        combiner, _ = rowwise.by_row(combine, (means[None],), "combine")
        return Form(combiner.layout, features.layout.size, detail=_Maps(features, combiner))


def settled(statistic: OfMeans, own: Data) -> tuple[OfMeans, Data]:
    """The statistic and the tables of numbers that give what it does on the user's own objects.

    Those are the data, if `features` reads them alike as floats, and otherwise its results.
    """
    arrays = samples.as_arrays(own)
    parts = tables.arrays_of(arrays)
    are_floats = all(samples.is_numeric(part) and samples.fits_floats(part) for part in parts)
    is_as_given = (
        are_floats and not samples.has_frames(own) and not any(map(samples.is_whole, parts))
    )
    if is_as_given and sum(part.size for part in parts) > _MOST_CHECKED_CELLS:
        return statistic, own
    with jax.enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        columns = _whole_columns(statistic, own)
        if are_floats and (
            is_as_given or columns is None or _reads_floats(statistic, own, columns)
        ):
            return statistic, tuple(map(tables.as_table, own))
        if columns is not None:
            integers.warn_of_wrapping(
                own, lambda data: _agrees_on(statistic, data, columns) is False
            )
        return computed(statistic, own)


def computed(statistic: OfMeans, own: Data) -> tuple[OfMeans, Data]:
    """The statistic as one of its features, and those of the user's own objects as a matrix."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        if (columns := _whole_columns(statistic, own)) is not None:
            mapping, matrix = columns[0], rowwise.flat_columns(*columns)
        else:
            arrays = samples.as_arrays(own)
            mapping = rowwise.by_row(statistic.features, arrays, "features")[0]
            matrix = mapping.looped(statistic.features, arrays)
    return dataclasses.replace(statistic, computed=mapping.layout), (matrix,)


def _whole_columns(statistic: OfMeans, own: Data) -> tuple[RowMap, PyTree] | None:
    """The plain call of `features` on all rows, if it is written for that."""
    found = rowwise.by_column(statistic.features, own)
    if found is None or has_tracers(found[1]):
        return None
    arrays = samples.as_arrays(own)
    parts, count = tables.arrays_of(arrays), tables.row_count(own)
    if count > 2 and rowwise.treats_rows_alone(statistic.features, own, *found):
        return found
    if all(map(samples.is_numeric, parts)):
        detail = calls.attempt(lambda data: statistic.form(data).detail, arrays)
        # A function of one row fits a table by chance, if it has as many rows as some axis.
        by_chance = any(count in shape for shape in found[0].layout.shapes)
        is_by_row = detail is not None and not detail.features.whole
        if is_by_row and (by_chance or any(part.ndim > 1 for part in parts)):
            return None
    if count <= 2:
        return found
    raise ValueError(rowwise.ACROSS_ROWS)


def _reads_floats(statistic: OfMeans, own: Data, plain: tuple[RowMap, PyTree]) -> bool:
    return bool(_agrees_on(statistic, tables.as_floats(samples.as_arrays(own), np), plain))


def _agrees_on(statistic: OfMeans, floats: Data, plain: tuple[RowMap, PyTree]) -> bool | None:
    """Whether the features of the data as floats are the plain ones. None if there are none."""
    found = rowwise.by_column(statistic.features, floats)
    if found is None or found[0].layout != plain[0].layout:
        return None
    expected = rowwise.flat_columns(*plain)
    return agree(rowwise.flat_columns(*found), expected, ROUGHLY)


def _of_flat(combiner: UserFunction, means: Layout, flat: Array) -> PyTree:
    return combiner(means.unflatten(flat))
