"""Functions that mean one thing to NumPy and another to JAX, or whose surroundings change."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import halfwidth as hw
from halfwidth import compat

pytestmark = pytest.mark.usefixtures("compiling")

KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(size=60)
run = functools.partial(hw.bootstrap, KEY, n_resamples=99)


def sorts_in_place(y):
    y = y.copy()
    y.sort()
    return y[6]


def centres_in_place(y):
    def centre(values):
        values -= values.mean()

    centre(y)
    return (y**2).mean()


@pytest.mark.parametrize("data", [Y, np.sort(Y)], ids=["shuffled", "sorted"])
@pytest.mark.parametrize(
    ("statistic", "pure"),
    [(sorts_in_place, lambda y: jnp.sort(y)[6]), (centres_in_place, lambda y: y.var())],
)
def test_a_change_in_place_is_not_lost(data, statistic, pure):
    boot = run(data, statistic)
    np.testing.assert_allclose(boot.replicates, run(data, pure).replicates, rtol=1e-12)


def test_compat_sees_a_sort_in_place():
    found, expected = (
        compat.bootstrap((Y,), statistic, n_resamples=999, method="percentile", rng=0)
        for statistic in (sorts_in_place, lambda y: jnp.sort(y)[6])
    )
    assert found.confidence_interval == expected.confidence_interval


def test_numpys_random_numbers_are_drawn_again_for_each_resample():
    rng = np.random.default_rng(0)
    boot = run(np.zeros(5), lambda y: jnp.sum(y) + rng.normal())
    assert len(set(boot.replicates)) == 99


def test_a_function_that_counts_its_calls_is_compiled_once(compilations):
    calls, counts = [], {"all": 0}

    def counting(y, scale=2):
        calls.append(y.shape)
        counts["all"] += 1
        return scale * jnp.max(y)

    run(Y, counting)
    for forgotten in (calls, compilations):
        forgotten.clear()
    run(Y + 1, counting)
    assert compilations == []


def test_results_of_scipy_and_pandas_keep_their_names():
    x = Y + np.arange(60) / 30
    boot = run((x, Y), scipy.stats.pearsonr, paired=True)
    assert boot.value["statistic"] == pytest.approx(np.corrcoef(x, Y)[0, 1])
    described = run(Y, lambda y: pd.Series(y).agg(["min", "mean"]))
    assert described.value == pytest.approx({"min": Y.min(), "mean": Y.mean()})
    model = hw.host_model(lambda rng: pd.Series({"wait": rng.random(), "cost": 5 + rng.random()}))
    assert hw.simulate(KEY, model, 50).value["cost"] > 5


@pytest.mark.parametrize("n", [4096, 4103])
def test_long_sums_in_a_compiled_function_equal_numpys(n):
    table = np.random.default_rng(1).normal(size=(n, 3))

    def sums(t):
        return t.sum(), t.sum(axis=0), t.T.var(axis=1), (t > 0).sum(), t.sum(axis=1)[:2]

    compiled = run(table, jax.jit(sums), n_resamples=3)
    on_host = run(table, lambda t: sums(np.asarray(t)), n_resamples=3)
    for found, expected in zip(compiled.replicates, on_host.replicates, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
