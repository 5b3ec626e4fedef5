import functools
import itertools
import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from sampling import assert_spread

import halfwidth as hw
from halfwidth import schemes, stats

KEY = jax.random.key(0)
stream = functools.partial(hw.bootstrap_stream, KEY, n_resamples=100)
start = functools.partial(hw.BootstrapStream.start, KEY, n_resamples=100)
Y = 1e6 + np.sort(np.random.default_rng(0).lognormal(size=300_001))
SHORT = Y[::30]


def chunked(data, size):
    return (data[i : i + size] for i in range(0, len(data), size))


@pytest.mark.parametrize("known", [True, False], ids=["exact", "poisson"])
def test_a_stream_equals_the_bootstrap_in_memory(x64, known):
    whole = hw.bootstrap(
        KEY, Y, stats.variance(), n_resamples=100, scheme=None if known else schemes.poisson()
    )
    streamed = stream(chunked(Y, 77_777), stats.variance(), n_rows=len(Y) if known else None)
    np.testing.assert_allclose(streamed.replicates, whole.replicates, rtol=1e-10)
    assert (streamed.value, streamed.bias) == (
        pytest.approx(Y.var(ddof=1)),
        pytest.approx(whole.bias),
    )
    assert (streamed.scheme, streamed.n) == (whole.scheme, len(Y))


def test_the_acceleration_is_exact_for_short_streams_and_close_for_long_ones():
    y = SHORT[::10] - 1e6
    assert stream(chunked(y, 7), np.mean).acceleration == pytest.approx(
        scipy.stats.skew(y) / 6 / len(y) ** 0.5
    )
    # The skewness of 1,024 group sums has a standard deviation near √(6 / 1024).
    exact = scipy.stats.skew(Y) / 6 / len(Y) ** 0.5
    assert stream([Y], np.mean).acceleration == pytest.approx(exact, abs=4.5 * 6**0.5 / 6 / 1024)


@pytest.mark.parametrize("n_rows", [len(SHORT), None], ids=["exact", "poisson"])
@settings(max_examples=8)
@given(st.lists(st.integers(0, len(SHORT)), max_size=4), st.randoms())
def test_parts_cut_anywhere_merge_in_any_order(n_rows, cuts, random):
    edges = [0, *sorted(cuts), len(SHORT)]
    parts = [
        start(stats.std(), n_rows=n_rows, first_row=a).update(SHORT[a:b])
        for a, b in itertools.pairwise(edges)
    ]
    random.shuffle(parts)
    merged = functools.reduce(hw.BootstrapStream.merge, pickle.loads(pickle.dumps(parts))).result()
    whole = stream([SHORT], stats.std(), n_rows=n_rows)
    np.testing.assert_allclose(merged.replicates, whole.replicates, rtol=1e-9)
    assert merged.acceleration == pytest.approx(whole.acceleration, rel=1e-6)


def test_a_reused_buffer_and_single_rows_are_safe():
    def refilled():
        buffer = np.empty(1)
        for buffer[0] in SHORT[:500]:
            yield buffer

    np.testing.assert_array_equal(
        stream(refilled(), np.mean).replicates, stream([SHORT[:500]], np.mean).replicates
    )


@pytest.mark.parametrize("label", [int, float, lambda i: f"user {i}"], ids=["int", "float", "text"])
def test_clusters_get_one_weight_wherever_their_rows_are(label):
    rng = np.random.default_rng(0)
    users = rng.integers(3000, size=20_000)
    frame = pd.DataFrame(
        {"clicks": rng.poisson(rng.gamma(1, size=3000)[users]), "views": 1 + users % 3}
    )
    frame["user"] = [label(user) for user in users]
    boot = stream(chunked(frame, 999), stats.ratio(), cluster="user", n_resamples=4000)
    residuals = np.bincount(users, frame["clicks"] - boot.value * frame["views"])
    assert_spread(boot.replicates, np.linalg.norm(residuals) / frame["views"].sum())
    halves = [
        start(stats.ratio(), cluster="user").update(half) for half in (frame[1::2], frame[::2])
    ]
    np.testing.assert_allclose(
        halves[0].merge(halves[1]).result().replicates, boot.replicates[:100]
    )


def test_missing_rows_are_refused_by_number_or_counted():
    y = SHORT.copy()
    y[[5000, 7000]] = np.nan
    with pytest.raises(ValueError, match="first at row 5000"):
        stream(chunked(y, 999), np.mean)
    boot = stream(chunked(y, 999), np.mean, nan_policy="omit")
    assert (boot.n, boot.n_omitted, boot.value) == (
        len(y) - 2,
        2,
        pytest.approx(np.nanmean(y), rel=1e-14),
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stream([SHORT], np.ptp), "function of means"),
        (lambda: start(np.median), "several passes"),
        (lambda: stream(SHORT, np.mean), "iterable of tables"),
        (lambda: stream([], np.mean), "at least 2 rows"),
        (lambda: stream([SHORT], np.mean, n_rows=5), "more rows"),
        (lambda: stream([SHORT], np.mean, n_rows=20_000), "held 10,001 rows"),
        (lambda: stream([SHORT], np.mean, n_rows=5, nan_policy="omit"), "leave it out"),
        (lambda: stream([{"a": SHORT}, {"b": SHORT}], np.mean), "columns of the first"),
        (lambda: stream([{"a": SHORT}], np.mean, cluster="user"), "cluster must name"),
        (
            lambda: start(np.mean).update(SHORT).merge(start(np.mean).update(SHORT)),
            "both streams hold row 0",
        ),
        (lambda: start(np.mean).merge(start(np.std)), "another statistic"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "statistic", [pytest.param(stats.mean(), marks=pytest.mark.slow), stats.median()]
)
def test_a_memory_mapped_array_is_not_copied_whole(tmp_path, statistic):
    rows = 20_000_000
    mapped = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.float32, (rows,))
    np.random.default_rng(0).random(dtype=np.float32, out=mapped)
    tracemalloc.start()
    try:
        boot = hw.bootstrap(
            KEY, np.load(tmp_path / "y.npy", mmap_mode="r"), statistic, n_resamples=3, batch_size=3
        )
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < mapped.nbytes / 2
    assert boot.replicates == pytest.approx(0.5, abs=4.5 * 0.75 / rows**0.5)
