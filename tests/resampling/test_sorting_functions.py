"""Plain functions that sort, against NumPy's answers on the same resamples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import halfwidth as hw
from halfwidth import schemes
from halfwidth._inputs.programs import equations
from halfwidth._resampling.kernels.general.counting_sort import call_with_sorted, sorted_resample

run = functools.partial(hw.bootstrap, jax.random.key(0), n_resamples=20)
X, Y = np.random.default_rng(0).normal(size=(2, 90)).round(1)


def spread(xp, y):
    return xp.percentile(y, 75) - xp.median(y)


def deviation(xp, y):
    return xp.median(abs(y - xp.median(y)))


def not_columns(xp, y):
    """Sorts for which the sorted resample is the wrong answer."""
    arrays = [-y, y[1:], xp.where(y > 0, y, 9), xp.where(y[0] > 0, y, y * y), y.astype(bool) + 0.0]
    return xp.stack([(xp.sort(array) * xp.arange(len(array))).mean() for array in arrays])


def uses_the_order(xp, y):
    return xp.stack([xp.sort(y) @ y, xp.sort(xp.where(y[0] > 0, y, 2.0))[3], y[xp.argsort(y)[5]]])


def two_columns(xp, x, y):
    return {"gap": xp.median(x) - xp.median(y), "least": xp.sort(y)[:2]}


def named_columns(xp, table):
    return xp.median(table["y"]) - 2 * xp.median(table["x"]) + xp.median(table["both"], axis=0)


CASES = {
    "quantiles": (spread, Y, {}),
    "partly": (deviation, Y, {}),
    "not columns": (not_columns, Y, {}),
    "order": (uses_the_order, Y, {}),
    "paired": (two_columns, (X, Y), {"paired": True}),
    "independent": (two_columns, (X[:70], Y), {"paired": False}),
    "named": (named_columns, {"y": Y, "x": X, "both": np.column_stack([X, Y])}, {}),
    "blocks": (spread, Y, {"scheme": schemes.stationary(4)}),
    "m of n": (spread, Y, {"scheme": schemes.m_out_of_n(30)}),
    "batches": (deviation, Y, {"batch_size": 3}),
}


def summary(boot):
    return boot.value, boot.replicates, boot.acceleration


def by_numpy(function, data, options):
    def on_host(*tables):
        return function(np, *jax.tree.map(np.asarray, tables))

    return summary(run(data, on_host, **options))


@pytest.mark.parametrize(("function", "data", "options"), CASES.values(), ids=CASES)
@pytest.mark.slow_but_every(5)
def test_results_are_numpys(function, data, options):
    found = summary(run(data, functools.partial(function, jnp), **options))
    jax.tree.map(
        functools.partial(assert_allclose, atol=1e-12), found, by_numpy(function, data, options)
    )


@pytest.mark.slow
def test_the_derivative_is_that_of_a_sort():
    def slope(statistic):
        y = np.random.default_rng(0).normal(size=90)
        return jax.jit(jax.grad(lambda y: run(y, statistic).mse))(y)

    counted, plain = slope(lambda y: jnp.median(y)), slope(lambda y: -jnp.median(-y))
    assert np.count_nonzero(plain) > 5
    assert_allclose(counted, plain, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "counts"), [(spread, (2, 2)), (deviation, (2, 1)), (not_columns, (5, 0))]
)
def test_sorts_of_a_column_are_recognised(x64, function, counts):
    def sorts(function):
        steps = equations(jax.make_jaxpr(function)(Y).jaxpr)
        return sum(step.primitive.name == "sort" for step in steps)

    plain = functools.partial(function, jnp)
    left = sorts(lambda y: call_with_sorted(plain, y, [y]))
    assert (sorts(plain), sorts(plain) - left) == counts


@given(st.lists(st.integers(0, 8), min_size=12, max_size=12))
def test_counting_sorts_any_rows(rows):
    column, rows = np.float32([3, -1, 3, 0, 7, np.inf, -2, 0, 5]), np.int32(rows)
    found = jax.jit(sorted_resample)(column, np.argsort(column), rows)
    assert_array_equal(found, np.sort(column[rows]))
