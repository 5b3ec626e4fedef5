"""Differences and lifts."""

import collections
import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

import halfwidth as hw
from halfwidth import stats

KEY = jax.random.key(0)
TREATED, CONTROL = np.random.default_rng(0).lognormal(size=(2, 40))


def trimmed(y):
    return np.sort(y)[2:-2].mean()


def acceleration_of(function, samples):
    """By the definition: each row of each sample is left out in turn."""
    shares = []
    for i, sample in enumerate(samples):
        others = (samples[:i], samples[i + 1 :])
        n = len(sample)
        left = [function(*others[0], np.delete(sample, row, 0), *others[1]) for row in range(n)]
        shares += list((np.mean(left) - np.array(left)) * (n - 1) / n)
    return scipy.stats.skew(shares) / (6 * len(shares) ** 0.5)


@pytest.mark.parametrize("inner", [stats.mean(), stats.std(), stats.quantile(0.8), trimmed])
@pytest.mark.parametrize("paired", [False, True])
def test_a_lift_has_the_right_value_and_acceleration(inner, paired):
    def lift(first, second):
        return inner(first) / inner(second) - 1

    data = (TREATED, CONTROL if paired else CONTROL[:25])
    boot = hw.bootstrap(KEY, data, stats.lift(inner), paired=paired, n_resamples=20)
    assert boot.value == pytest.approx(lift(*data)) == stats.lift(inner)(*data)
    if paired:
        expected = acceleration_of(lambda rows: lift(*rows.T), (np.transpose(data),))
    else:
        expected = acceleration_of(lift, data)
    assert boot.acceleration == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:CONSTANT_SAMPLE")
@pytest.mark.parametrize("paired", [False, True])
def test_a_lift_and_a_difference_share_their_resamples(paired):
    def replicates(statistic, control):
        return hw.bootstrap(
            KEY, (TREATED, control), statistic, paired=paired, n_resamples=50
        ).replicates

    treated = replicates(stats.difference(stats.median()), 0 * CONTROL)
    control = treated - replicates(stats.difference(stats.median()), CONTROL)
    assert replicates(stats.lift(stats.median()), CONTROL) == pytest.approx(treated / control - 1)


def test_a_large_lift_takes_its_acceleration_from_the_slopes():
    first, second = np.random.default_rng(1).lognormal(size=(2, 5000))
    boot = hw.bootstrap(KEY, (first, second), stats.lift(np.mean), paired=False, n_resamples=9)
    shares = np.r_[first / first.mean() - 1, 1 - second / second.mean()]
    assert boot.acceleration == pytest.approx(scipy.stats.skew(shares) / 600)


@pytest.mark.slow
def test_a_simulation_estimates_a_lift():
    def model(key):
        return jax.random.uniform(key, (2,)) + np.array([2.5, 1.5])

    result = hw.sequential(KEY, model, statistic=stats.lift(stats.mean()), atol=0.005)
    error = ((1 / 2**2 + 3**2 / 2**4) / 12 / result.n) ** 0.5
    assert result.standard_error == pytest.approx(error, rel=0.05)
    assert abs(result.value - 0.5) < 4.5 * error


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_function_gets_the_users_own_columns(frame):
    def sevens(column):
        return sum(text.count("7") for text in column.to_list()) / len(column)

    data = frame({"after": list(map(str, TREATED)), "before": list(map(str, CONTROL))})
    expected = sevens(data["after"]) / sevens(data["before"]) - 1
    assert stats.lift(sevens)(data) == pytest.approx(expected)
    assert hw.bootstrap(KEY, data, stats.lift(sevens), n_resamples=9).value == expected


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("shops", ["abc", (7, 2, 5)])
def test_results_are_matched_by_label(paired, shops):
    def by_shop(sales):
        return sales.groupby("shop", sort=False)["sum"].mean()

    a, b, c = shops
    first = pd.DataFrame({"shop": [a, b] * 20, "sum": TREATED})
    second = pd.DataFrame({"shop": [c, b, a, a] * 10, "sum": CONTROL})
    with pytest.warns(hw.StatusWarning):
        boot = hw.bootstrap(
            KEY, (first, second), stats.difference(by_shop), paired=paired, n_resamples=9
        )
    expected = (by_shop(first) - by_shop(second)).to_dict()
    table = boot.to_pandas()
    assert table["value"].to_dict() == pytest.approx(
        {str(shop): gap for shop, gap in expected.items()}, nan_ok=True
    )
    assert np.isfinite(table["standard_error"][str(a)])


def test_a_side_may_be_undefined_as_a_whole():
    def ends(y):
        return (y.min(), {"top": y.max()}) if len(y) > 1 else np.nan

    gap = stats.difference(ends)
    assert gap([1, 5], [2, 3]) == (-1, {"top": 2})
    assert np.isnan(jax.tree.leaves([gap([1], [2, 3]), gap([1, 5], [2])])).tolist() == [True] * 4


def test_columns_are_matched_by_name():
    first = collections.OrderedDict(x=TREATED, y=CONTROL + 9)
    second = collections.OrderedDict(y=TREATED, x=CONTROL)
    boot = hw.bootstrap(KEY, (first, second), stats.lift(np.median), paired=False, n_resamples=9)
    assert boot.value["x"] == pytest.approx(np.median(TREATED) / np.median(CONTROL) - 1)
    with pytest.raises(ValueError, match="same columns"):
        stats.lift(stats.mean())(first, {"x": CONTROL})


def test_unsigned_results_do_not_wrap():
    assert stats.difference(lambda y: y.max().astype(np.uint8))([1, 2], [3, 5]) == -3


NONE_OF_30, SOME_OF_600 = np.zeros(30), 1.0 * (np.arange(600) < 30)


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_an_arm_that_does_not_vary_is_pointed_out():
    key, arms, gap = jax.random.key(0), (NONE_OF_30, SOME_OF_600), hw.stats.difference(np.mean)
    run = functools.partial(hw.bootstrap, key, n_resamples=99)
    labels = np.repeat(["a", "b", "c"], [30, 300, 300])
    groups = run(np.concatenate([NONE_OF_30, *[SOME_OF_600[:300]] * 2]), np.mean, by=labels)
    results = [
        run(arms, gap, paired=False),
        run(arms, gap, paired=False, calibrate=20),
        run(arms, lambda a, b: a.mean() - b.mean(), paired=False),
        jax.jit(lambda *arms: run(arms, gap, paired=False))(*arms),
        hw.bootstrap_stream(key, ([arms[0]], [arms[1]]), gap, paired=False, n_resamples=99),
        groups.map(lambda mean: mean["a"] - mean["b"]),
    ]
    assert [result.interval(0.8).status for result in results] == [hw.Status.CONSTANT_SAMPLE] * 6
    assert groups.map(lambda mean: mean["c"] - mean["b"]).status == hw.Status.OK
    tables = tuple(np.column_stack([arm, np.arange(len(arm))]) for arm in arms)
    each = run(tables, hw.stats.difference(hw.stats.mean()), paired=False)
    assert list(each.status) == [hw.Status.CONSTANT_SAMPLE, hw.Status.OK]


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(("errors", "status"), [(1.8, "BASELINE_NEAR_ZERO"), (-2.2, "OK")])
def test_a_lift_over_a_baseline_that_may_be_zero_is_pointed_out(paired, errors, status):
    first, second = np.random.default_rng(0).normal(size=(2, 100))
    second = second - second.mean() + errors * scipy.stats.sem(second)
    lift = hw.stats.lift(np.mean)
    boot = hw.bootstrap(jax.random.key(0), (first + 1, second), lift, paired=paired, n_resamples=99)
    assert boot.status.name == status
