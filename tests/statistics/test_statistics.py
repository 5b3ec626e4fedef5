import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import halfwidth as hw
from halfwidth import stats
from halfwidth._resampling.kernels.ranks.selection import sorted_runs
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.recognition import as_statistic

TABLE = np.random.default_rng(0).lognormal(size=(40, 3))


def least_variance(table):
    weights = np.linalg.solve(np.cov(table.T), np.ones(table.shape[1]))
    return weights / weights.sum()


def shortfall(column, q):
    """Each value is split in 100, so that the tail is a whole number of parts."""
    parts = np.sort(np.repeat(column, 100))
    return parts[round(q * len(parts)) :].mean()


def least_squares(x, y):
    return np.linalg.lstsq(x, y)[0]


def mean_of_logs(y):
    return {"log": jnp.log(y), "plain": y}


def log_gap(means):
    return jnp.log(means["plain"]) - means["log"]


# A factory, the columns that it gets, and an independent formula.
CASES = {
    "mean": (stats.mean, slice(3), lambda t: t.mean(axis=0)),
    "variance": (stats.variance, slice(3), lambda t: t.var(axis=0, ddof=1)),
    "std": (lambda: stats.std(0), 0, np.std),
    "covariance": (stats.covariance, slice(2), lambda t: np.cov(t.T)[0, 1]),
    "correlation": (stats.correlation, slice(2), lambda t: np.corrcoef(t.T)[0, 1]),
    "ratio": (stats.ratio, slice(2), lambda t: t[:, 0].sum() / t[:, 1].sum()),
    "difference": (
        lambda: stats.difference(stats.std()),
        slice(2),
        lambda t: -np.diff(t.std(axis=0, ddof=1))[0],
    ),
    "median": (stats.median, slice(3), lambda t: np.median(t, axis=0)),
    "quantile": (lambda: stats.quantile([0, 0.33, 1]), 0, lambda y: np.quantile(y, [0, 0.33, 1])),
    "tail_mean": (lambda: stats.tail_mean(1.0), 0, lambda y: y[y >= 1].mean()),
    "shortfall": (lambda: stats.expected_shortfall(0.87), 0, lambda y: shortfall(y, 0.87)),
    "weights": (stats.min_variance_weights, slice(3), least_variance),
    "ols": (
        stats.ols,
        slice(3),
        lambda t: least_squares(np.c_[np.ones(len(t)), t[:, :2]], t[:, 2]),
    ),
    "ols through 0": (
        lambda: stats.ols(intercept=False),
        slice(3),
        lambda t: least_squares(t[:, :2], t[:, 2]),
    ),
    "of_means": (
        lambda: stats.of_means(mean_of_logs, log_gap),
        0,
        lambda y: np.log(y.mean()) - np.log(y).mean(),
    ),
}
each_case = pytest.mark.parametrize(("factory", "columns", "formula"), CASES.values(), ids=CASES)


@each_case
def test_matches_its_formula(x64, factory, columns, formula):
    data = TABLE[:, columns]
    np.testing.assert_allclose(factory()(data), formula(data), rtol=1e-11)
    np.testing.assert_allclose(jax.jit(factory())(data), formula(data), atol=1e-11 if x64 else 2e-5)
    assert factory() == factory() and hash(factory()) == hash(factory())


@each_case
@given(st.lists(st.integers(0, 3), min_size=20, max_size=20))
def test_whole_weights_act_as_repeats(factory, columns, formula, repeats):
    data, weights = TABLE[:, columns], np.array(repeats + [1] * 20)
    weighted = factory().weighted(np, factory().prepare(np, (data,)), (weights.astype(float),))
    np.testing.assert_allclose(weighted, formula(np.repeat(data, weights, axis=0)), atol=1e-10)


@pytest.mark.parametrize(
    "features",
    [
        lambda row: jnp.array([row[0] * row[1], row[0]]),
        lambda table: jnp.column_stack([table[:, 0] * table[:, 1], table[:, 0]]),
        lambda table: np.column_stack([table[:, 0] * table[:, 1], table[:, 0]]),
    ],
    ids=["one row", "whole columns", "NumPy"],
)
def test_features_may_be_written_in_several_ways(features):
    expected = np.average(TABLE[:, 1], weights=TABLE[:, 0])
    assert stats.of_means(features, lambda m: m[0] / m[1])(TABLE) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "built_in"),
    [
        (np.mean, stats.mean()),
        (jnp.mean, stats.mean()),
        (np.median, stats.median()),
        (jnp.var, stats.variance(0)),
        (functools.partial(np.std, ddof=1), stats.std()),
        (functools.partial(np.percentile, q=90), stats.quantile(0.9)),
    ],
)
def test_well_known_functions_are_recognised(function, built_in):
    assert as_statistic(function, (TABLE[:, 0],)) == built_in


def test_recognition_keeps_the_functions_meaning():
    assert isinstance(
        as_statistic(functools.partial(np.quantile, q=0.5, method="lower"), (TABLE[:, 0],)), Plain
    )
    assert hw.bootstrap(jax.random.key(0), TABLE, np.mean, n_resamples=9).value == pytest.approx(
        TABLE.mean()
    )


def test_columns_keep_the_users_order():
    columns = {"z": TABLE[:, 0], "a": TABLE[:, 1]}
    expected = pytest.approx(TABLE[:, 0].sum() / TABLE[:, 1].sum(), rel=1e-5)
    assert stats.ratio()(columns) == stats.ratio()(pd.DataFrame(columns)) == expected
    assert jax.jit(stats.ratio())(collections.OrderedDict(columns)) == expected
    with pytest.raises(ValueError, match="sorts a traced dict"):
        jax.jit(stats.ratio())(columns)


def test_collinear_columns_are_undefined():
    intercept, *slopes = stats.ols()(np.c_[TABLE[:, 0], 3 * TABLE[:, 0]], TABLE[:, 1])
    assert np.isnan(slopes).all()
    assert intercept == pytest.approx(np.polyfit(TABLE[:, 0], TABLE[:, 1], 1)[1])


@pytest.mark.parametrize("kind", ["distinct", "tied", "periodic"])
def test_selection_equals_sorting(kind):
    column = np.random.default_rng(1).normal(size=2**18)
    if kind == "tied":
        column = column.round()
    if kind == "periodic":
        column[::8] += 100  # Every value of the strided sample misleads.
    runs = [(0, 10), (131_000, 133_000), (2**18 - 500, 2**18)]
    for (start, stop), run in zip(runs, sorted_runs(column, runs), strict=True):
        np.testing.assert_array_equal(run, np.sort(column)[start:stop])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.quantile(50), "q must be"),
        (lambda: stats.expected_shortfall(1), "q must be"),
        (lambda: stats.variance(-1), "ddof"),
        (lambda: stats.of_means(1, 2), "features must be a function"),
        (lambda: stats.correlation()(TABLE), "3 column"),
        (lambda: stats.mean()(TABLE, TABLE), "one table"),
        (lambda: stats.difference(stats.mean())(TABLE), "two samples"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
