"""Small groups of one size run together, and each gets the result that it has alone."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from lowering import assert_gpu_ready

import halfwidth as hw
from halfwidth import stats
from halfwidth._resampling.kernels.means import packed
from halfwidth._running.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEY = jax.random.key(3)
RNG = np.random.default_rng(0)
SIZES = [1, *[2] * 3, *[7] * 5, 9, *[33] * 6, *[1500] * 3]
LABELS = RNG.permutation(np.repeat(RNG.permutation(len(SIZES)), SIZES))
X, Y = RNG.lognormal(size=(2, len(LABELS))) + 1e6 * (LABELS % 2)
CALLS = {
    "mean": (X, stats.mean(), {}),
    "constant and rare": (np.where(LABELS % 3, X % 1 < 0.1, 0.1), stats.std(), {}),
    "ratio": (np.column_stack([X, Y % 1 - 0.45]), stats.ratio(), {}),
    "correlation": ((X, Y), stats.correlation(), {"paired": True}),
    "lift": ((X, Y), stats.lift(stats.mean()), {"paired": True}),
    "frame": (pd.DataFrame({"y": Y, "x": X}), stats.variance(), {}),
    "series": (pd.Series(X, name="wait"), stats.mean(), {}),
    "gaps": (np.r_[np.nan, X[1:]], stats.mean(), {"nan_policy": "omit"}),
    "automatic": (X, stats.mean(), {"n_resamples": "auto", "mc_rtol": 0.2}),
}


def run(name):
    data, statistic, options = CALLS[name]
    return hw.bootstrap(KEY, data, statistic, by=LABELS, **{"n_resamples": 300} | options)


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "NumPy") for name in CALLS),
        ("gaps", "compiled"),
        pytest.param("correlation", "compiled", marks=pytest.mark.slow),
        pytest.param("mean", "wide", marks=pytest.mark.slow),
    ],
)
def test_each_group_gets_its_own_result(name, backend, monkeypatch, request):
    with monkeypatch.context() as apart:
        apart.setattr("halfwidth._resampling.bootstrap.can_pack", lambda _: False)
        expected = run(name)
    if backend != "NumPy":
        request.getfixturevalue("compiling")
        monkeypatch.setattr(Workers, "wide", backend == "wide")
    found = run(name)
    assert (found.names, found.status, found.n) == (expected.names, expected.status, expected.n)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_a_resumed_job_goes_on_from_packed_replicates():
    first, whole = (hw.bootstrap(KEY, X, np.mean, by=LABELS, n_resamples=n) for n in (20, 50))
    more = hw.bootstrap(KEY, X, np.mean, by=LABELS, n_resamples=50, resume=first)
    for label, replicates in whole.replicates.items():
        np.testing.assert_allclose(more.replicates[label], replicates, rtol=1e-12)


def test_many_groups_have_the_standard_errors_of_the_formula():
    values, resamples = RNG.normal(size=(700, 20)), 500
    labels = np.repeat(np.arange(700), 20)
    boot = hw.bootstrap(KEY, values.ravel(), np.mean, by=labels, n_resamples=resamples)
    np.testing.assert_allclose(list(boot.value.values()), values.mean(axis=1), atol=1e-12)
    ratios = np.array(list(boot.standard_error.values())) / (values.std(axis=1) / 20**0.5)
    assert abs(ratios - 1).max() < 5 / (2 * resamples) ** 0.5


def test_the_intervals_of_many_groups_copy_their_replicates_once():
    boot = hw.bootstrap(KEY, X[:4000], np.mean, by=np.arange(4000) % 400, n_resamples=2000)
    before = np.array(list(boot.replicates.values()))
    tracemalloc.start()
    interval = boot.interval(method="percentile")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * before.nbytes
    np.testing.assert_array_equal(list(boot.replicates.values()), before)
    np.testing.assert_allclose(list(interval.low.values()), np.quantile(before, 0.025, axis=1))


def test_the_kernel_suits_a_gpu():
    numbers, words = np.arange(256, dtype=np.uint32), np.zeros((256, 2), np.uint32)
    assert_gpu_ready(
        lambda *given: packed.packed_sums(True, *given), numbers, words, np.zeros((2, 2**15)), 9, 5
    )
