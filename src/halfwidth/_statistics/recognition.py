"""Turning what the user passed as a statistic into a `Statistic`."""

import dataclasses
import functools
import statistics
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from halfwidth._inputs.tables import Table
from halfwidth._statistics import factories
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.functions import Function, Plain, Weighted
from halfwidth._statistics.of_means import OfMeans

_EQUIVALENTS: list[tuple[tuple[Any, ...], Any]] = [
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


def as_statistic(statistic: Any, data: tuple[Table, ...] | None = None) -> Statistic:
    """A built-in as it is, a well-known function as its built-in, and any other as `Plain`.

    Without `data`, the statistic is taken to be for one column.
    """
    if getattr(statistic, "__module__", None) == factories.__name__:
        raise TypeError(f"statistic must be built first: write stats.{statistic.__name__}(...)")
    if isinstance(statistic, Difference):
        sides = data[:1] if data is not None and len(data) == 2 else None
        inner = statistic.inner
        inner = as_statistic(inner.function.function if type(inner) is Plain else inner, sides)
        return dataclasses.replace(statistic, inner=inner)
    # Wrapped anew, since the variables that they read may have been rebound.
    if isinstance(statistic, OfMeans):
        return factories.of_means(statistic.features, statistic.combiner)
    if isinstance(statistic, Weighted):
        return dataclasses.replace(statistic, function=Function("function", statistic.function))
    if isinstance(statistic, Statistic):
        return statistic
    return _equivalent(statistic, data) or Plain(Function("statistic", statistic))


def _equivalent(function: Any, data: tuple[Table, ...] | None) -> Statistic | None:
    options: dict[str, Any] = {}
    if isinstance(function, functools.partial) and not function.args:
        function, options = function.func, dict(function.keywords)
    axis = options.pop("axis", None)
    if data is not None:
        # Without an axis NumPy pools a matrix's columns, which is another statistic.
        by_column = isinstance(data[0], Mapping) or data[0].ndim == 1 or axis == 0
        if len(data) != 1 or not by_column:
            return None
    for known, factory in _EQUIVALENTS:
        if any(function is candidate for candidate in known):
            try:
                return factory(**options)
            except TypeError:  # An option that the built-in lacks.
                return None
    return None
