"""The user's samples in the form in which a statistic takes them as its arguments."""

import dataclasses
import typing
from collections.abc import Mapping

import jax

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import PyTree
from halfwidth._inputs import integers, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._statistics import of_means
from halfwidth._statistics.base import Statistic, require_paired
from halfwidth._statistics.difference import Difference, innermost
from halfwidth._statistics.functions import Plain, Weighted
from halfwidth._statistics.of_means import OfMeans
from halfwidth._statistics.recognition import as_statistic


def read_samples(
    statistic: object, raw: tuple[object, ...], is_tuple: bool
) -> tuple[Statistic, Data]:
    """The statistic, and the samples as their own objects if a user's function is to get them."""
    if isinstance(statistic, Statistic):
        statistic = statistic.for_samples(raw)
        raw = statistic.as_numbers(raw)
    names = [f"data[{i}]" if is_tuple else "data" for i in range(len(raw))]
    for part, name in zip(raw, names, strict=True):
        _refuse_a_tuple_of_columns(part, name)
    own = tuple(map(samples.own_sample, raw, names))
    chosen = as_statistic(statistic, own)
    if chosen.reads_own_objects and _are_jax_arrays(raw):
        chosen = _with_inner(chosen, dataclasses.replace(_function_of(chosen), given_jax=True))
    if chosen.holds_function:
        return chosen, own
    given = tuple(map(tables.as_table, own, names))
    integers.warn_of_rounding(given)
    return chosen, _in_one_order(given) if isinstance(chosen, Difference) else given


def _are_jax_arrays(raw: tuple[object, ...]) -> bool:
    return all(isinstance(array, jax.Array) for array in tables.arrays_of(raw))


def _function_of(statistic: Statistic) -> Plain | Weighted:
    return typing.cast(Plain | Weighted, innermost(statistic))


def _refuse_a_tuple_of_columns(part: object, name: str) -> None:
    """NumPy would read each column as a row."""
    if (
        isinstance(part, tuple)
        and part
        and all(getattr(x, "shape", (0,))[:1] > (len(part),) for x in part)
    ):
        raise TypeError(
            f"{name} is a tuple of columns; put them in one table, such as a dict or a frame"
        )


def _in_one_order(sides: Data) -> Data:
    """A statistic that takes columns by their place must find the same ones on each side."""
    first, *others = sides
    if len(others) != 1 or not all(isinstance(side, Mapping) for side in sides):
        return sides
    if first.keys() != others[0].keys():
        return sides
    return first, tables.mapping_like(others[0], [(label, others[0][label]) for label in first])


def own_objects(raw: tuple[object, ...], data: Data) -> Data:
    """The data as objects of the user's kinds, where a built-in statistic has made them arrays."""
    if has_tracers(data) or samples.has_frames(data) or len(raw) != len(data):
        return data
    return samples.like(raw, data)


def with_numbers(
    statistic: Statistic, data: Data, independent: int, keeps_rows: bool = False
) -> tuple[Statistic, Data]:
    """The statistic in the form for so many samples, and for `of_means` its tables of numbers.

    With `keeps_rows`, the data may not be replaced by their features.
    """
    inner = innermost(statistic)
    if isinstance(inner, OfMeans) and has_tracers(data):
        data = tuple(map(tables.as_table, data))
    elif isinstance(inner, OfMeans):
        sides = statistic.sides(data) if isinstance(statistic, Difference) else (data,)
        found = [of_means.settled(inner, side) for side in sides]
        if all(own.computed is None for own, _ in found):
            data = tuple(map(tables.as_table, data))
        elif keeps_rows:
            statistic = _with_inner(statistic, Plain(_WholeOfMeans(inner)))
        else:
            require_paired(len(data) if independent > 1 and len(sides) == 1 else 1)
            found = [of_means.computed(inner, side) for side in sides] if len(sides) > 1 else found
            statistic, data = _with_inner(statistic, found[0][0]), tuple(m for _, (m,) in found)
    return statistic.for_tables(data, independent), data


def _with_inner(statistic: Statistic, inner: Statistic) -> Statistic:
    if isinstance(statistic, Difference):
        return dataclasses.replace(statistic, inner=inner)
    return inner


@dataclasses.dataclass(frozen=True)
class _WholeOfMeans:
    """`of_means` as a plain function."""

    statistic: OfMeans

    def __call__(self, *data: tables.Table) -> PyTree:
        own, (matrix,) = of_means.computed(self.statistic, data)
        assert own.computed is not None
        return own.combiner(own.computed.unflatten(matrix.mean(axis=0)))
