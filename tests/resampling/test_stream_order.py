"""Quantiles and expected shortfall of streams, against the bootstrap in memory."""

import errno
import functools
import io
import os
import tempfile
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import halfwidth as hw
from halfwidth import stats
from halfwidth._resampling.streams import gathering, order, sieve, sources
from halfwidth._results import archive

KEY = jax.random.key(0)
stream = functools.partial(hw.bootstrap_stream, KEY, n_resamples=200)
in_memory = functools.partial(hw.bootstrap, KEY, n_resamples=200)
Y = np.random.default_rng(0).lognormal(size=200_000)
SHORT = Y[:600]
ARRANGED = {
    "shuffled": Y,
    "sorted": np.sort(Y),
    "reversed": np.sort(Y)[::-1],
    "tied": np.floor(Y).astype(np.int32),
    "mostly zero": np.where(Y > 10, Y, 0).astype(np.float32),
    "far from zero": 1e15 + Y,
}


@pytest.fixture
def little_room(monkeypatch):
    """So that these few rows take the passes that billions would."""
    monkeypatch.setattr(order, "_FIRST_ROOM", 500)
    monkeypatch.setattr(order, "_LATER_ROOM", 4000)
    monkeypatch.setattr(sieve, "_MOST_SAMPLED", 500)
    monkeypatch.setattr(sources, "_MOST_BYTES_HELD", 1000)


def chunked(data, size=30_001):
    return (data[i : i + size] for i in range(0, len(data), size))


def assert_same(streamed, whole):
    for field in ("value", "replicates", "acceleration", "n", "n_omitted", "scheme"):
        jax.tree.map(np.testing.assert_array_equal, *(getattr(b, field) for b in (streamed, whole)))


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
@pytest.mark.usefixtures("little_room")
@pytest.mark.parametrize(
    "statistic", [stats.quantile([0, 0.5, 0.99]), stats.expected_shortfall(0.99)]
)
@pytest.mark.parametrize("name", ARRANGED)
def test_a_stream_equals_the_bootstrap_in_memory(name, statistic):
    y = ARRANGED[name]
    assert_same(stream(chunked(y), statistic), in_memory(y, statistic))


@pytest.mark.usefixtures("little_room")
def test_a_list_or_a_function_is_read_again_and_never_spooled(x64, monkeypatch):
    monkeypatch.delattr(tempfile, "SpooledTemporaryFile")
    passes = []

    def chunks():
        passes.append(len(passes))
        return chunked(Y[::-1] if len(passes) % 2 else Y, 9_999 + len(passes))

    whole = in_memory(Y, np.median)
    assert whole.value == np.median(Y)
    assert_same(stream(chunks, np.median, n_rows=len(Y)), whole)
    assert_same(stream(list(chunked(Y)), np.median), whole)
    assert 2 <= len(passes) <= 4


@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 3, 50, 10**9]),
    st.lists(st.integers(0, 4999), min_size=2, max_size=2),
    st.lists(st.integers(0, 5000), max_size=4),
    st.sampled_from([0, 6]),
)
def test_sieves_find_any_run_however_their_bounds_fall(seed, distinct, ends, cuts, sigmas):
    values = np.random.default_rng(seed).integers(distinct, size=5000).astype(float)
    values[:2] = -np.inf, np.inf
    start, stop = min(ends), max(ends) + 1
    found = sieve.Sieve(400)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sieve, "_MOST_SAMPLED", 0)
        patch.setattr(sieve, "_SIGMAS", sigmas)  # With no margin, bounds often miss the run.
        for turn in range(100):
            parts = np.split(values, sorted(cuts))
            each = [found.emptied(10 * turn + number) for number in range(len(parts))]
            list(map(sieve.Sieve.add, each, parts))
            merged = functools.reduce(sieve.Sieve.merge, each)
            found = merged.narrowed((start, stop), 2 * (stop - start) + 400)
            if not isinstance(found, sieve.Sieve):
                break
    np.testing.assert_array_equal(found, np.sort(values)[start:stop])


def test_memory_is_far_below_the_data_and_two_passes_do(monkeypatch):
    monkeypatch.setattr(order, "_FIRST_ROOM", 1000)
    rows, passes = 10**7, []

    def ascending():
        passes.append(1)
        return (np.arange(start, start + 10**5, 1.0) for start in range(0, rows, 10**5))

    tracemalloc.start()
    try:
        boot = stream(ascending, stats.quantile(0.99))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (boot.value, len(passes)) == (pytest.approx(0.99 * (rows - 1), rel=1e-15), 2)
    assert peak < 8 * rows / 8


def test_missing_rows_are_refused_by_number_or_counted():
    frame = pd.DataFrame({"y": SHORT}).mask(lambda d: d > 8)
    with pytest.raises(ValueError, match=f"first at row {np.argmax(SHORT > 8)}"):
        stream(chunked(frame, 7), stats.median())
    whole = in_memory(frame, stats.median(), nan_policy="omit")
    assert_same(stream(chunked(frame, 7), stats.median(), nan_policy="omit"), whole)


@pytest.mark.parametrize("contrast", [stats.difference, stats.lift])
def test_independent_samples_equal_the_bootstrap_in_memory(contrast):
    first, second, statistic = Y[:5000], 2 * Y[-900:], contrast(stats.quantile(0.9))
    whole = in_memory((first, second), statistic, paired=False)
    pairs = zip(np.array_split(first, 3), np.array_split(second, 3), strict=True)
    for chunks in [(chunked(first, 999), lambda: [second]), pairs]:
        streamed = stream(chunks, statistic, paired=False, n_rows=(5000, 900))
        np.testing.assert_array_equal(streamed.replicates, whole.replicates)
        assert (streamed.n, streamed.acceleration) == (5900, pytest.approx(whole.acceleration))


def test_a_joint_law_is_drawn_in_memory_up_to_a_limit(monkeypatch):
    first, second = SHORT.reshape(2, -1)
    statistic, users = stats.difference(stats.median()), np.arange(600) % 50
    whole = in_memory((first, second), statistic, paired=True)
    assert_same(stream((chunked(first, 70), chunked(second, 70)), statistic, paired=True), whole)
    whole = in_memory(SHORT, stats.median(), scheme=hw.schemes.cluster(users))
    chunks = zip(chunked(SHORT, 70), chunked(users, 70), strict=True)
    assert_same(stream(chunks, stats.median(), cluster=1), whole)
    monkeypatch.setattr(gathering, "_MOST_NUMBERS", 1000)
    with pytest.raises(ValueError, match="at most 1,000 numbers"):
        stream(([[1, 2]] for _ in Y), stats.median())


@pytest.mark.usefixtures("little_room")
def test_data_that_change_between_passes_are_refused():
    once = chunked(Y)
    with pytest.raises(ValueError, match=r"changed between two passes .*200,000 rows, then 0"):
        stream(lambda: once, np.median)
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="changed between two passes"):
        stream(lambda: [rng.normal(size=9000)], np.median)


def test_a_tail_too_long_to_hold_is_refused(monkeypatch):
    monkeypatch.setattr(order, "_MOST_TAIL_ROWS", 299)
    with pytest.raises(ValueError, match="at most 299 rows, got 300"):
        stream([SHORT], stats.expected_shortfall(0.5))


@pytest.mark.usefixtures("little_room")
def test_a_full_disk_is_named_with_its_remedies(monkeypatch):
    class FullDisk(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: io.BufferedRandom(FullDisk()))
    with pytest.raises(OSError, match=r"No space.*TMPDIR.*pass a function") as error:
        stream(chunked(Y, 100), np.median)
    assert error.value.errno == errno.ENOSPC


def test_a_checkpoint_is_resumed_for_the_same_job_alone(tmp_path, capsys):
    path = tmp_path / "job"
    job = functools.partial(stream, checkpoint=path)
    whole = job([SHORT], np.median, progress=True)
    shown = capsys.readouterr().err
    assert "rows read" in shown and "100%" in shown
    kind, content = archive.read(path)
    archive.write(path, kind, content | {"state": np.full((70, 1), 123.0), "done": 70})
    before = path.read_bytes()
    for chunks, statistic, name in [
        ([-SHORT], np.median, "data"),
        ([SHORT], stats.quantile(0.6), "statistic"),
        ([SHORT], np.mean, "statistic"),
    ]:
        with pytest.raises(ValueError, match=f"another {name};"):
            job(chunks, statistic)
    assert path.read_bytes() == before
    resumed = job(chunked(SHORT, 99), np.median)
    np.testing.assert_array_equal(resumed.replicates, [123] * 70 + [*whole.replicates[70:]])
