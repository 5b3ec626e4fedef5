"""What differs by more than rounding is no tie, however long the null distribution's other tail."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sampling import SIGMAS

import halfwidth as hw

KEY = jax.random.key(0)
SMALL, LARGE = np.random.default_rng(3).lognormal(0, 3, (2, 200))[::-1] * [[1], [10]]


def less(data, statistic):
    return hw.permutation_test(KEY, data, statistic, alternative="less", n_resamples=1999)


def variance_ratio(a, b):
    return a.var() / b.var()


@pytest.mark.parametrize("statistic", [variance_ratio, hw.stats.lift(hw.stats.variance())])
def test_a_small_ratio_has_the_same_pvalue_in_float32(statistic):
    expected = less((SMALL, LARGE), statistic)
    narrow = SMALL.astype(np.float32), LARGE.astype(np.float32)
    traced = jax.jit(lambda *samples: less(samples, statistic))(*narrow)
    assert expected.pvalue < 0.05
    for found in (less(narrow, statistic), traced):
        assert abs(found.pvalue - expected.pvalue) < SIGMAS * expected.pvalue_error


def test_the_adapter_gives_scipys_pvalue_for_a_small_ratio_in_float32():
    narrow = SMALL.astype(np.float32), LARGE.astype(np.float32)
    found, expected = (
        library.permutation_test(narrow, variance_ratio, alternative="less", n_resamples=999, rng=0)
        for library in (hw.compat, scipy.stats)
    )
    assert found.pvalue == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("kind", [np.asarray, pd.Series])
def test_a_steep_increasing_function_of_the_statistic_has_its_pvalue(kind):
    first, second = map(kind, np.random.default_rng(0).normal([[0], [1]], size=(2, 100)))
    steep = less((first, second), lambda a, b: np.exp(100 * (a.mean() - b.mean())))
    assert steep.pvalue == less((first, second), lambda a, b: a.mean() - b.mean()).pvalue


@pytest.mark.parametrize("kind", ["pairings", "samples"])
def test_series_in_another_order_are_pointed_out(kind):
    series = pd.Series(np.log(SMALL))
    statistic = hw.stats.correlation() if kind == "pairings" else hw.stats.difference(np.mean)
    with pytest.warns(UserWarning, match="different orders"):
        hw.permutation_test(
            KEY, (series, series.iloc[::-1]), statistic, permutation_type=kind, n_resamples=9
        )
