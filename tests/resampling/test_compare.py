"""`compare`, Holm's adjustment, and the set that holds the best."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats as scipy_stats

import halfwidth as hw
from halfwidth import stats

KEY, N, RESAMPLES = jax.random.key(0), 900, 2000
_rng = np.random.default_rng(0)
USER = _rng.integers(300, size=N)
PRE = _rng.gamma(9, size=300)[USER]
FRAME = pd.DataFrame(
    {
        "arm": np.array(["control", "a", "b"])[USER % 3],
        "user": USER,
        "pre": PRE,
        "x": PRE + _rng.gamma(4, size=N) + 2 * (USER % 3 == 2),
        "views": _rng.gamma(9, size=N),
        "day": USER % 2,
        "note": ["a", None] * (N // 2),
    }
)
TWO = FRAME[FRAME.arm != "a"]
MEAN, RATIO = stats.mean().of("x"), stats.ratio().of("x", "views")
quietly = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")


def compare(data=FRAME, statistic=MEAN, **options):
    return hw.compare(KEY, data, statistic, **{"arm": "arm", "n_resamples": RESAMPLES} | options)


def near(standard_error):
    """Within four Monte Carlo errors."""
    return pytest.approx(standard_error, rel=4 / np.sqrt(2 * RESAMPLES))


def influence(rows, top, bottom):
    """Each user's, on the ratio of two sums."""
    sums = rows.assign(one=1).groupby("user")[[top, bottom]].sum()
    ratio = sums[top].sum() / sums[bottom].sum()
    return ratio, (sums[top] - ratio * sums[bottom]) / sums[bottom].sum()


def test_a_row_for_each_group_arm_metric_and_contrast(tmp_path):
    result = compare(statistic={"x": MEAN, "median": stats.median().of("x")}, by="day")
    frame = result.to_pandas()
    assert frame.index.equals(pd.RangeIndex(16))
    for row in frame.itertuples():
        of_day = FRAME[FRAME.day == row.day].groupby("arm").x
        own = of_day.mean() if row.name == "x" else of_day.median()
        arm, control = own[row.arm], own["control"]
        expected = arm - control if row.contrast == "difference" else arm / control - 1
        assert (row.value, row.arm_value) == pytest.approx((expected, arm))
        assert row.n_arm == of_day.size()[row.arm]
    result.save(tmp_path / "result")
    pd.testing.assert_frame_equal(hw.load(tmp_path / "result").to_pandas(), frame)
    assert len(repr(result).splitlines()) == 11 and "not adjusted" in repr(result)


@pytest.mark.parametrize("kind", [pl.from_pandas, pa.table, lambda frame: frame.to_dict("list")])
def test_any_frame(kind):
    options = {"cluster": "user", "covariate": "pre", "n_resamples": 200}
    np.testing.assert_allclose(compare(kind(TWO), **options).low, compare(TWO, **options).low)


@pytest.mark.parametrize("method", [None, "studentized", "calibrated"])
@quietly
def test_it_agrees_with_welch(method):
    result = compare(TWO, method=method)
    test = scipy_stats.ttest_ind(*(TWO.x[TWO.arm == x] for x in ("b", "control")), equal_var=False)
    error = result.value[0] / test.statistic
    assert result.standard_error[0] == near(error)
    # An end's Monte Carlo error is 2.7 / √B errors, and calibration doubles it.
    slack = 4 * 2.7 / RESAMPLES**0.5 * error * (2 if method == "calibrated" else 1)
    assert (result.low[0], result.high[0]) == pytest.approx(test.confidence_interval(), abs=slack)


@pytest.mark.parametrize(("metric", "bottom"), [(MEAN, "one"), (RATIO, "views")])
@pytest.mark.parametrize("covariate", [None, "pre", ("pre", "views")])
def test_clusters_and_covariates_agree_with_the_delta_method(metric, bottom, covariate):
    before = ("pre", "views" if isinstance(covariate, tuple) else "one")
    (_, y), (centre, x) = influence(TWO, "x", bottom), influence(TWO, *before)
    slope = (x @ y) / (x @ x) if covariate else 0
    values, variance = [], 0
    for arm in ("b", "control"):
        rows = TWO[TWO.arm == arm]
        (value, y), (own, x) = influence(rows, "x", bottom), influence(rows, *before)
        values.append(value - slope * (own - centre))
        variance += ((y - slope * x) ** 2).sum()
    result = compare(TWO, metric, cluster="user", covariate=covariate)
    assert result.value == pytest.approx([values[0] - values[1], values[0] / values[1] - 1])
    assert result.standard_error[0] == near(variance**0.5)


def test_a_covariate_leaves_other_metrics_and_may_be_constant():
    metrics = {"median": stats.median().of("x"), "x": MEAN}
    plain, adjusted = compare(TWO, metrics), compare(TWO, metrics, covariate="pre")
    assert adjusted.covariate == (None, None, "pre", "pre")
    assert adjusted.low[:2] == pytest.approx(plain.low[:2])
    constant = compare(TWO.assign(pre=0.1), covariate="pre")
    assert constant.value == pytest.approx(plain.value[2:]) and not constant.status.any()


@quietly
@pytest.mark.parametrize("cluster", [None, "user"])
def test_a_covariate_that_the_arms_moved_is_flagged(cluster):
    moved = FRAME.assign(pre=PRE + 4 * (FRAME.arm == "b"))
    metrics = {"median": stats.median().of("x"), "x": MEAN}
    frame = compare(moved, metrics, covariate="pre", cluster=cluster).to_pandas()
    flagged = frame[frame.status == "COVARIATE_DIFFERS"]
    assert flagged[["arm", "name"]].to_numpy().tolist() == [["b", "x"]] * 2
    assert flagged.high.iloc[0] < 2  # The true effect.


def conversions(*arms):
    """Each arm is its events and its rows."""
    sold = np.concatenate([np.arange(rows) < events for events, rows in arms])
    item = np.concatenate([np.arange(rows) for _, rows in arms])
    arm = np.repeat(["new", "control"], [rows for _, rows in arms])
    return pd.DataFrame({"arm": arm, "x": 1.0 * sold, "item": item, "zero": 0.0})


def near_share(share):
    """Twice a tail, within four Monte Carlo errors."""
    return pytest.approx(share, abs=8 * np.sqrt(share / 2 / RESAMPLES))


@quietly
@pytest.mark.parametrize(
    "statistic",
    [
        MEAN,
        lambda rows: rows["x"].mean(),
        stats.difference(stats.mean()).of("x", "zero"),
        stats.of_means(lambda x: x, lambda mean: 2 * mean).of("x"),
        stats.weighted(lambda x, weights: np.average(x, weights=weights)).of("x"),
    ],
)
@pytest.mark.parametrize(("new", "old"), [((7, 400), (2, 400)), ((0, 40), (20, 700))])
def test_rare_events_get_fishers_pvalue(new, old, statistic):
    law = scipy_stats.hypergeom(new[1] + old[1], new[0] + old[0], new[1])
    found = compare(conversions(new, old), statistic)
    assert found.pvalue[0] == near_share(2 * min(law.cdf(new[0]), law.sf(new[0] - 1)))


@quietly
def test_few_discordant_pairs_get_mcnemars_pvalue_and_its_adjustment():
    pairs, metrics = conversions((85, 120), (80, 120)), {"x": MEAN, "again": MEAN}
    assert compare(pairs, cluster="item").pvalue[0] == near_share(2 / 2**5)
    for simultaneous in ("holm", "sup-t"):
        adjusted = compare(pairs, metrics, cluster="item", simultaneous=simultaneous)
        assert adjusted.pvalue[0] / 2 == near_share(2 / 2**5)


def test_users_in_both_arms_are_paired():
    noise = np.random.default_rng(1).normal(size=N)
    both = pd.concat([FRAME.assign(arm="old"), FRAME.assign(arm="new", x=FRAME.x + noise)])
    result = compare(both, control="old", cluster="user")
    _, shares = influence(FRAME.assign(x=noise), "x", "one")
    assert result.standard_error[0] == near(np.sqrt(shares @ shares))


def test_weights():
    means = {k: np.average(own.x, weights=own.views) for k, own in TWO.groupby("arm")}
    for method in (None, "studentized"):
        result = compare(TWO, weights="views", method=method, n_resamples=200)
        assert result.value[0] == pytest.approx(means["b"] - means["control"])


def holm(pvalues):
    order = sorted(pvalues)
    steps = [(len(order) - rank) * p for rank, p in enumerate(order)]
    return [min(1, max(steps[: order.index(p) + 1])) for p in pvalues]


def test_adjustments():
    metrics = {name: stats.mean().of(name) for name in ("x", "views", "pre")}
    plain, by_holm, union, joint = (
        compare(statistic=metrics, simultaneous=x) for x in (None, "holm", "bonferroni", "sup-t")
    )
    step = 2 / (RESAMPLES + 1)  # One more replicate in each tail.
    assert by_holm.pvalue[::2] == pytest.approx(holm(plain.pvalue[::2] + step))
    assert union.pvalue[::2] == pytest.approx(np.minimum(6 * (plain.pvalue[::2] + step), 1))
    assert union.low == pytest.approx(
        compare(statistic=metrics, confidence=1 - 0.05 / 6 + step).low
    )
    assert np.all((union.low <= joint.low) & (joint.low < plain.low))
    assert np.all((joint.pvalue[::2] < 0.05) == (joint.low * joint.high > 0)[::2])


def test_an_absent_arm_and_a_control_that_may_be_zero():
    rows = FRAME[(FRAME.arm != "a") | (FRAME.day == 1)]
    control = rows.x[(rows.arm == "control") & (rows.day == 0)].mean()
    with pytest.warns(hw.StatusWarning) as caught:
        result = compare(rows.assign(x=rows.x - control + 0.01), by="day", simultaneous="holm")
    statuses = result.to_dict()["status"][:4]
    assert statuses == ["TOO_FEW_ROWS", "TOO_FEW_ROWS", "OK", "BASELINE_NEAR_ZERO"]
    assert len(caught) == 1 and result.high[3] == np.inf and np.isnan(result.pvalue[0])


@quietly
def test_a_rare_event_is_doubted_beside_a_quantile():
    rng, n = np.random.default_rng(2), 6000
    data = {"arm": np.arange(n) % 2, "x": rng.gamma(9, size=n)}
    data["sale"] = np.isin(np.arange(n), [0, 1, 3, 5, 7, 9, 11])
    alone = compare(data, stats.mean().of("sale"), n_resamples=200)
    both = compare(
        data, {"q": stats.median().of("x"), "sale": stats.mean().of("sale")}, n_resamples=200
    )
    assert both.status[0] == hw.Status.OK != alone.status[0] == both.status[2]


def test_rows_with_gaps_are_counted():
    gaps = TWO.assign(pre=TWO.pre.where(TWO.user > 20))
    found, kept = compare(gaps, covariate="pre", nan_policy="omit"), gaps.dropna(subset="pre")
    assert found.low == pytest.approx(compare(kept, covariate="pre").low)
    assert (found.n_arm[0], found.n_omitted[0]) == (sum(kept.arm == "b"), len(TWO) - len(kept))


def test_labels_stay_text():
    result = compare(TWO.replace({"b": "<b>\x1b"}).rename(columns={"day": "value"}), by="value")
    assert "<b>" not in result._repr_html_() and "\x1b" not in repr(result)
    assert result.to_pandas().group_value.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arm": "Arms"}, "did you mean 'arm'"),
        ({"control": "c"}, "one of the arms"),
        ({"arm": USER % 3}, "choose the control"),
        ({"arm": "note"}, "arm has 450 missing"),
        ({"cluster": USER[1:]}, "cluster must hold one label for each"),
        ({"covariate": "pree"}, "did you mean 'pre'"),
        ({"covariate": "pre", "statistic": stats.median().of("x")}, "only means and ratios"),
        ({"covariate": "x"}, "'x' is itself a metric"),
        ({"statistic": "x"}, r"stats.mean\(\).of\('x'\)"),
        ({"covariate": {"y": "pre"}}, "the metric 'y'"),
        ({"covariate": "pre", "method": "studentized"}, "without a covariate"),
        ({"simultaneous": "sidak"}, "simultaneous"),
        ({"by": "user"}, "at least 2 rows in each arm"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(n_resamples=20, **options)


def test_a_checkpoint(tmp_path):
    options = {"cluster": "user", "covariate": "pre", "checkpoint": tmp_path / "c"}
    compare(n_resamples=200, **options)
    assert compare(**options).low == pytest.approx(compare(**options | {"checkpoint": None}).low)
    with pytest.raises(ValueError, match="data"):
        compare(FRAME.assign(x=FRAME.x + 1), **options)


@pytest.mark.slow
def test_under_jit(x64):
    def run(x, pre):
        data = {"arm": TWO.arm.to_numpy(), "user": TWO.user.to_numpy(), "x": x, "pre": pre}
        return compare(data, cluster="user", covariate="pre", simultaneous="holm")

    columns = TWO.x.to_numpy(), TWO.pre.to_numpy()
    traced, concrete = jax.jit(run)(*columns), run(*columns)
    pd.testing.assert_frame_equal(traced.to_pandas(), concrete.to_pandas(), False, rtol=1e-3)


SCORES = PRE[:, None] + _rng.normal([0, 0.02, -0.05, -1], size=(N, 4))


@pytest.mark.parametrize("scheme", [None, hw.schemes.wild()])
def test_holm(scheme):
    boot = hw.bootstrap(KEY, SCORES - PRE[:, None], stats.mean(), scheme=scheme, n_resamples=999)
    assert boot.pvalue(simultaneous="holm") == pytest.approx(holm(boot.pvalue()))


def test_holm_says_when_the_resamples_hide_an_effect():
    boot = hw.bootstrap(KEY, SCORES, stats.mean(), n_resamples=99)
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_RESAMPLES"):
        boot.pvalue(simultaneous="holm")


def test_the_best_among_components_and_groups(tmp_path, x64):
    boot = hw.bootstrap(KEY, SCORES, stats.mean(), n_resamples=999)
    choice = boot.best()
    assert choice.best == SCORES.mean(0).argmax() and 3 not in choice.contenders
    assert boot.best(lowest=True).contenders == (3,)
    assert jax.jit(lambda boot: boot.best())(boot).contenders == choice.contenders
    choice = hw.bootstrap(KEY, FRAME, MEAN, by="arm", n_resamples=999).best()
    choice.save(tmp_path / "choice")
    for own in (choice, hw.load(tmp_path / "choice")):
        assert (own.contenders, own.status) == (("b",), hw.Status.OK)
        assert own.n == FRAME.groupby("arm").size().to_dict() and "is_contender" in repr(own)


def test_of_two_the_best_is_a_one_sided_t_test():
    boot = hw.bootstrap(KEY, SCORES[:, 1:3], stats.mean(), n_resamples=20_000)
    p = scipy_stats.ttest_rel(SCORES[:, 1], SCORES[:, 2]).pvalue / 2
    slack = 4 * np.sqrt(p / 20_000)
    assert [len(boot.best(1 - p + own).contenders) for own in (slack, -slack)] == [2, 1]


@pytest.mark.slow
@quietly
def test_equal_models_are_kept():
    rng, trials = np.random.default_rng(1), 300
    each = (rng.normal(size=(50, 1)) + rng.normal(size=(50, 8)) for _ in range(trials))
    boots = (
        hw.bootstrap(jax.random.key(i), x, stats.mean(), n_resamples=499)
        for i, x in enumerate(each)
    )
    kept = np.mean([boot.best().is_contender for boot in boots], axis=0)
    assert kept.min() > 0.95 - 4 * np.sqrt(0.05 * 0.95 / trials) and kept.mean() < 0.975
