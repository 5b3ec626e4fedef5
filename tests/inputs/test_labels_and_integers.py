"""Labels are matched or their loss is pointed out, and so is the loss of an integer's digits."""

import functools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import halfwidth as hw
from halfwidth import schemes, stats

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning"),
]

KEY = jax.random.key(0)
run = functools.partial(hw.bootstrap, KEY, n_resamples=99)
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"k": np.arange(60) % 3, "x": RNG.normal(size=60), "y": RNG.normal(size=60)})
NULLS = pd.Series({"k": 0.1, "intercept": -0.2, "x": 0.0})
IN_ORDER = NULLS[["intercept", "k", "x"]].to_numpy()


def fit(**options):
    return run((FRAME[["k", "x"]], FRAME["y"]), stats.ols(), paired=True, **options)


@pytest.mark.parametrize("scheme", [None, schemes.wild()])
@pytest.mark.parametrize("nulls", [NULLS, dict(NULLS), pd.Series(IN_ORDER)])
def test_nulls_are_matched_to_coefficients_by_name(scheme, nulls):
    boot = fit(scheme=scheme)
    assert_array_equal(boot.pvalue(nulls), boot.pvalue(IN_ORDER))


def test_nulls_with_other_labels_are_refused():
    with pytest.raises(ValueError, match=r"null must.*'const'.*'intercept'"):
        fit().pvalue(NULLS.rename({"intercept": "const"}))


def test_nulls_are_matched_to_numbered_groups_and_to_cells():
    boot = run(FRAME, lambda d: d.groupby("k")["y"].mean().iloc[::-1])
    nulls = pd.Series([0.1, 0.2, -0.3])
    assert_array_equal(boot.pvalue(nulls), boot.pvalue(nulls.to_numpy()[::-1]))
    boot = run(FRAME, lambda d: d.groupby("k").mean())
    nulls = pd.DataFrame({"x": nulls, "y": -nulls})
    assert_array_equal(boot.pvalue(nulls.iloc[::-1, ::-1]), boot.pvalue(nulls.to_numpy()))


def test_nulls_are_matched_within_each_group():
    boot = fit(by=np.repeat(["a.b", "c"], 30))
    expected = boot.pvalue({"a.b": IN_ORDER, "c": -IN_ORDER})
    table = pd.DataFrame({"c": -NULLS, "a.b": NULLS})
    for nulls in (dict(table), table, table.T):
        jax.tree.map(assert_array_equal, boot.pvalue(nulls), expected)


def test_a_parameter_and_a_truth_are_matched_by_name():
    assert_array_equal(fit(parameter=NULLS).bias, fit(parameter=IN_ORDER).bias)
    estimate = fit().interval()
    truth = pd.Series(estimate.value + np.array([0, 9, 0]), estimate.names).iloc[[1, 2, 0]]
    assert list(hw.coverage(KEY, lambda key: estimate, truth, 2).by_component) == [1, 0, 1]


@pytest.mark.parametrize(
    "means",
    [
        lambda d: d.groupby("k")["y"].mean().reset_index()["y"],
        lambda d: d.groupby("k")["y"].mean().reset_index(drop=True),
        lambda d: d.assign(k=d["k"] / 2).groupby("k", as_index=False)["y"].mean(),
        lambda d: d.assign(k=d["k"].clip(upper=0)).groupby("k", as_index=False)["y"].mean(),
    ],
)
def test_groups_do_not_move_up_when_one_is_missing(means):
    rare_first = FRAME.assign(k=np.where(FRAME.index < 2, -1, FRAME["k"]))
    with pytest.raises(ValueError, match="keep the groups' labels"):
        run(rare_first, means)


@pytest.mark.parametrize("index", [FRAME.index, [f"row {i}" for i in range(60)]])
@pytest.mark.parametrize(
    "statistic",
    [
        lambda d: d.loc[d.index[d["k"] == 1], "x"].mean(),
        lambda d: d[["x"]].join(d[["y"]]).prod(axis=1).mean(),
        lambda d: d.loc[d["x"].nlargest(20).index, "y"].mean(),
    ],
)
def test_rows_multiplied_by_repeated_labels_are_pointed_out(statistic, index):
    frame = FRAME.set_axis(index)
    with pytest.warns(UserWarning, match=r"reset_index") as caught:
        run(frame, statistic, n_resamples=5)
    assert {warning.filename for warning in caught} == {__file__}
    run(frame, lambda d: statistic(d.reset_index(drop=True)), n_resamples=5)


def test_paired_series_that_align_otherwise_are_pointed_out():
    later = FRAME["y"].set_axis(FRAME.index + 30)
    with pytest.warns(UserWarning, match="matches its operands by index"):
        run((FRAME["x"], later), lambda a, b: (a - b).mean(), paired=True, n_resamples=5)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda d: FRAME["y"].loc[d.index].corr(FRAME["x"].loc[d.index].abs()),
        lambda d: FRAME["y"].to_numpy()[d.index].mean(),
        lambda d: FRAME.drop(d.index)["y"].sum(),
        lambda d: d.sort_index()["y"].iloc[:30].mean(),
        lambda d: (d["x"] - d["y"]).mean(),
    ],
)
def test_sound_uses_of_the_index_are_left_alone(statistic):
    rows = run(np.arange(60), lambda rows: rows, n_resamples=5).replicates.astype(int)
    expected = [statistic(FRAME.iloc[own]) for own in rows]
    assert_allclose(run(FRAME, statistic, n_resamples=5).replicates, expected)


@pytest.mark.parametrize(
    "weight_of", [lambda ids: ids % 2, lambda ids: ids.map(pd.Series(np.arange(1.0, 13)))]
)
def test_a_relabelled_id_that_is_looked_up_is_pointed_out(weight_of):
    def weighted_mean(d):
        means = d.groupby("user")["y"].mean()
        return np.average(means, weights=weight_of(means.index))

    frame = FRAME.assign(user=np.arange(60) % 12)
    scheme = schemes.cluster(frame["user"], relabel="user")
    with pytest.warns(UserWarning, match="which id a cluster has in column 'user'"):
        run(frame, weighted_mean, scheme=scheme, n_resamples=5)
    run(frame, lambda d: d.groupby("user")["y"].sum().std(), scheme=scheme, n_resamples=5)


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_features_that_overflow_are_pointed_out(table, dtype):
    data = table({"a": np.array([90_000, 80_000, 7], dtype), "b": np.array([70_000, 3, 9], dtype)})
    with pytest.warns(UserWarning, match="overflowed"):
        run(data, stats.of_means(lambda d: d["a"] * d["b"], lambda mean: mean))
    assert run(data, stats.of_means(lambda d: d["a"] + d["b"], lambda mean: mean)).value > 0


@pytest.mark.parametrize(
    "call",
    [
        lambda x: run((x + 30, x), stats.difference(np.mean), paired=True),
        lambda x: hw.jackknife(x, np.std),
        lambda x: hw.permutation_test(KEY, (x, x + 30), stats.difference(np.mean), n_resamples=9),
        lambda x: hw.bootstrap_stream(KEY, [x], stats.std(), n_resamples=9),
        hw.mean_interval,
    ],
)
def test_integers_that_floats_round_are_pointed_out(call):
    stamps = 1_760_000_000 * 10**9 + 50 * np.arange(40)
    with pytest.warns(UserWarning, match=r"beyond 2\*\*53"):
        call(stamps)
    with warnings.catch_warnings(record=True) as caught:
        call(stamps - stamps[0])
    assert not caught


@pytest.mark.parametrize("kind", [pd.Series, lambda known: pd.DataFrame([known])])
def test_known_means_are_matched_to_controls_by_label(kind):
    data, known = (FRAME["y"], FRAME[["k", "x"]].set_axis([20, 10], axis=1)), {10: 0.0, 20: 1.0}
    fit = np.linalg.lstsq(np.c_[np.ones(60), FRAME["k"] - 1, FRAME["x"]], FRAME["y"])[0]
    assert run(data, stats.controlled_mean(kind(known)), paired=True).value == pytest.approx(fit[0])


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_tolerances_are_matched_to_spreads_by_label(kind):
    std, atol = pd.Series({"z": 1, "a": 5}), {"a": 1, "z": 0.01}
    expected = [hw.required_samples(std[name], atol=atol[name]) for name in std.index]
    assert list(hw.required_samples(std, atol=kind(atol))) == expected
    assert list(hw.required_samples(std, rtol=1, mean=kind(atol))) == expected
    with pytest.raises(ValueError, match="same labels"):
        hw.required_samples(std, atol=kind({"a": 1, "b": 1}))


@pytest.mark.parametrize("options", [{}, {"by": FRAME["k"]}, {"scheme": schemes.m_out_of_n(15)}])
def test_studentize_gets_the_users_own_objects_beside_a_built_in_statistic(options):
    def interval(data, statistic, error):
        boot = run(data, statistic, studentize=error, **options)
        return np.ravel(jax.tree.leaves(boot.interval(method="studentized").half_width))

    expected = interval(FRAME["y"], lambda s: s.mean(), lambda s: s.sem())
    assert_allclose(interval(FRAME["y"], np.mean, lambda s: s.sem()), expected)
    by_len = lambda d: {"y": d["y"].std(ddof=1) / len(d) ** 0.5}  # noqa: E731
    assert_allclose(interval(FRAME[["y"]], np.mean, by_len), expected)
