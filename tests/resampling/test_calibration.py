"""The double bootstrap, against enumeration and against a plain one in NumPy."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from lowering import assert_gpu_ready
from sampling import SIGMAS, assert_same_law

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._running.workers import Workers

KEY = jax.random.key(0)
Y = np.random.default_rng(0).exponential(size=24).astype(np.float32).astype(float)
LABELS = np.arange(24) % 9
quietly = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")


def run(data, statistic=np.mean, key=KEY, **options):
    return hw.bootstrap(key, data, statistic, **{"calibrate": True, "n_resamples": 300} | options)


def picks(*parts):
    """Every equally likely way to resample each part within itself."""
    return list(itertools.product(*(itertools.product(p, repeat=len(p)) for p in parts)))


def pooled_mean(parts):
    return np.mean([x for part in parts for unit in part for x in np.ravel(unit)])


A, B = [0.0, 1.0, 4.5], [0.3, 2.9]
weighted_mean = stats.weighted(lambda y, weights: (weights * y).sum() / weights.sum())
ENUMERATED = {
    "iid": (A, {}, [A], pooled_mean),
    "stratified": (A + B, {"scheme": schemes.stratified(list("aaabb"))}, [A, B], pooled_mean),
    "cluster": (
        A + B,
        {"scheme": schemes.cluster(list("aabcc"))},
        [[A[:2], A[2:], B]],
        pooled_mean,
    ),
    "two samples": ((A, B), {"paired": False}, [A, B], lambda p: np.mean(p[0]) - np.mean(p[1])),
}


@quietly
@pytest.mark.parametrize("mean", [stats.mean(), weighted_mean], ids=["means", "any statistic"])
@pytest.mark.parametrize("name", ENUMERATED)
def test_each_level_is_the_share_of_inner_resamples_below_the_value(name, mean):
    data, options, parts, function = ENUMERATED[name]
    statistic = stats.difference(mean) if name == "two samples" else mean
    inner, count = (400, 1000) if mean is not weighted_mean else (60, 100)
    boot = run(data, statistic, calibrate=inner, n_resamples=count, **options)
    outer, value = picks(*parts), function(parts)
    assert_same_law(boot.replicates, np.array([function(one) for one in outer]))

    shares = {}
    for one in outer:
        if (label := round(function(one), 9)) not in shares:
            signs = np.sign(np.round([value - function(two) for two in picks(*one)], 9))
            shares[label] = (1 + signs.mean()) / 2
    exact = np.array([shares[round(x, 9)] for x in boot.replicates])
    certain = (exact == 0) | (exact == 1)
    np.testing.assert_array_equal(boot._levels[certain], exact[certain])
    assert np.all(abs(boot._levels - exact) <= (SIGMAS + 1) * 0.5 / inner**0.5)


def plain_double_bootstrap(y, statistic, parameter, outer=2000, inner=250):
    rng = np.random.default_rng(1)
    resamples = rng.choice(y, (outer, len(y)))
    levels = [np.mean(statistic(rng.choice(r, (inner, len(y)))) < parameter) for r in resamples]
    return np.quantile(statistic(resamples), np.quantile(levels, [0.25, 0.75]))


@pytest.mark.parametrize(
    ("ours", "theirs", "parameter"),
    [
        (np.mean, lambda x: x.mean(axis=1), np.mean),
        (stats.std(), lambda x: x.std(axis=1, ddof=1), np.std),
    ],
    ids=["mean", "std"],
)
def test_the_interval_is_that_of_a_plain_double_bootstrap(ours, theirs, parameter):
    y = Y if parameter is np.mean else np.random.default_rng(0).normal(size=24)
    boot = run(y, ours, n_resamples=2000)
    interval, errors = boot.interval(0.5), boot.monte_carlo_error(0.5)
    # The error of the most extreme replicate is known too roughly to set a tolerance by.
    assert interval.high < np.sort(boot.replicates)[-10]
    low, high = plain_double_bootstrap(y, theirs, parameter(y))
    assert interval.method == "calibrated"
    assert abs(interval.low - low) <= SIGMAS * 2**0.5 * errors.low
    assert abs(interval.high - high) <= SIGMAS * 2**0.5 * errors.high


@pytest.mark.slow
def test_shared_inner_counts_leave_the_monte_carlo_error_as_stated():
    boots = [run(Y, key=key, n_resamples=512) for key in jax.random.split(KEY, 60)]
    spread = np.std([boot.interval(0.8).low for boot in boots], ddof=1)
    stated = np.mean([boot.monte_carlo_error(0.8).low for boot in boots])
    assert spread / stated == pytest.approx(1, abs=SIGMAS / 120**0.5)


def test_an_interval_that_needs_no_calibration_gets_none():
    y = np.random.default_rng(0).normal(size=200)
    levels = run(np.concatenate([y, -y]), n_resamples=4000, calibrate=20)._levels
    for p in (0.07, 0.12, 0.5, 0.9):
        assert abs(np.mean(levels < p) - p) <= SIGMAS * (p * (1 - p) / 4000) ** 0.5


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_the_pvalue_inverts_the_calibrated_interval(alternative):
    boot = run(Y, n_resamples=999)
    interval = boot.interval(0.8, alternative=alternative)
    end = interval.high if alternative == "less" else interval.low
    assert boot.pvalue(end, alternative=alternative) == pytest.approx(0.2, abs=0.01)
    assert boot.pvalue(end, alternative=alternative) != boot.pvalue(
        end, alternative=alternative, method="percentile"
    )


@quietly
@pytest.mark.parametrize("samples", [1, 2])
def test_quantiles_side_by_side_equal_the_plain_call(samples):
    def plain(*parts):
        ends = [np.quantile(part, [0.25, 0.5]) for part in parts]
        return ends[0] - sum(ends[1:])

    data, statistic = Y, stats.quantile([0.25, 0.5])
    options = {"calibrate": 20, "n_resamples": 30}
    if samples == 2:
        data, statistic = (Y[:9], Y[9:]), stats.difference(statistic)
        options["paired"] = False
    ours, theirs = (run(data, each, **options) for each in (statistic, plain))
    np.testing.assert_array_equal(ours._levels, theirs._levels)


def test_a_function_gets_the_users_frame():
    frame = pd.DataFrame({"y": Y, "arm": ["a", "b"] * 12})
    options = {"calibrate": 20, "n_resamples": 20, "scheme": schemes.cluster(LABELS)}
    plain = run(frame, lambda d: d.y[d.arm != "c"].mean(), **options)
    np.testing.assert_array_equal(plain._levels, run(Y, weighted_mean, **options)._levels)


@quietly
def test_with_few_clusters_calibration_only_widens():
    rng = np.random.default_rng(0)
    labels = np.arange(80) % 8
    table = rng.normal(size=(80, 2)) + rng.normal(size=(8, 2))[labels]
    boot = run(table, stats.ols(), scheme=schemes.cluster(labels))
    ours, plain = (boot.interval(0.8, method=method) for method in ("calibrated", "percentile"))
    low, high = np.quantile(boot._levels, [0.1, 0.9], axis=0)
    assert np.any((low > 0.1) | (high < 0.9))
    assert np.all((ours.low <= plain.low) & (plain.high <= ours.high))


def test_the_other_methods_remain():
    boot, plain = run(Y), run(Y, calibrate=False)
    assert boot.acceleration == plain.acceleration
    assert boot.interval(0.8, method="bca").method == plain.interval(0.8, method="bca").method
    assert boot.map(np.log).interval(0.8).method == "expanded-bca"


def test_a_level_beyond_the_inner_resamples_is_reported():
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_RESAMPLES.*calibrate"):
        run(Y, calibrate=20).interval()


@quietly
def test_undefined_inner_resamples_are_set_aside():
    boot = run(Y[:20], stats.tail_mean(np.sort(Y[:20])[-4]))
    assert np.isnan(boot._levels).sum() == boot.n_undefined > 0
    assert np.isfinite(boot.interval(0.8).half_width)


def test_a_large_offset_changes_no_level():
    whole = np.round(8 * Y)
    np.testing.assert_array_equal(run(whole + 1e9)._levels, run(whole)._levels)


CASES = {
    "means": (lambda y: jnp.column_stack([y, y * y]), stats.correlation(), {}),
    "strata": (lambda y: y, stats.std(), {"scheme": schemes.stratified(LABELS % 2)}),
    "clusters": (lambda y: y, stats.mean(), {"scheme": schemes.cluster(LABELS)}),
    "lift": (lambda y: (y[:10], y[10:]), stats.lift(stats.mean()), {"paired": False}),
    "function": (lambda y: y, lambda y: {"spread": y.std()}, {"calibrate": 20}),
    "weighted": (lambda y: y, weighted_mean, {"calibrate": 20, "scheme": schemes.cluster(LABELS)}),
}


def summary(name, key, y, **more):
    arrange, statistic, options = CASES[name]
    data = jax.tree.map(lambda x: x if isinstance(y, jax.Array) else np.asarray(x), arrange(y))
    boot = run(data, statistic, key, **options | more)
    return boot.replicates, boot._levels, boot.interval(0.5).high


def assert_alike(actual, expected, tolerance):
    """In float32 an inner replicate may fall on the other side, and move a level by a rank."""
    for ours, theirs, slack in zip(
        actual, expected, (tolerance, 100 * tolerance, 100 * tolerance), strict=True
    ):
        np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), atol=slack)


@quietly
@pytest.mark.parametrize(
    ("x64", "name"),
    [
        pytest.param(
            x64, name, marks=[] if (x64, name) == (False, "clusters") else pytest.mark.slow
        )
        for x64, name in [*((False, name) for name in CASES), (True, "clusters")]
    ],
    indirect=["x64"],
)
def test_jit_and_vmap_give_the_concrete_result(x64, name):
    batch = jax.jit(jax.vmap(lambda y: summary(name, KEY, y)))(np.stack([Y, Y[::-1]]))
    last = jax.tree.map(lambda x: x[1], batch)
    assert_alike(last, summary(name, KEY, Y[::-1]), 1e-10 if x64 else 1e-4)


@quietly
@pytest.mark.slow
def test_labels_may_be_traced():
    def levels(labels):
        return run(Y, scheme=schemes.cluster(labels))._levels

    np.testing.assert_allclose(jax.jit(levels)(LABELS), levels(LABELS), atol=0.01)


@quietly
@pytest.mark.parametrize("name", ["clusters", pytest.param("function", marks=pytest.mark.slow)])
def test_the_wide_layout_and_any_batch_size_give_the_same_result(name, monkeypatch, compilations):
    expected = summary(name, KEY, Y)
    assert_alike(summary(name, KEY, Y, batch_size=37), expected, 1e-12)
    assert compilations == []
    monkeypatch.setattr(Workers, "wide", True)
    monkeypatch.setattr(Workers, "batch_bytes", 2**13)
    monkeypatch.setattr("halfwidth._running.backend.SMALL_JOB", 0)
    assert_alike(summary(name, KEY, Y), expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clusters", "function"])
def test_it_lowers_for_a_gpu(name):
    assert_gpu_ready(lambda key, y: summary(name, key, y), KEY, Y)


def test_resuming_and_checkpoints_give_the_longer_run(tmp_path):
    short, whole = run(Y, n_resamples=100, checkpoint=tmp_path / "job"), run(Y)
    for earlier in ({"resume": short}, {"checkpoint": tmp_path / "job"}):
        np.testing.assert_array_equal(run(Y, **earlier)._levels, whole._levels)
        for calibrate in (False, 100):
            with pytest.raises(ValueError, match="another"):
                run(Y, calibrate=calibrate, **earlier)


def test_automatic_resamples_steady_the_calibrated_ends():
    boot = run(np.random.default_rng(0).normal(size=50), n_resamples="auto", mc_rtol=0.02)
    errors = boot.monte_carlo_error()
    assert max(errors.low, errors.high) <= 0.02 * 2 * boot.interval().half_width


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_saved_results_open(tmp_path):
    boot = run(Y)
    boot.save(tmp_path / "boot.hw")
    assert hw.load(tmp_path / "boot.hw").interval().to_dict() == boot.interval().to_dict()
    stored = hw.load(Path(__file__).parents[1] / "fixtures" / "calibrated-bootstrap.hw")
    levels = np.quantile(stored._levels, [0.1, 0.9])
    interval = stored.interval(0.8)
    assert [interval.low, interval.high] == pytest.approx(np.quantile(stored.replicates, levels))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(Y, scheme=schemes.stationary(2)), "calibrate.*not under stationary"),
        (lambda: run(Y, scheme=schemes.m_out_of_n(9)), "calibrate.*not under m_out_of_n"),
        (lambda: run(Y, studentize=True), "calibrate and studentize"),
        (lambda: run(Y, calibrate="yes"), "calibrate must be True, False or a number"),
        (lambda: run(Y, calibrate=1), "calibrate must be.*at least 20"),
        (lambda: run(Y, calibrate=10**5, n_resamples=10**6), "calibrate times n_resamples"),
        (lambda: run(Y, calibrate=False).interval(method="calibrated"), "calibrate=True"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
