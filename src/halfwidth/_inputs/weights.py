"""Sampling weights: how many of the population each row stands for."""

import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table


def checked_weights(given: Table) -> Array:
    """NaN is left for `nan_policy`. A traced weight that is negative becomes NaN."""
    weights = tables.as_table(given, "weights")
    if getattr(weights, "ndim", None) != 1:
        raise ValueError("weights must be a column's name, or one number for each row")
    if has_tracers(weights):
        return namespace(weights).where(weights < 0, np.nan, weights)
    if (is_bad := (weights < 0) | np.isinf(weights)).any():
        raise ValueError(
            f"weights must be finite and not negative, but {is_bad.sum():,} are not, the first at "
            f"row {is_bad.argmax()}; give such rows a weight of 0, or drop them"
        )
    if not (weights > 0).any():
        raise ValueError("weights must have at least one that is above 0")
    return weights
