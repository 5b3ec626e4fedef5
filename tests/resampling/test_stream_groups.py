"""Groups and independent samples in streams."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from sampling import assert_spread

import halfwidth as hw
from halfwidth import stats
from halfwidth._resampling.streams import state

KEY = jax.random.key(0)
stream = functools.partial(hw.bootstrap_stream, KEY, n_resamples=100)
in_memory = functools.partial(hw.bootstrap, KEY, n_resamples=100)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"y": RNG.lognormal(size=1500), "arm": np.sort(RNG.choice(["c", "a", "b"], 1500))[::-1]}
)
Y = FRAME["y"].to_numpy()


def chunked(data, size=400):
    return (data[i : i + size] for i in range(0, len(data), size))


def assert_close(streamed, whole, fields=("value", "replicates", "acceleration", "n", "n_omitted")):
    for field in fields:
        both = (getattr(boot, field) for boot in (streamed, whole))
        jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-14), *both)


@pytest.mark.parametrize("statistic", [stats.std(), stats.median(), stats.expected_shortfall(0.8)])
def test_a_group_is_resampled_as_if_it_were_alone(statistic):
    boot = stream(chunked(FRAME), statistic, by="arm", n_rows=len(FRAME))
    assert list(boot.value) == ["a", "b", "c"] and boot.scheme == "iid"
    for arm, rows in FRAME.groupby("arm"):
        alone = stream([rows], statistic, by="arm", n_rows=len(rows))
        np.testing.assert_allclose(boot.replicates[arm]["y"], alone.replicates[arm]["y"])
        assert boot.n[arm] == len(rows)
        assert boot.value[arm]["y"] == pytest.approx(statistic(rows["y"]))
    assert list(boot.to_pandas().reset_index()["arm"]) == ["a", "b", "c"]


@pytest.mark.parametrize(
    "statistic", [stats.std(), stats.quantile(0.9), stats.expected_shortfall([0.5, 0.8])]
)
def test_groups_equal_the_bootstrap_in_memory(statistic):
    streamed = stream(chunked(FRAME), statistic, by="arm", n_rows=len(FRAME))
    assert_close(streamed, in_memory(FRAME, statistic, by="arm"))


@pytest.mark.parametrize("inner", [stats.mean(), stats.median()])
def test_a_lift_in_each_group_equals_the_bootstrap_in_memory(inner):
    arms, options = (FRAME[::2], FRAME[1::2]), {"by": "arm", "paired": False}
    streamed = stream(tuple(map(chunked, arms)), stats.lift(inner), n_rows=len(FRAME), **options)
    assert_close(streamed, in_memory(arms, stats.lift(inner), **options))


@pytest.mark.parametrize("statistic", [stats.mean(), stats.median()])
def test_small_groups_and_missing_labels_are_reported(statistic):
    odd = pd.DataFrame({"y": [1, np.nan, 2, np.nan], "arm": ["one", "one", None, "none"]})
    with pytest.raises(ValueError, match="missing label in a chunk, at row 1500"):
        stream([FRAME, odd[2:3]], statistic, by="arm")
    with pytest.warns(hw.StatusWarning):
        boot = stream([odd, FRAME], statistic, by="arm", nan_policy="omit")
    assert [boot.status[arm]["y"].name for arm in ("a", "none", "one")] == [
        *("OK", "TOO_FEW_ROWS", "TOO_FEW_ROWS")
    ]
    assert (boot.n["one"], boot.n_omitted["one"], boot.n_omitted["none"]) == (1, 1, 1)
    assert boot.n_unlabelled == 1


def test_labels_may_be_crossed_and_keep_the_order_of_their_categories():
    frame = FRAME.assign(arm=pd.Categorical(FRAME["arm"], ["b", "c", "a"]), late=FRAME.index % 2)
    boot = stream(chunked(frame), stats.mean(), by=["arm", "late"])
    means = frame.groupby(["arm", "late"], observed=True)["y"].mean()
    assert list(boot.value) == list(means.index)
    np.testing.assert_allclose(jax.tree.leaves(boot.value), means)


def test_a_cluster_has_one_weight_in_every_group():
    users = np.arange(1500) % 300
    level = RNG.normal(size=300)[users]
    y, period = level + 0.1 * RNG.normal(size=1500), np.arange(1500) // 900
    boot = stream([(y, period, users)], stats.mean(), by=1, cluster=2, n_resamples=1000)
    change = boot.map(lambda value: value[1] - value[0])
    shares = [(y - y[period == p].mean()) * (period == p) / (period == p).sum() for p in (0, 1)]
    assert_spread(change.replicates, np.linalg.norm(np.bincount(users, shares[1] - shares[0])))
    assert change.acceleration is not None


def test_few_clusters_are_reported():
    def status(clusters):
        chunks = [(Y, np.arange(1500) % clusters)]
        return stream(chunks, np.mean, cluster=1, n_resamples=999).interval().status

    assert status(60) == hw.Status.OK
    with pytest.warns(hw.StatusWarning):
        assert status(15) == hw.Status.TOO_FEW_CLUSTERS


@pytest.mark.parametrize("contrast", [stats.difference, stats.lift])
def test_means_of_two_samples_equal_the_bootstrap_in_memory(contrast):
    first, second, statistic = Y[:900], Y[900:], contrast(stats.mean())
    whole = in_memory((first, second), statistic, paired=False)
    for n_rows in (900, 600), 1500:
        chunks = chunked(first), chunked(second)
        assert_close(stream(chunks, statistic, paired=False, n_rows=n_rows), whole)
    weighted = in_memory((first, second), statistic, paired=False, scheme=hw.schemes.poisson())
    assert_close(stream([(first, second)], statistic, paired=False), weighted)
    paired = in_memory((first[:600], second), statistic, paired=True)
    assert_close(stream([(first[:600], second)], statistic, n_rows=600), paired)
    assert_close(stream(([first[:600]], [second]), statistic, paired=True, n_rows=600), paired)


def test_groups_resume_from_a_checkpoint(tmp_path, monkeypatch):
    def interrupted():
        yield FRAME[:1100]
        raise KeyboardInterrupt

    monkeypatch.setattr(state, "_MOST_GROUP_SLAB_ROWS", 256)
    job = functools.partial(stream, statistic=stats.mean(), by="arm", checkpoint=tmp_path / "job")
    with pytest.raises(KeyboardInterrupt):
        job(interrupted())
    before = (tmp_path / "job").read_bytes()
    for other in FRAME[::-1], FRAME[FRAME["arm"] != "b"]:
        with pytest.raises(ValueError, match="another data;"):
            job([other])
    with pytest.raises(ValueError, match="another by;"):
        job([Y], by=None)
    assert (tmp_path / "job").read_bytes() == before
    expected = job([FRAME], checkpoint=None)
    assert_close(job(chunked(FRAME, 77)), expected)
    monkeypatch.delattr(state, "sums_of_slab")  # Nothing is left to resample.
    assert_close(job([FRAME]), expected)


@pytest.mark.parametrize(
    ("chunks", "options", "message"),
    [
        ([FRAME], {"by": "day"}, "by must name"),
        ([FRAME], {"by": FRAME["arm"]}, "put the labels in the chunks"),
        ([FRAME], {"by": "arm", "n_rows": 9}, "held 1,500 rows"),
        ([FRAME], {"by": "y", "statistic": np.median}, "real numbers"),
        ([(Y, Y)], {"by": 1, "n_resamples": 10**6}, "lower n_resamples"),
        ([(Y, Y)], {"by": 1, "statistic": np.median}, "too small"),
        ((chunked(Y), chunked(Y)), {}, "paired must be given"),
        (([Y], [Y]), {"paired": False}, r"takes stats\.difference"),
        (([Y, Y], [Y]), {"paired": True, "statistic": stats.ratio()}, "as many chunks"),
        ([Y], {"paired": False, "statistic": stats.lift(np.mean)}, "use by="),
        (([Y], []), {"paired": False, "statistic": stats.lift(np.mean)}, "each sample's chunks"),
        (((Y, Y), (Y, Y)), {"paired": False, "statistic": stats.lift(np.mean)}, "in a list"),
    ],
)
def test_misuse_is_named(chunks, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stream(chunks, **{"statistic": np.mean} | options)
