"""Statistics whose structure is known, so that they resample fast. Each is callable on data."""

from halfwidth._statistics.factories import (
    correlation,
    covariance,
    difference,
    expected_shortfall,
    lift,
    mean,
    median,
    min_variance_weights,
    of_means,
    ols,
    quantile,
    ratio,
    std,
    tail_mean,
    variance,
    weighted,
)

__all__ = [
    "correlation",
    "covariance",
    "difference",
    "expected_shortfall",
    "lift",
    "mean",
    "median",
    "min_variance_weights",
    "of_means",
    "ols",
    "quantile",
    "ratio",
    "std",
    "tail_mean",
    "variance",
    "weighted",
]
