"""A small job that a process repeats is compiled, and keeps every bit."""

import jax
import numpy as np
import pytest

import halfwidth as hw
from halfwidth import stats
from halfwidth._running import repeats
from halfwidth._running.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")


@pytest.fixture
def launches(monkeypatch):
    seen, launch = [], Workers.launch
    monkeypatch.setattr(Workers, "launch", lambda *given: seen.append(1) or launch(*given))
    monkeypatch.setattr(repeats, "COMPILING_SECONDS", 1e-9)
    return seen


def replicates(data, statistic, resamples):
    return hw.bootstrap(jax.random.key(0), data, statistic, n_resamples=resamples).replicates


@pytest.mark.parametrize(
    ("shape", "statistic", "resamples"),
    [
        ((3,), stats.mean(), 1),
        ((1000,), stats.mean(), 5000),
        ((4096,), stats.mean(), 70),
        ((9001,), stats.mean(), 300),
        ((777, 2), stats.correlation(), 600),
    ],
    ids=repr,
)
def test_the_first_call_compiles_nothing_and_later_ones_keep_its_bits(
    shape, statistic, resamples, launches, x64
):
    data = np.random.default_rng(0).lognormal(sigma=3, size=shape)
    first = replicates(data, statistic, resamples)
    assert not launches
    np.testing.assert_array_equal(replicates(data, statistic, resamples), first)
    assert launches


def test_numbers_that_xla_would_flush_to_zero_stay_in_numpy(launches):
    data = 1e-310 * np.random.default_rng(0).normal(size=50)
    first = replicates(data, np.mean, 99)
    np.testing.assert_array_equal(replicates(data, np.mean, 99), first)
    assert len(set(first)) > 90
