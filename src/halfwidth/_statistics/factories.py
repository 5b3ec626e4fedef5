"""The functions of `halfwidth.stats`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ParamSpec

import numpy as np

from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.calls import checked_function
from halfwidth._statistics.base import OfColumns, Statistic
from halfwidth._statistics.columnwise import Mean, TailMean, Variance
from halfwidth._statistics.difference import Difference, Lift
from halfwidth._statistics.functions import Plain, Weighted
from halfwidth._statistics.linear import MinVarianceWeights, Ols
from halfwidth._statistics.metrics.classes import F1, Accuracy, Precision, Recall, class_metric
from halfwidth._statistics.metrics.labels import Label, checked_label
from halfwidth._statistics.metrics.ranking import AveragePrecision, RocAuc
from halfwidth._statistics.of_means import OfMeans
from halfwidth._statistics.order import ExpectedShortfall, Quantile
from halfwidth._statistics.two_column import Correlation, Covariance, Ratio

Levels = float | Sequence[float] | Array
Arguments = ParamSpec("Arguments")


def _takes_no_columns(factory: Callable[Arguments, Statistic]) -> Callable[Arguments, Statistic]:
    """`mean("a")` is the first call that comes to mind, so its error gives the right one."""

    @functools.wraps(factory)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Statistic:
        if names := ", ".join(repr(x) for x in arguments if isinstance(x, str)):
            others = ", ".join(repr(x) for x in arguments if not isinstance(x, str))
            raise TypeError(
                f"{factory.__name__} takes options, not columns; to name columns, write "
                f"stats.{factory.__name__}({others}).of({names})"
            )
        return factory(*arguments, **options)

    return checked


@_takes_no_columns
def mean() -> Statistic:
    """The mean of each column.

    >>> float(mean()([1, 2, 6]))
    3.0
    """
    return Mean()


@_takes_no_columns
def variance(ddof: int = 1) -> Statistic:
    """The variance of each column, Σ(y - ȳ)² / (n - ddof).

    Bias and MSE are measured from the variance with divisor n.

    >>> float(variance()([1, 2, 6]))
    7.0
    """
    return Variance(checks.count("ddof", ddof, least=0))


@_takes_no_columns
def std(ddof: int = 1) -> Statistic:
    """The square root of `variance(ddof)`.

    >>> float(std()([1, 3, 5]))
    2.0
    """
    return Variance(checks.count("ddof", ddof, least=0), root=True)


@_takes_no_columns
def covariance() -> Statistic:
    """The covariance of two columns, Σ(x - x̄)(y - ȳ) / (n - 1).

    >>> float(covariance()([1, 2, 3], [2, 4, 6]))
    2.0
    """
    return Covariance()


@_takes_no_columns
def correlation() -> Statistic:
    """Pearson's correlation of two columns; undefined where either is constant.

    >>> round(float(correlation()([1, 2, 3], [1, 3, 2])), 6)
    0.5
    """
    return Correlation()


@_takes_no_columns
def ratio() -> Statistic:
    """The mean of the first column over the mean of the second.

    >>> float(ratio()([1, 2], [2, 4]))
    0.5
    """
    return Ratio()


def difference(statistic: Callable[..., PyTree]) -> Statistic:
    """`statistic(a) - statistic(b)`, for two samples that are paired or independent.

    Three paired samples `(truth, new, old)` give `statistic(truth, new) - statistic(truth, old)`.
    Results with labels are matched by label.

    >>> float(difference(mean())([4, 6], [1, 2, 3]))
    3.0
    """
    return _contrast(Difference, statistic)


def lift(statistic: Callable[..., PyTree]) -> Statistic:
    """`statistic(a) / statistic(b) - 1`, for the same data as `difference`.

    >>> float(lift(mean())([4, 6], [3, 4, 5]))
    0.25
    """
    return _contrast(Lift, statistic)


@_takes_no_columns
def median() -> Statistic:
    """`quantile(0.5)`.

    >>> float(median()([1, 2, 4, 9]))
    3.0
    """
    return quantile(0.5)


def quantile(q: Levels) -> Statistic:
    """The q-quantile of each column, by NumPy's linear interpolation. `q` may be a sequence.

    >>> quantile([0.25, 1])([1, 2, 4, 9]).tolist()
    [1.75, 9.0]
    """
    return Quantile(*_levels(q, "between 0 and 1", lambda level: 0 <= level <= 1))


def tail_mean(threshold: float) -> Statistic:
    """The mean of the values at or above `threshold`; undefined where there are none.

    >>> float(tail_mean(4)([1, 2, 4, 8]))
    6.0
    """
    checked = checks.number("threshold", threshold, "a number")
    if np.isnan(checked):
        raise ValueError("threshold must be a number, got NaN")
    return TailMean(checked)


def expected_shortfall(q: Levels) -> Statistic:
    """The mean of the upper 1 - q tail: the largest n(1 - q) values, the last of them in part.

    For returns, where losses are the lower tail, negate the data.

    >>> float(expected_shortfall(0.5)([1, 2, 4, 8]))
    6.0
    """
    return ExpectedShortfall(*_levels(q, "at least 0 and below 1", lambda level: 0 <= level < 1))


@_takes_no_columns
def min_variance_weights() -> Statistic:
    """The weights Σ⁻¹1 / (1ᵀΣ⁻¹1) of the least-variance mix of the columns; they sum to 1.

    >>> min_variance_weights()([[1, 2], [1, -2], [-1, 2], [-1, -2]]).tolist()
    [0.8, 0.2]
    """
    return MinVarianceWeights()


@_takes_no_columns
def ols(*, intercept: bool = True) -> Statistic:
    """Least-squares coefficients, the intercept first, from `(X, y)` or a table ending in y.

    Undefined where the columns of X are collinear, or one is constant beside the intercept.

    >>> ols()([0, 1, 2], [1, 3, 5]).tolist()
    [1.0, 2.0]
    """
    return Ols(checks.flag("intercept", intercept))


@_takes_no_columns
def roc_auc(*, pos_label: Label | None = None) -> Statistic:
    """The area under the ROC curve of `(truth, score)`; tied scores count half.

    The positive class is `pos_label`, or else the greater of the two labels: 1, True, "yes".
    Scores with several columns, or a frame of them, give a component for each model. The data may
    also be one table whose first column is the truth. Undefined where either class is missing.

    >>> float(roc_auc()(["no", "no", "yes", "yes"], [0.1, 0.4, 0.4, 0.8]))
    0.875
    """
    return RocAuc(checked_label("pos_label", pos_label))


@_takes_no_columns
def average_precision(*, pos_label: Label | None = None) -> Statistic:
    """The mean precision at the scores of the positive rows, for the same data as `roc_auc`.

    The positive class is `pos_label`, or else 1 if that is a label, or else the greater label.

    >>> float(average_precision()([1, 0, 0, 1], [0.1, 0.4, 0.6, 0.8]))
    0.75
    """
    return AveragePrecision(checked_label("pos_label", pos_label))


@_takes_no_columns
def accuracy() -> Statistic:
    """The share of the rows of `(truth, prediction)` whose two labels are equal.

    >>> float(accuracy()(["cat", "dog", "owl", "owl"], ["cat", "dog", "owl", "cat"]))
    0.75
    """
    return Accuracy()


@_takes_no_columns
def precision(
    *,
    average: str | None = "binary",
    pos_label: Label | None = None,
    labels: Iterable[Label] | None = None,
) -> Statistic:
    """Of the rows of `(truth, prediction)` predicted to be in a class, the share that are.

    Predictions with several columns, or a frame of them, give a component for each model. A ratio
    of 0 / 0 is 0 on the data, as in scikit-learn; a resample that makes a new one is undefined.

    Args:
        average: "binary" for the positive class of two; "macro" for the mean over the classes;
            "weighted" to weight them by their true rows; "micro" to pool them; None for a
            component for each.
        pos_label: the positive class; by default 1 if that is a label, or else the greater label.
        labels: the classes to average or report, in order; by default all, sorted.

    >>> float(precision()([1, 0, 0, 1], [1, 1, 0, 0]))
    0.5
    """
    return class_metric(Precision, average, pos_label, labels)


@_takes_no_columns
def recall(
    *,
    average: str | None = "binary",
    pos_label: Label | None = None,
    labels: Iterable[Label] | None = None,
) -> Statistic:
    """Of the rows truly in a class, the share predicted to be.

    The data and the options are those of `precision`.

    >>> recall(average=None)(["a", "a", "b", "c"], ["a", "b", "b", "b"]).tolist()
    [0.5, 1.0, 0.0]
    """
    return class_metric(Recall, average, pos_label, labels)


@_takes_no_columns
def f1(
    *,
    average: str | None = "binary",
    pos_label: Label | None = None,
    labels: Iterable[Label] | None = None,
) -> Statistic:
    """The harmonic mean of a class's precision and recall.

    The data and the options are those of `precision`.

    >>> float(f1(pos_label="spam")(["spam", "spam", "ham"], ["spam", "ham", "spam"]))
    0.5
    """
    return class_metric(F1, average, pos_label, labels)


def of_means(features: Callable[..., PyTree], combine: Callable[[PyTree], PyTree]) -> Statistic:
    """`combine(mean of features(row))`, on the fast path.

    Args:
        features: maps one row (one argument for each table) to an array or a pytree. A function
            written for whole columns also works, if it treats each row alone.
        combine: maps the means, shaped like one row's features, to the result.

    >>> import jax.numpy as jnp
    >>> round(float(of_means(jnp.log, jnp.exp)([1, 100])), 6)
    10.0
    """
    return OfMeans(checked_function("features", features), checked_function("combine", combine))


def weighted(function: Callable[[PyTree, PyTree], PyTree]) -> Statistic:
    """`function(data, weights)`, where a row's weight is the number of times that it counts.

    This is the form for schemes that weight rows or give resamples of varying size. Paired
    samples arrive as a tuple; independent samples arrive as a tuple, with a tuple of weights.

    >>> float(weighted(lambda y, w: (w * y).sum() / w.sum())([1, 2, 6]))
    3.0
    """
    return Weighted(checked_function("function", function))


def _contrast(kind: type[Difference], statistic: Callable[..., PyTree]) -> Statistic:
    if isinstance(statistic, OfColumns):
        return kind(statistic.inner).of(*statistic.columns)
    if isinstance(statistic, Statistic):
        return kind(statistic)
    if getattr(statistic, "__module__", None) == __name__:
        raise TypeError(f"statistic must be built first: write stats.{statistic.__name__}(...)")
    return kind(Plain(checked_function("statistic", statistic)))


def _levels(
    q: Levels, takes: str, allowed: Callable[[float], bool]
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    many = isinstance(q, list | tuple) or np.ndim(q) > 0
    given = q if many and isinstance(q, Iterable) else [q]
    levels = tuple(checks.number("q", level, f"a number {takes}") for level in given)
    if not levels or not all(map(allowed, levels)):
        raise ValueError(f"q must be one or more numbers {takes}, got {q!r}")
    return levels, (len(levels),) if many else ()
