import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulation.models import KEY

import halfwidth as hw

TRUTH = {"a": 1.0, "b": 2.0}


def sample(key):
    draws = jax.random.exponential(key, (2, 10))
    return {"a": draws[0], "b": 2 * draws[1]}


def procedure(key):
    return hw.mean_interval(sample(key), confidence=0.8)


def untraceable(key):
    return hw.mean_interval(jax.tree.map(np.asarray, sample(key)), confidence=0.8)


@pytest.mark.parametrize("how", ["batched", "small batches", "jit", "one by one"])
@pytest.mark.slow_but_every(9)
def test_it_counts_what_a_plain_loop_counts(how):
    if how == "one by one":
        found = hw.coverage(KEY, untraceable, TRUTH, 101)
    elif how == "jit":
        found = jax.jit(lambda key: hw.coverage(key, procedure, TRUTH, 101))(KEY)
    else:
        found = hw.coverage(KEY, procedure, TRUTH, 101, batch_size=7 if "small" in how else None)
    trials = [procedure(jax.random.fold_in(KEY, number)) for number in range(101)]
    low, high = (
        np.array([[getattr(t, end)[n] for n in "ab"] for t in trials]) for end in ("low", "high")
    )
    held = (low <= [1, 2]) & (high >= [1, 2])
    expected = {
        "by_component": held,
        "too_low": high < [1, 2],
        "too_high": low > [1, 2],
        "mean_width": high - low,
    }
    for name, each in expected.items():
        assert_allclose([getattr(found, name)[n] for n in "ab"], each.mean(axis=0), rtol=1e-5)
    hits = held.all(axis=1).sum()
    wilson = stats.binomtest(hits, 101).proportion_ci(method="wilson")
    assert_allclose([found.value, found.low, found.high], [hits / 101, *wilson], rtol=1e-5)
    assert (found.mean_n, found.doubtful, found.confidence, found.method) == (10, 0, 0.8, "t")
    assert "too_low" in repr(found)


@pytest.mark.slow
def test_an_undefined_interval_is_a_miss():
    found = hw.coverage(KEY, lambda key: hw.mean_interval(np.nan * sample(key)["a"]), 1, 10)
    assert (found.value, found.too_low, found.too_high, found.doubtful) == (0, 0, 0, 1)
