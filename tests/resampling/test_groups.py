import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sampling import SIGMAS, assert_spread

import halfwidth as hw
from halfwidth import Status, schemes, stats

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parents[1] / "fixtures"
run = functools.partial(hw.bootstrap, KEY, n_resamples=999)
RNG = np.random.default_rng(0)
USER = RNG.integers(60, size=400)
FRAME = pd.DataFrame(
    {
        "carrier": RNG.choice(["UA", "AA", "DL"], 400, p=[0.5, 0.3, 0.2]),
        "delay": 3 * RNG.lognormal(size=60)[USER] + RNG.lognormal(size=400),
    }
)
DELAY, CARRIER = FRAME["delay"].to_numpy(), FRAME["carrier"].to_numpy(str)
LABELS = ["AA", "DL", "UA"]


def gap(value):
    return value["UA"] - value["AA"]


def test_each_group_is_resampled_within_itself():
    boot = run(FRAME, stats.mean(), by="carrier")
    table = boot.interval(0.9, simultaneous="sup-t").to_pandas()
    assert list(boot.value) == list(table.index) == LABELS
    for label, own in FRAME.groupby("carrier")["delay"]:
        assert boot.value[label] == {"delay": pytest.approx(own.mean())}
        assert boot.n[label] == table.loc[label, "n"] == len(own)
        assert_spread(boot.replicates[label]["delay"], own.std(ddof=0) / len(own) ** 0.5)
        expected = scipy.stats.skew(own) / 6 / len(own) ** 0.5
        assert boot.acceleration[label]["delay"] == pytest.approx(expected)


def test_groups_are_independent_and_drawn_by_their_label_alone():
    twins = run(np.tile(DELAY[:50], 2), np.mean, by=np.repeat(["a", "b"], 50))
    assert abs(np.corrcoef(*twins.replicates.values())[0, 1]) < SIGMAS / 999**0.5
    alone = run(DELAY[:50], np.mean, by=["b"] * 50)
    np.testing.assert_array_equal(alone.replicates["b"], twins.replicates["b"])


@pytest.mark.parametrize(
    "scheme",
    [
        schemes.stratified(USER % 2),
        schemes.cluster(USER),
        schemes.poisson(),
        schemes.bayesian(),
        schemes.m_out_of_n(30),
        schemes.circular_block(2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("statistic", [stats.mean(), stats.median()], ids=repr)
def test_a_group_has_the_error_that_it_has_alone(statistic, scheme):
    boot, own = run(DELAY, statistic, by=CARRIER, scheme=scheme), CARRIER == "UA"
    by_labels = {
        "stratified": schemes.stratified(USER[own] % 2),
        "cluster": schemes.cluster(USER[own]),
    }
    alone = run(DELAY[own], statistic, scheme=by_labels.get(scheme.name, scheme))
    assert (boot.value["UA"], boot.scheme) == (pytest.approx(alone.value), alone.scheme)
    assert_spread(boot.replicates["UA"], alone.standard_error, 999)


@pytest.mark.parametrize(
    "statistic",
    [stats.mean(), stats.quantile(0.4), lambda y: sum(y) / len(y)],
    ids=["mean", "quantile", "function"],
)
def test_clusters_are_drawn_once_for_all_groups(statistic):
    # The second group is the first plus 1. The third has some of their clusters, and others.
    y, users = DELAY[:150], USER[:150]
    boot = run(
        np.r_[y, y + 1, DELAY],
        statistic,
        by=np.repeat(["a", "b", "c"], [150, 150, 400]),
        scheme=schemes.cluster(np.r_[users, users, USER + 30]),
        n_resamples=99,
    )
    np.testing.assert_allclose(boot.replicates["b"], boot.replicates["a"] + 1)


@pytest.mark.parametrize(
    "statistic", [stats.mean(), lambda y: sum(y) / len(y)], ids=["mean", "function"]
)
def test_a_clustered_contrast_is_that_of_the_whole_table(statistic):
    def whole(rows):
        return gap({label: DELAY[rows & (label == CARRIER)].mean() for label in LABELS})

    left_out = np.array([whole(user != USER) for user in np.unique(USER)])
    contrast = run(DELAY, statistic, by=CARRIER, scheme=schemes.cluster(USER)).map(gap)
    expected = -scipy.stats.skew(left_out) / 6 / len(left_out) ** 0.5
    assert contrast.acceleration == pytest.approx(expected)
    assert contrast.standard_error == pytest.approx(left_out.std() * len(left_out) ** 0.5, rel=0.2)


def test_a_contrast_of_independent_groups_has_the_two_sample_acceleration():
    arms = DELAY[CARRIER == "UA"], DELAY[CARRIER == "AA"]
    direct = run(arms, stats.difference(np.mean), paired=False)
    contrast = run(DELAY, np.mean, by=CARRIER, n_resamples=4000).map(gap)
    assert contrast.acceleration == pytest.approx(direct.acceleration, abs=0.005)
    assert contrast._units == len(arms[1])
    both = run(np.c_[DELAY, -DELAY], stats.mean(), by=CARRIER).map(lambda value: gap(value)[0])
    assert both.acceleration == pytest.approx(direct.acceleration, rel=1e-3)


@pytest.mark.parametrize("statistic", [np.mean, lambda y: sum(y) / len(y)])
def test_a_group_too_small_spoils_no_other(statistic):
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        boot = run(np.r_[DELAY, 7], statistic, by=[*CARRIER, "B6"], n_resamples=399)
        interval, pvalue = boot.interval(0.8, simultaneous="bonferroni"), boot.pvalue()
        assert boot.map(lambda value: value["UA"] - value["B6"]).status == Status.TOO_FEW_ROWS
    assert (boot.status["B6"], boot.value["B6"], boot.n["B6"]) == (Status.TOO_FEW_ROWS, 7, 1)
    assert np.isnan([interval.low["B6"], boot.standard_error["B6"], pvalue["B6"]]).all()
    others = run(DELAY, statistic, by=CARRIER, n_resamples=399)
    assert interval.low["UA"] == others.interval(0.8, simultaneous="bonferroni").low["UA"]
    assert boot.map(gap).interval().low == pytest.approx(others.map(gap).interval().low)


@pytest.mark.parametrize(
    "scheme",
    [schemes.cluster(np.r_[USER, 0, 0, 0]), schemes.m_out_of_n(9), schemes.moving_block(4)],
    ids=repr,
)
def test_a_group_can_be_too_small_for_its_scheme(scheme):
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        boot = run(np.r_[DELAY, 1, 2, 3], np.mean, by=[*CARRIER, *["B6"] * 3], scheme=scheme)
    assert [label for label, status in boot.status.items() if status] == ["B6"]


def test_a_resample_without_a_groups_clusters_is_undefined():
    labels = np.where(USER < 2, "rare", "usual")
    with pytest.warns(hw.StatusWarning, match="undefined"):
        boot = run(DELAY, lambda y: sum(y) / len(y), by=labels, scheme=schemes.cluster(USER))
    assert boot.n_undefined["usual"] == 0
    assert boot.n_undefined["rare"] / 999 == pytest.approx((58 / 60) ** 60, abs=SIGMAS * 0.011)


def test_a_function_gets_the_groups_own_frame():
    seen, frame = [], FRAME.assign(late=FRAME["delay"] > 5, tail="N" + FRAME["carrier"])

    def share(part):
        seen.append((type(part), tuple(part), part["tail"].nunique()))
        return part["late"].sum() / len(part)

    boot = run(frame, share, by=["carrier"], n_resamples=5)
    assert set(seen) == {(pd.DataFrame, ("delay", "late", "tail"), 1)}
    assert boot.value["DL",] == frame.groupby("carrier")["late"].mean()["DL"]


def test_an_error_names_its_group():
    with pytest.raises(ZeroDivisionError, match="group 'DL'"):
        run(DELAY, lambda y: 1 / int(len(y) > 100), by=CARRIER)


@pytest.mark.parametrize("contrast", [stats.difference, stats.lift])
def test_two_arms_are_compared_within_each_group(contrast):
    arms = FRAME[:200], pd.concat([FRAME[200:], FRAME[:2].assign(carrier="B6")])
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        boot = run(arms, contrast(stats.mean()), paired=False, by="carrier")
    own = tuple(arm.loc[arm["carrier"] == "UA", ["delay"]] for arm in arms)
    alone = run(own, contrast(stats.mean()), paired=False)
    assert (boot.value["UA"], boot.n["UA"]) == (pytest.approx(alone.value), alone.n)
    assert boot.acceleration["UA"] == pytest.approx(alone.acceleration)
    assert boot.status["B6"] == {"delay": Status.TOO_FEW_ROWS}


def test_metrics_read_their_labels_from_all_groups():
    truth = np.where(DELAY + RNG.normal(size=400) > 5, "late", "early")
    boot = run((truth, DELAY), stats.roc_auc(), paired=True, by=CARRIER)
    own = CARRIER == "DL"
    assert boot.value["DL"] == pytest.approx(stats.roc_auc()(truth[own], DELAY[own]))


def test_missing_values_and_labels_follow_nan_policy():
    frame = FRAME.copy()
    frame.loc[300, "delay"], frame.loc[[7, 9], "carrier"] = np.nan, None
    with pytest.raises(ValueError, match=r"2 missing label.*row 7"):
        run(frame, stats.mean(), by="carrier")
    with pytest.raises(ValueError, match=r"NaN.*row 300"):
        run(frame["delay"], stats.mean(), by=CARRIER)
    kept = frame.notna().all(axis=1)
    boot = run(frame, stats.mean(), by="carrier", nan_policy="omit", scheme=schemes.cluster(USER))
    clean = run(frame[kept], stats.mean(), by="carrier", scheme=schemes.cluster(USER[kept]))
    assert (boot.n, boot.n_omitted[CARRIER[300]], boot.n_unlabelled) == (clean.n, 1, 2)
    np.testing.assert_allclose(*(jax.tree.leaves(b.replicates) for b in (boot, clean)))


def test_components_keep_their_names_within_groups():
    boot = run(FRAME.assign(y=DELAY + USER), stats.ols(), by="carrier")
    assert boot.names[:2] == ("AA.intercept", "AA.delay")
    assert boot.to_pandas().loc[("UA", "delay"), "value"] == boot.value["UA"][1]


@pytest.mark.parametrize(
    "option", [pytest.param("studentize", marks=pytest.mark.slow), "calibrate"]
)
def test_further_methods_are_kept_for_each_group(option):
    boot = run(DELAY, np.mean, by=CARRIER, **{option: True}, n_resamples=199)
    method = option + "d"
    interval = boot.interval(0.6, method=method)
    assert all(interval.low[k] < boot.value[k] < interval.high[k] for k in LABELS)
    assert boot.pvalue(interval.low, method=method) == pytest.approx(
        dict.fromkeys(LABELS, 0.4), abs=0.02
    )


def test_a_grouped_run_is_saved_and_extended(tmp_path):
    call = functools.partial(run, np.r_[DELAY, 7], np.mean, by=[*CARRIER, "B6"])
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        call(n_resamples=300, checkpoint=tmp_path / "work").save(tmp_path / "short")
        whole, resumed = call(), call(resume=hw.load(tmp_path / "short"))
        continued, auto = call(checkpoint=tmp_path / "work"), call(n_resamples="auto", mc_rtol=0.03)
    for other in (resumed, continued):
        jax.tree.map(np.testing.assert_allclose, whole, other)
    np.testing.assert_allclose(auto.replicates["UA"][:999], whole.replicates["UA"])
    with pytest.raises(ValueError, match="another"):
        run(np.r_[DELAY, 7], np.mean, by=[*CARRIER[::-1], "B6"], checkpoint=tmp_path / "work")
    with pytest.raises(ValueError, match="another"):
        run(DELAY, np.mean, by=CARRIER, resume=whole)


def test_a_stored_grouped_result_opens():
    boot = hw.load(FIXTURES / "bootstrap-by-group-v2.hw")
    assert (boot.value["a", 1]["y"], boot.n["b", 2], boot.n_resamples) == (3.75, 4, 200)
    with pytest.warns(hw.StatusWarning, match="FEW_UNITS_VARY"):
        assert boot.map(lambda v: v["a", 1]["y"] / v["b", 2]["x"]).interval(0.5).method == "bca"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TOO_FEW_ROWS")
@pytest.mark.parametrize("scheme", [None, schemes.cluster(USER[:399])], ids=repr)
def test_it_is_the_same_under_jit(x64, scheme):
    labels = ["UA", "AA"] * 199 + ["B6"]  # Groups of one size share a program.

    def contrast(key, y):
        boot = hw.bootstrap(key, y[:399], np.mean, by=labels, scheme=scheme, n_resamples=199)
        return boot.map(gap)

    traced, plain = jax.jit(contrast)(KEY, DELAY), contrast(KEY, DELAY)
    np.testing.assert_allclose(traced.replicates, plain.replicates, atol=1e-9 if x64 else 1e-4)
    assert traced.acceleration == pytest.approx(plain.acceleration, abs=1e-3)


def test_a_compiled_job_draws_the_same(monkeypatch):
    call = functools.partial(run, DELAY, np.mean, by=np.arange(400) % 40, n_resamples=300)
    small = call()
    monkeypatch.setattr("halfwidth._running.backend.SMALL_JOB", 0)
    np.testing.assert_allclose(*(list(b.replicates.values()) for b in (call(workers=2), small)))


def test_what_cannot_be_grouped_is_refused():
    with pytest.raises(ValueError, match="each of its 400 is too small"):
        run(DELAY, np.mean, by=DELAY)
    with pytest.raises(ValueError, match="one label for each"):
        run(DELAY, np.mean, by=CARRIER, scheme=schemes.cluster(USER[1:]))
