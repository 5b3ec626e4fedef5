"""Checks of the samples and the schemes that a call is given."""

import numpy as np

from halfwidth._arrays.tracing import is_traced, jax_config
from halfwidth._inputs import checks, frames, tables
from halfwidth._inputs.calls import Data
from halfwidth._resampling.schemes.base import Plan, Scheme
from halfwidth._resampling.schemes.iid import iid
from halfwidth._resampling.schemes.weights import DirichletWeights
from halfwidth._results.status import warn_caller
from halfwidth._statistics.base import Statistic

_MOST_ROWS = 10**9
_MOST_ROWS_IN_32_BITS = 10**8
_FOR_ONE_SAMPLE = ("little_bootstraps", "wild", "residual")
_FOR_ALL_SAMPLES = ("parametric", "m_out_of_n")

Schemes = Scheme | tuple[Scheme, ...] | None


def require_suited(statistic: Statistic, scheme: Scheme) -> None:
    if scheme.plan is DirichletWeights and not statistic.takes_weights:
        raise ValueError(
            f"the {scheme.name} scheme gives weights, which a plain function cannot take; use a "
            "statistic from halfwidth.stats, or stats.weighted(function) with "
            "function(data, weights)"
        )


def require_one_shrinkage(plans: tuple[Plan, ...]) -> None:
    factors = [factor for plan in plans if (factor := plan.shrinkage()) is not None]
    if factors and max(factors) > 1.02 * min(factors):
        raise ValueError(
            "m_out_of_n must take the same share of every sample; pass a scheme for each, with m "
            "in proportion to its rows"
        )


def checked_schemes(scheme: Schemes, count: int) -> tuple[Scheme, ...]:
    is_each = isinstance(scheme, tuple | list)
    given = scheme if isinstance(scheme, tuple | list) else (scheme,) * count
    schemes = tuple(iid() if own is None else own for own in given)
    if not all(isinstance(own, Scheme) for own in schemes):
        raise TypeError(
            f"scheme must be made by halfwidth.schemes, such as schemes.iid(), got {scheme!r}"
        )
    if len(schemes) != count:
        raise ValueError(
            f"scheme must be one scheme, or one for each of the {count} independent sample(s), "
            f"got {len(schemes)}"
        )
    for own in schemes if count > 1 else ():
        if own.name in _FOR_ONE_SAMPLE:
            raise ValueError(
                f"the {own.name} scheme takes one sample; put independent samples in one table "
                "with a column of 0 and 1 that tells them apart"
            )
        if own.groups is not None and not is_each:
            raise ValueError(
                f"the {own.name} scheme takes one sample; pass a scheme for each, as "
                f"scheme=(schemes.{own.name}(first_labels), schemes.{own.name}(second_labels))"
            )
        if own.name in _FOR_ALL_SAMPLES and any(other.name != own.name for other in schemes):
            raise ValueError(f"the {own.name} scheme cannot be mixed with another")
    return schemes


def checked_samples(data: object, paired: bool | None) -> tuple[tuple[object, ...], int]:
    """The user's tables, and the number of independent samples among them."""
    if paired is not None:
        paired = checks.flag("paired", paired)
    if not isinstance(data, tuple):
        if paired is False:
            raise ValueError(
                "paired=False takes a tuple of samples, such as (a, b); this is one table"
            )
        return (data,), 1
    if not data or any(np.isscalar(part) for part in data):
        raise ValueError(
            "data, as a tuple, must hold samples; pass one sample as a list or an array"
        )
    if paired is None and len(data) > 1:
        raise ValueError(
            "paired must be given for a tuple of samples: True if their rows belong together, "
            "False if they are independent"
        )
    return data, 1 if paired else len(data)


def require_size(sample: Data, scheme: Scheme, name: str) -> None:
    tables.require_rows(sample, name)
    n = tables.row_count(sample)
    if scheme.groups is not None and len(scheme.groups.codes) != n:
        raise ValueError(
            f"labels must have one label for each of the {n:,} rows, "
            f"got {len(scheme.groups.codes):,}"
        )
    if n > _MOST_ROWS:
        raise ValueError(f"{name} must have at most {_MOST_ROWS:,} rows; use bootstrap_stream")
    if n > _MOST_ROWS_IN_32_BITS and is_traced() and not jax_config.jax_enable_x64:
        raise ValueError(
            f"{name} must have at most {_MOST_ROWS_IN_32_BITS:,} rows under jit with x64 off"
        )


def warn_of_other_orders(samples: list[Data], schemes: tuple[Scheme, ...]) -> None:
    """pandas would match such rows by label. An error would refuse a deliberate shuffle."""
    for sample, scheme in zip(samples, schemes, strict=True):
        parts = [part for part in tables.arrays_of(sample) if hasattr(part, "iloc")]
        if len(parts) + (scheme.index is not None) < 2:
            continue
        orders = {order for order in (scheme.index, *map(frames.index_order, parts)) if order}
        if len({labels for labels, _ in orders}) < len(orders):
            warn_caller(
                "Paired samples, or the data and the scheme's labels, have the same index in "
                "different orders, and rows are matched by position. To match them by index, use "
                "reindex; to confirm position, use reset_index(drop=True).",
                UserWarning,
            )
