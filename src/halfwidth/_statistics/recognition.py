"""Turning what the user passed as a statistic into a `Statistic`."""

import dataclasses
import functools
import inspect
import statistics
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from halfwidth._inputs import frames
from halfwidth._inputs.calls import Data, UserFunction, checked_function, name_of
from halfwidth._statistics import factories
from halfwidth._statistics.base import OfColumns, Statistic
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.of_means import OfMeans

_EQUIVALENTS: list[tuple[tuple[UserFunction, ...], Callable[..., Statistic]]] = [
    ((np.mean, jnp.mean, np.average, jnp.average), factories.mean),
    ((np.median, jnp.median), factories.median),
    ((np.var, jnp.var), lambda ddof=0: factories.variance(ddof)),
    ((np.std, jnp.std), lambda ddof=0: factories.std(ddof)),
    ((np.quantile, jnp.quantile), factories.quantile),
    ((np.percentile, jnp.percentile), lambda q: factories.quantile(np.divide(q, 100))),
    ((statistics.mean, statistics.fmean), factories.mean),
    ((statistics.median,), factories.median),
    ((statistics.variance,), factories.variance),
    ((statistics.stdev,), factories.std),
]


def as_statistic(statistic: object, data: Data | None = None) -> Statistic:
    """A built-in as it is, a well-known function as its built-in, and any other as `Plain`.

    Without `data`, the statistic is taken to be for one column.
    """
    if inspect.isfunction(statistic) and str(statistic.__module__).startswith(f"{__package__}."):
        raise TypeError(f"statistic must be built first: write stats.{statistic.__name__}(...)")
    if isinstance(statistic, OfColumns | Mapping):
        raise TypeError(
            "named columns and dicts of statistics do not work here; pass one statistic, and only "
            "the columns that it reads"
        )
    if isinstance(statistic, str):
        raise TypeError(
            f"statistic must be a function or come from halfwidth.stats, got {statistic!r:.80}; "
            f"for the mean of that column, write stats.mean().of({statistic!r:.80})"
        )
    if isinstance(statistic, Difference):
        sides = data[:1] if data is not None and len(data) == 2 else None
        inner = statistic.inner
        if type(inner) is Plain and data is not None and len(data) > 2:
            return statistic
        inner = as_statistic(inner.function if type(inner) is Plain else inner, sides)
        return dataclasses.replace(statistic, inner=inner)
    if isinstance(statistic, OfMeans):  # A copy, which has learnt nothing of its functions yet.
        return dataclasses.replace(statistic)
    if isinstance(statistic, Statistic):
        return statistic
    function = checked_function("statistic", statistic)
    return _equivalent(function, data) or Plain(function)


def _equivalent(function: UserFunction, data: Data | None) -> Statistic | None:
    options: dict[str, object] = {}
    if isinstance(function, functools.partial) and not function.args:
        options, function = dict(function.keywords), function.func
    factory = next((f for known, f in _EQUIVALENTS if any(function is k for k in known)), None)
    axis = options.pop("axis", None)
    if factory is None:
        return None
    try:
        found = factory(**options)
    except TypeError:  # An option that the built-in lacks, or an argument that is still to come.
        return None
    if data is not None and len(data) > 1 and function not in (np.average, jnp.average):
        raise TypeError(
            f"each of the {len(data)} samples is an argument of the statistic, and "
            f"{name_of(function)} takes one; to compare two, use stats.difference"
            f"({name_of(function)})"
        )
    if data is None:
        return found if axis in (None, 0, -1) else None
    if len(data) > 1:
        return None
    # Without an axis NumPy pools a matrix's columns, which is another statistic.
    if isinstance(data[0], Mapping) or frames.is_frame(data[0]):
        return found if axis in (None, 0) else None
    is_column = len(np.shape(data[0])) == 1
    return found if axis in ((None, 0, -1) if is_column else (0,)) else None
