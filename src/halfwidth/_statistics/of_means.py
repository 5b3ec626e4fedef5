"""A user's own function of row-wise means."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._statistics.functions import Function, Untraceable, tracing
from halfwidth._statistics.means import Form, MeanFunction, row_layout

_PROBE_ROWS = 7919  # No feature is likely to have an axis of this length by chance.


@dataclasses.dataclass(frozen=True)
class OfMeans(MeanFunction):
    features: Function
    combiner: Function

    def form(self, data: tuple[Table, ...]) -> Form:
        return _form(self, row_layout(data))

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Any:
        return _call(xp, _columns, self, form, data)

    def combine(self, xp: Namespace, form: Form, means: Any, covariances: Any, n: Any) -> Any:
        values = _call(xp, _combine, self, form, means.reshape(-1, form.width))
        return values.reshape((*means.shape[:-1], form.layout.size))

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        try:
            return super().evaluate(xp, data)
        except Untraceable:
            if xp is not np:
                raise
            return self.on_host(*data)

    def on_host(self, *data: Table) -> Any:
        """For `features` and `combine` written in NumPy, with `features` given whole columns."""
        features = self.features(*data)
        if any(np.shape(f)[:1] != (tables.row_count(data),) for f in jax.tree.leaves(features)):
            raise ValueError("features that JAX cannot trace must return a row for each data row")
        return self.combiner(jax.tree.map(lambda column: np.mean(column, axis=0), features))


@functools.lru_cache(maxsize=64)
def _form(statistic: OfMeans, row: Layout) -> Form:
    shapes = [jax.ShapeDtypeStruct((_PROBE_ROWS, *shape), jnp.float32) for shape in row.shapes]
    table = row.structure.unflatten(shapes)
    layouts, failure = {}, None
    for by_row in (True, False):
        try:
            with tracing("features"):
                out = jax.eval_shape(functools.partial(_features, statistic, by_row), table)
        except Untraceable as error:
            failure = failure or error
            continue
        if all(leaf.shape[:1] == (_PROBE_ROWS,) for leaf in jax.tree.leaves(out)):
            layouts[by_row] = row_layout(out)
    if not layouts:
        raise failure or ValueError("features must return the features of one row")
    # `column_stack` gives one row a spurious axis, so whole columns win a disagreement.
    by_row = layouts.get(False, layouts.get(True)) == layouts.get(True)
    means = layouts[by_row]
    with tracing("combine"):
        out = jax.eval_shape(
            lambda flat: _as_arrays(statistic.combiner(means.unflatten(flat))),
            jax.ShapeDtypeStruct((means.size,), jnp.float32),
        )
    return Form(Layout.of(out), means.size, detail=(by_row, means))


def _as_arrays(tree: Any) -> Any:
    return jax.tree.map(jnp.asarray, tree)


def _features(statistic: OfMeans, by_row: bool, data: tuple[Table, ...]) -> Any:
    def features(*data: Table) -> Any:
        return _as_arrays(statistic.features(*data))

    return jax.vmap(features)(*data) if by_row else features(*data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _columns(statistic: OfMeans, form: Any, data: tuple[Table, ...]) -> jax.Array:
    by_row, means = form.detail
    dtype = jnp.result_type(*jax.tree.leaves(data))
    features = jax.tree.map(lambda f: f.astype(dtype), _features(statistic, by_row, data))
    return means.flatten(jnp, features)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _combine(statistic: OfMeans, form: Any, means: jax.Array) -> jax.Array:
    def combine(flat: jax.Array) -> jax.Array:
        values = statistic.combiner(form.detail[1].unflatten(flat))
        return form.layout.flatten(jnp, values).astype(flat.dtype)

    return jax.vmap(combine)(means)


def _call(
    xp: Namespace, function: Callable[..., Any], statistic: OfMeans, form: Form, rows: Any
) -> Any:
    """On the host: in float64, and padded so that a new row count seldom compiles."""
    if xp is not np:
        return function(statistic, form, rows)
    count = tables.row_count(rows)
    padded = tables.map_arrays(lambda array: pad_rows(array, bucket(count), "edge"), rows)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(function(statistic, form, padded))[:count]
