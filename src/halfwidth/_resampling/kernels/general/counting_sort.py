"""Sorting a resampled column by counting, and using that in place of a function's own sorts.

A sorted resample is the sorted column with each value repeated as often as its row was drawn. That
takes linear time, where XLA's sort is slow on any CPU and NumPy's is slow on some.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from halfwidth._arrays.totals import running_totals
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import programs
from halfwidth._inputs.calls import Data
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.steps import counts_of, rows_at
from halfwidth._statistics.base import Statistic


class Sparing(Statistic):
    """A statistic of one resample, which is spared its sorts of the resampled columns.

    `orders` has an entry for each leaf of the data: the order that sorts it, if it is a column.
    """

    def __init__(
        self, statistic: Statistic, data: Data, orders: list[Array | None], drawn: tuple[Array, ...]
    ) -> None:
        samples = zip(samples_of(data, len(drawn)), drawn, strict=True)
        leaves = [(array, rows) for sample, rows in samples for array in jax.tree.leaves(sample)]
        self._statistic = statistic
        self._ordered = [
            None if order is None else sorted_resample(array, order, rows)
            for (array, rows), order in zip(leaves, orders, strict=True)
        ]

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        return call_with_sorted(
            functools.partial(self._statistic.evaluate, xp), data, self._ordered
        )

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        return self._statistic.weighted(xp, prepared, weights)


def orders_of(xp: Namespace, data: Data) -> list[Array | None]:
    leaves = jax.tree.leaves(data)
    return [xp.argsort(array).astype(np.int32) if array.ndim == 1 else None for array in leaves]


def sorted_resample(column: Array, order: Array, rows: Array) -> Array:
    """`jnp.sort(column[rows])`, given the `order` that sorts the column."""
    ordered = rows_at(jnp.asarray(column), order)
    ends = running_totals(jnp.asarray(rows_at(counts_of(rows, len(column)), order)))
    return rows_at(ordered, running_totals(jnp.asarray(counts_of(ends, len(rows) + 1))[:-1]))


def call_with_sorted(
    function: Callable[[Data], PyTree], data: Data, ordered: Sequence[Array | None]
) -> PyTree:
    """`function(data)`, where `ordered` holds each leaf of `data` sorted, or None."""
    program, like = jax.make_jaxpr(function, return_shape=True)(data)
    leaves = zip(jax.tree.leaves(data), ordered, strict=True)
    results = _run(program, [_Value(*pair) for pair in leaves])
    return jax.tree.unflatten(jax.tree.structure(like), [result.array for result in results])


class _Value(NamedTuple):
    """An array of a program, and what is known of it."""

    array: PyTree
    ordered: PyTree = None
    is_repeated: bool = False

    @property
    def is_uniform(self) -> bool:
        return self.is_repeated or np.size(self.array) == 1


def _run(program: core.ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = program.jaxpr
    values = [*map(_Value, program.consts), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atoms: Sequence[core.Var | core.Literal]) -> list[_Value]:
        return [_Value(a.val) if isinstance(a, core.Literal) else known[a] for a in atoms]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, _results(jaxpr, step, read(step.invars)), strict=True))
    return read(jaxpr.outvars)


def _results(jaxpr: core.Jaxpr, step: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, is_known = step.primitive.name, any(x.ordered is not None for x in operands)
    if is_known and name == "jit":
        return _run(step.params["jaxpr"], operands)
    if is_known and name == "sort" and len(operands) == 1:
        return [_Value(operands[0].ordered, operands[0].ordered)]
    arrays = _apply(jaxpr, step, [x.array for x in operands])
    if is_known and _keeps_order(step, operands):
        in_order = [x.array if x.ordered is None else x.ordered for x in operands]
        return [_Value(arrays[0], _apply(jaxpr, step, in_order)[0])]
    is_repeated = name == "broadcast_in_dim" and operands[0].is_uniform
    return [_Value(array, None, is_repeated) for array in arrays]


def _keeps_order(step: core.JaxprEqn, operands: list[_Value]) -> bool:
    """The steps that JAX's quantiles take before they sort: a cast, and a guard against NaN."""
    if step.primitive.name == "convert_element_type":
        return bool(jnp.issubdtype(step.params["new_dtype"], jnp.floating))
    if step.primitive.name == "select_n":
        choice, *cases = operands
        return choice.is_uniform and all(x.is_uniform or x.ordered is not None for x in cases)
    return False


def _apply(jaxpr: core.Jaxpr, step: core.JaxprEqn, arrays: list[Array]) -> Sequence[Array]:
    given = {a: x for a, x in zip(step.invars, arrays, strict=True) if isinstance(a, core.Var)}
    return programs.excerpt(jaxpr, [step], list(given), step.outvars)(*given.values())
