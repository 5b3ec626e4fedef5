"""The count, mean and variance of draws that are not kept."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace, widest_float
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import checks, integers, tables
from halfwidth._inputs.missing import without_missing
from halfwidth._results.exporting import exported
from halfwidth._results.saving import Saved

_COUNT_BASE = 2**30  # Two int32 digits count exactly with x64 off.


class _Sums(NamedTuple):
    """For one array of the data. Each `_rest` holds what rounding took from its neighbour."""

    mean: Array
    mean_rest: Array
    squares: Array
    squares_rest: Array
    least: Array
    most: Array


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Moments(Saved, kind="moments"):
    """The running count, mean and variance of rows. An immutable pytree; start with `of`.

    Two sets of rows merge by their centred sums of squares M, so that nothing cancels:
    M = Ma + Mb + (mean_b - mean_a)² na nb / (na + nb). Rounding errors are carried along,
    so float32 does not drift under `jit`. `mean_interval` accepts a `Moments` in place of draws.

    >>> import halfwidth as hw
    >>> moments = hw.Moments.of([1e9 + 1, 1e9 + 2]).update([1e9 + 3])
    >>> moments.count, float(moments.mean), float(moments.variance)
    (3, 1000000002.0, 1.0)
    """

    _digits: Array
    _sums: dict[str, PyTree]  # Each field of `_Sums`, with the structure of one row.
    n_omitted: int | Array = 0

    @classmethod
    def of(cls, data: object, *, nan_policy: str = "raise") -> "Moments":
        """The moments of the rows of an array, list, dict or data frame."""
        checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
        table, omitted = finite_table(data, nan_policy)
        if has_tracers(table) or tables.row_count(table) == 0:
            moments = _of_rows(table)
        else:
            pieces = (_of_rows(tables.take_rows(table, rows)) for rows in tables.row_slices(table))
            moments = functools.reduce(cls.merge, pieces)
        return dataclasses.replace(moments, n_omitted=omitted)

    def update(self, data: object, *, nan_policy: str = "raise") -> "Moments":
        """These moments with more rows, or with a single row, added."""
        if _is_one_row(data, self._sums["mean"]):
            data = tables.map_arrays(lambda row: namespace(row).asarray(row)[None], data)
        return self.merge(Moments.of(data, nan_policy=nan_policy))

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows together."""
        if not isinstance(other, Moments):
            raise TypeError(f"other must be a Moments, got {type(other).__name__}; use update")
        mine, theirs = (tables.map_arrays(np.shape, m._sums["mean"]) for m in (self, other))
        if _plain(mine) != _plain(theirs):
            raise ValueError(f"rows must all have one shape, got {mine} and then {theirs}")
        xp = namespace(self, other)
        counts = self._float_count(xp), other._float_count(xp)
        merged = [
            _merged(xp, *counts, a, b)
            for a, b in zip(self._arrays(xp, self), other._arrays(xp, self), strict=True)
        ]
        high, low = xp.moveaxis(xp.asarray(self._digits) + xp.asarray(other._digits), -1, 0)
        digits = xp.stack([high + low // _COUNT_BASE, low % _COUNT_BASE], axis=-1)
        sums = _by_field(self._sums["mean"], merged)
        return Moments(digits, sums, self.n_omitted + other.n_omitted)

    @property
    def count(self) -> int | Array:
        """The number of rows. Read inside `jit` with x64 off, it stops at 2³¹ - 1."""
        xp = namespace(self._digits)
        high, low = xp.moveaxis(xp.asarray(self._digits, int), -1, 0)
        count = high * _COUNT_BASE + low
        if count.dtype == np.int32:
            return xp.where(high > 1, 2**31 - 1, count)
        return int(count) if xp is np and count.ndim == 0 else count

    @property
    def mean(self) -> PyTree:
        """The mean, with the structure of one row. NaN if there are no rows."""
        return self._read("mean", lambda xp, total, n: xp.where(n > 0, total, xp.nan))

    @property
    def variance(self) -> PyTree:
        """The sample variance, with divisor n - 1. NaN for fewer than two rows."""
        return self._read("squares", lambda xp, total, n: total / xp.where(n > 1, n - 1, xp.nan))

    def __repr__(self) -> str:
        if not isinstance(self._digits, np.ndarray | jax.Array):
            return f"Moments({self._sums})"
        return f"Moments(count={self.count}, mean={self.mean}, variance={self.variance})"

    def _read(self, field: str, finish: Callable[[Namespace, Array, Array], Array]) -> PyTree:
        xp = namespace(self)
        count = self._float_count(xp)

        def read(value: Array, rest: Array) -> Array:
            total = xp.asarray(value, count.dtype) + xp.asarray(rest, count.dtype)
            return finish(xp, total, _like(count, total))[()]

        return jax.tree.map(read, self._sums[field], self._sums[f"{field}_rest"])

    def _float_count(self, xp: Namespace) -> Array:
        digits = xp.asarray(self._digits, widest_float(xp))
        return digits[..., 0] * _COUNT_BASE + digits[..., 1]

    def _arrays(self, xp: Namespace, order: "Moments") -> list[_Sums]:
        """The sums of each array, in the order of another's columns."""
        fields = [_in_order(self._sums[name], order._sums["mean"]) for name in _Sums._fields]
        return [
            _Sums(*(xp.asarray(field, widest_float(xp)) for field in array))
            for array in zip(*fields, strict=True)
        ]


def finite_table(data: object, nan_policy: str) -> tuple[tables.Table, int]:
    """One checked table, and the number of rows that `nan_policy` dropped from it."""
    if isinstance(data, tuple) and any(np.ndim(part) for part in data):
        raise TypeError("data must be one table, not a tuple; pass columns as a dict or an array")
    table = tables.as_table(data)
    if not has_tracers(table):
        integers.warn_of_rounding(table)
        kept, _ = without_missing(table, nan_policy, "data", takes_infinity=False)
        return kept, tables.row_count(table) - tables.row_count(kept)
    if nan_policy == "omit":
        raise ValueError("nan_policy='omit' works only in a concrete call, outside jit and vmap")
    return table, 0


def _of_rows(table: tables.Table) -> Moments:
    xp = namespace(table)
    count = tables.row_count(table)

    def of_array(array: Array) -> _Sums:
        # NumPy sums pairwise only along a contiguous axis.
        rows = xp.moveaxis(xp.asarray(array, widest_float(xp)), 0, -1)
        rows = np.ascontiguousarray(rows) if xp is np else rows
        least, most = rows.min(axis=-1, initial=np.inf), rows.max(axis=-1, initial=-np.inf)
        if count == 0:
            zero = rows.sum(axis=-1)
            return _Sums(zero, zero, zero, zero, least, most)
        mean = xp.clip(rows.mean(axis=-1), least, most)  # Exact for a constant.
        offsets = rows - mean[..., None]
        rest = offsets.mean(axis=-1)
        squares = ((offsets - rest[..., None]) ** 2).sum(axis=-1)
        return _Sums(mean, rest, squares, xp.zeros_like(squares), least, most)

    sums = _by_field(table, [of_array(array) for array in tables.arrays_of(table)])
    return Moments(xp.asarray(divmod(count, _COUNT_BASE), np.int32), sums)


def _merged(xp: Namespace, count_a: Array, count_b: Array, a: _Sums, b: _Sums) -> _Sums:
    count_a, count_b = _like(count_a, a.mean), _like(count_b, b.mean)
    # Moving the heavier mean keeps the step, and so its rounding error, small.
    swap = count_b > count_a
    a, b = (_Sums(*map(xp.where, [swap] * 6, x, y)) for x, y in ((b, a), (a, b)))
    share = xp.minimum(count_a, count_b) / xp.maximum(count_a + count_b, 1)
    gap = xp.where(share > 0, (b.mean - a.mean) + (b.mean_rest - a.mean_rest), 0)
    gain = b.squares + b.squares_rest + gap * gap * share * xp.maximum(count_a, count_b)
    return _Sums(
        *_add(a.mean, a.mean_rest + gap * share),
        *_add(a.squares, a.squares_rest + gain),
        xp.minimum(a.least, b.least),
        xp.maximum(a.most, b.most),
    )


def _add(a: Array, b: Array) -> tuple[Array, Array]:
    """A rounded sum and its rounding error."""
    if has_tracers(a, b):  # XLA would cancel a constant, and the error with it.
        a, b = jax.lax.optimization_barrier((a, b))
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _like(count: Array, array: Array) -> Array:
    """A count, perhaps batched by `vmap`, with axes added to match an array of sums."""
    return count.reshape(count.shape + (1,) * (array.ndim - count.ndim))


def _by_field(row: tables.Table, arrays: list[_Sums]) -> dict[str, PyTree]:
    def shaped(values: tuple[Array, ...]) -> tables.Table:
        remaining = iter(values)
        return tables.map_arrays(lambda _: next(remaining), row)

    return dict(zip(_Sums._fields, map(shaped, zip(*arrays, strict=True)), strict=True))


def _in_order(row: tables.Table, model: tables.Table) -> list[Array]:
    if not isinstance(model, dict):
        return [row]
    return [array for name in model for array in _in_order(row[name], model[name])]


def _plain(row: PyTree) -> PyTree:
    return {name: _plain(part) for name, part in row.items()} if isinstance(row, dict) else row


def _is_one_row(data: PyTree, row: tables.Table) -> bool:
    if isinstance(row, dict):
        shared = isinstance(data, dict) and data.keys() == row.keys()
        return shared and all(_is_one_row(data[name], row[name]) for name in row)
    if isinstance(data, dict | tuple) or hasattr(data, "columns"):
        return False
    return namespace(data).asarray(data).shape == np.shape(row)
