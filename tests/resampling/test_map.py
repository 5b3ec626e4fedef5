import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sampling import SIGMAS

import halfwidth as hw
from halfwidth import Status, schemes, stats

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parents[1] / "fixtures"
run = functools.partial(hw.bootstrap, KEY, n_resamples=999)
RNG = np.random.default_rng(0)
PAIRS = RNG.lognormal(size=(120, 1)) + RNG.lognormal(size=(120, 2))


def ratio(means):
    return means[0] / means[1]


def jackknife_acceleration(function, rows):
    values = np.array([function(np.delete(rows, i, axis=0)) for i in range(len(rows))])
    return -scipy.stats.skew(values) / (6 * len(rows) ** 0.5)


@pytest.mark.parametrize(
    "scheme",
    [None, schemes.cluster(np.arange(120) % 50), schemes.stratified(np.arange(120) % 3)],
    ids=repr,
)
def test_it_is_the_bootstrap_of_the_composed_statistic(scheme, tmp_path):
    run(PAIRS, stats.mean(), scheme=scheme).save(tmp_path / "means")
    mapped, direct = (
        hw.load(tmp_path / "means").map(ratio),
        run(PAIRS, stats.ratio(), scheme=scheme),
    )
    np.testing.assert_allclose(mapped.replicates, direct.replicates)
    assert mapped.acceleration == pytest.approx(direct.acceleration, abs=2e-4)
    assert (mapped.bias, mapped.n) == (pytest.approx(direct.bias), 120)
    assert mapped.interval().low == pytest.approx(direct.interval().low, rel=1e-4)


@pytest.mark.parametrize(
    ("statistic", "plain"),
    [
        (stats.quantile([0.3, 0.8]), lambda y: np.quantile(y, [0.3, 0.8])),
        (lambda y: np.array([y.std(), y.mean()]),) * 2,
    ],
)
def test_the_acceleration_is_the_jackknifes_on_every_path(statistic, plain):
    y = PAIRS[:, 0]
    expected = jackknife_acceleration(lambda rows: ratio(plain(rows)), y)
    boot = run(y, statistic)
    assert boot.map(ratio).acceleration == pytest.approx(expected)
    assert boot.map(np.log).map(lambda v: np.exp(v[0] - v[1])).acceleration == pytest.approx(
        expected
    )


def test_many_rows_keep_few_leave_out_values():
    pairs = np.random.default_rng(1).lognormal(sigma=[1.5, 0.2], size=(30_000, 2))
    boot, direct = (run(pairs, s, n_resamples=20) for s in (stats.mean(), stats.ratio()))
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(boot._left_out)) <= 3 * 2048
    assert direct.acceleration > 0.01
    assert boot.map(ratio).acceleration == pytest.approx(direct.acceleration, abs=0.002)


@pytest.mark.parametrize("function", [math.log, lambda mean: 1 / mean])
def test_a_monotone_function_of_one_number_carries_the_bca_interval_along(function):
    boot = run(PAIRS[:, 0], np.mean)
    before, after = boot.interval(), boot.map(function).interval()
    assert after.method == before.method == "expanded-bca"
    ends = sorted(map(function, (before.low, before.high)))
    assert [after.low, after.high] == pytest.approx(ends, rel=1e-5)


def test_the_function_is_simply_called_on_each_replicate():
    boot = run({"b": PAIRS[:, 0], "a": PAIRS[:, 1]}, stats.mean(), n_resamples=50)
    before = boot.replicates["a"].copy()

    def ranked(means):
        means["a"] += 0.1
        best = 1 if means["b"] > means["a"] else 0
        return {"wins": best, "means": pd.Series(means).sort_values(), "gap": max(means.values())}

    mapped = boot.map(ranked)
    assert list(mapped.value) == ["wins", "means", "gap"]
    np.testing.assert_array_equal(boot.replicates["a"], before)
    np.testing.assert_array_equal(mapped.replicates["means"]["a"], before + 0.1)
    np.testing.assert_array_equal(mapped.replicates["wins"], boot.replicates["b"] > before + 0.1)


def test_bias_is_measured_from_the_mapped_parameter():
    mapped = run(PAIRS[:, 0], stats.variance()).map(np.sqrt)
    assert mapped.bias == pytest.approx(mapped.replicates.mean() - PAIRS[:, 0].std())


def test_without_an_acceleration_it_offers_percentiles():
    mapped = run(PAIRS, stats.mean(), scheme=schemes.bayesian()).map(ratio)
    assert mapped.interval().method == "percentile"
    with pytest.raises(ValueError, match="no acceleration"):
        mapped.interval(method="bca")


def test_a_result_of_format_1_can_be_mapped():
    boot = hw.load(FIXTURES / "bootstrap-v1.hw")
    assert boot.map(lambda v: -v["y"]).acceleration == pytest.approx(-boot.acceleration["y"])


def test_faults_of_the_function_are_reported():
    boot = run(PAIRS[:, 0], np.mean)
    least = np.quantile(boot.replicates, 0.1)
    with pytest.raises(ValueError, match=f"replicate {np.argmax(boot.replicates < least)}\\."):
        boot.map(lambda mean: math.sqrt(mean - least))
    with pytest.warns(hw.StatusWarning, match="100 of 999 are undefined"):
        assert boot.map(lambda mean: np.sqrt(mean - least)).status == Status.UNDEFINED_REPLICATES
    for function, message in [
        (str, "real numbers"),
        (lambda mean: None, "real numbers"),
        (lambda mean: np.ones(1 + (mean < least)), "same shape"),
        (2, "takes a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            boot.map(function)


@pytest.mark.slow
def test_it_is_the_same_under_jit(x64):
    boot = run(PAIRS, stats.mean())
    traced, plain = jax.jit(lambda boot: boot.map(ratio))(boot), boot.map(ratio)
    np.testing.assert_allclose(traced.replicates, plain.replicates, rtol=1e-6)
    assert traced.acceleration == pytest.approx(plain.acceleration, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("n", [120, 5000])
def test_a_traced_bootstrap_keeps_the_same_leave_out_values(x64, n):
    pairs = np.random.default_rng(1).lognormal(size=(n, 2))

    def acceleration(pairs):
        return (
            run(pairs, stats.mean(), n_resamples=64).map(lambda v: jnp.log(ratio(v))).acceleration
        )

    assert jax.jit(acceleration)(pairs) == pytest.approx(acceleration(pairs), abs=1e-4)


def test_a_vectorized_function_gives_what_calls_one_by_one_give():
    boot = run(PAIRS, stats.mean())
    each = boot.map(lambda v: {"ratio": v[0] / v[1], "top": v.max()})
    at_once = boot.map(
        lambda v: {"ratio": v[:, 0] / v[:, 1], "top": v.max(axis=1)}, vectorized=True
    )
    assert at_once.interval().to_dict() == each.interval().to_dict()
    traced = jax.jit(lambda b: b.map(lambda v: v[:, 0] / v[:, 1], vectorized=True).standard_error)
    assert traced(boot) == pytest.approx(each.standard_error["ratio"], rel=1e-3)


@pytest.mark.parametrize("function", [lambda v: v.max(), lambda v: v[0], lambda v: v - v.mean()])
def test_a_vectorized_function_must_keep_the_replicates_apart(function):
    with pytest.raises(ValueError, match="must keep axis 0"):
        run(PAIRS, stats.mean()).map(function, vectorized=True)


def test_a_contrast_among_many_groups_has_the_acceleration_of_its_two():
    y, labels = np.random.default_rng(3).lognormal(size=800), np.arange(800) % 40
    contrast = run(y, stats.mean(), by=labels).map(lambda v: v[7] - v[31])
    influence = np.r_[y[7::40] - y[7::40].mean(), y[31::40].mean() - y[31::40]]
    expected = (influence**3).sum() / 6 / (influence**2).sum() ** 1.5
    # The groups are weighed by their standard errors, which have Monte Carlo error.
    assert contrast.acceleration == pytest.approx(expected, rel=SIGMAS / contrast.n_resamples**0.5)


def catches_everything(means):
    try:
        return means[0] if means[1] > 1.6 else max(means.values())
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    "function",
    [
        lambda means: means[7] / means[31],
        lambda means: sum(means.values()),
        lambda means: means.get(3) if means[0] > 1.5 else means[4],
        lambda means: jax.tree.reduce(max, means),
        catches_everything,
    ],
)
@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_a_function_of_many_groups_may_use_them_as_any_dict(function):
    y, labels = np.random.default_rng(3).lognormal(size=800), np.arange(800) % 40
    boot = hw.bootstrap(KEY, y, np.mean, by=labels, n_resamples=99)
    expected = [function({k: own[b] for k, own in boot.replicates.items()}) for b in range(99)]
    np.testing.assert_allclose(boot.map(function).replicates, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "way", ["plain", "vectorized", pytest.param("jit", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_each_contrast_has_the_interval_that_it_has_alone(way):
    labels = np.repeat(list("abcde"), [30, 30, 1, 2, 9])
    boot = hw.bootstrap(KEY, RNG.normal(size=72), np.mean, by=labels, n_resamples=999)

    def together(boot):
        mapped = boot.map(
            lambda v: {k: v[k] - v["a"] for k in "bcde"}, vectorized=way == "vectorized"
        )
        return mapped.interval()

    with jax.enable_x64(True):
        found = (jax.jit(together) if way == "jit" else together)(boot)
    for label in "bde":
        alone = boot.map(lambda v, label=label: v[label] - v["a"]).interval()
        assert found.status[label] == alone.status
        assert (found.low[label], found.high[label]) == pytest.approx((alone.low, alone.high))


def test_many_contrasts_of_ordinary_groups_raise_no_alarm():
    y, labels = np.random.default_rng(0).normal(size=1200), np.arange(1200) % 60
    boot = hw.bootstrap(KEY, y, np.mean, by=labels, n_resamples=1999)
    found = boot.map(lambda v: {k: v[k] - v[0] for k in v if k}, vectorized=True).interval()
    assert set(found.status.values()) == {Status.OK}
