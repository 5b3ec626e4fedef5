import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats
from simulation.models import Z, assert_alike

import halfwidth as hw
from halfwidth._formulas.beta import beta_quantile
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.student import t_quantile

DRAWS = np.random.default_rng(0).beta(2, 5, size=40)
ERROR = DRAWS.std(ddof=1) / 40**0.5
SIDES = ["two-sided", "less", "greater"]


@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize("n", [2, 40, 5_000])
def test_t_matches_scipy(alternative, n, x64):
    draws = np.random.default_rng(n).normal(size=n)
    found = hw.mean_interval(draws, confidence=0.9, alternative=alternative)
    expected = stats.ttest_1samp(draws, 0, alternative=alternative).confidence_interval(0.9)
    assert_allclose([found.low, found.high], expected, rtol=1e-11)
    assert (found.method, found.status, found.value.dtype) == ("t", hw.Status.OK, np.float64)


@pytest.mark.parametrize(
    ("options", "name", "half_width"),
    [
        ({"method": "normal"}, "normal", Z * ERROR),
        ({"std": 2}, "normal", Z * 2 / 40**0.5),
        ({"method": "chebyshev", "std": 2}, "chebyshev", 2 / (40 * 0.05) ** 0.5),
        ({"method": "chebyshev"}, "chebyshev-approximate", ERROR / 0.05**0.5),
        ({"method": "chebyshev", "std": 2, "alternative": "less"}, "chebyshev", 2 * 0.475**0.5),
        ({"method": "hoeffding", "bounds": (-1, 1)}, "hoeffding", 2 * (np.log(40) / 80) ** 0.5),
        ({"bounds": (0, 1)}, "bernstein", ERROR * (2 * np.log(80)) ** 0.5 + 7 * np.log(80) / 117),
    ],
)
def test_formulas_from_draws_and_from_moments(options, name, half_width):
    found = hw.mean_interval(DRAWS, **options)
    assert found.method == name
    assert_allclose([found.half_width, found.high - DRAWS.mean()], half_width, rtol=1e-12)
    assert_alike(hw.mean_interval(hw.Moments.of(DRAWS[:7]).update(DRAWS[7:]), **options), found)


@pytest.mark.parametrize(("method", "name"), [("wilson", "wilson"), ("clopper-pearson", "exact")])
@given(st.integers(2, 60), st.floats(0, 1), st.sampled_from(SIDES))
def test_proportions_match_scipy(method, name, n, share, alternative):
    hits = round(share * n)
    found = hw.mean_interval(np.arange(n) < hits, method=method, alternative=alternative)
    expected = stats.binomtest(hits, n, alternative=alternative).proportion_ci(0.95, name)
    assert_allclose(np.clip([found.low, found.high], 0, 1), expected, atol=1e-9)
    assert found.status == hw.Status.OK


def test_proportions_refuse_other_draws():
    for data in ([0, 0.5, 1], [0, 2], hw.Moments.of([0, 0.5, 1])):
        with pytest.raises(ValueError, match="only 0 and 1"):
            hw.mean_interval(data, method="wilson")
    traced = jax.jit(lambda y: hw.mean_interval(y, method="wilson"))(np.array([0, 0.5, 1]))
    assert traced.status == hw.Status.OUT_OF_BOUNDS


@pytest.mark.slow_but_every(9)
def test_traced_quantiles_match_scipy(x64):
    p, rtol = np.array([1e-7, 0.025, 0.3, 0.975])[:, None], 1e-7 if x64 else 2e-5
    df = np.array([1, 2, 3.5, 30, 1_999, 2_000, 1e7])
    assert_allclose(jax.jit(t_quantile)(p, df), stats.t.ppf(p, df), rtol=rtol)
    assert_allclose(t_quantile(p, df[-2:]), stats.t.ppf(p, df[-2:]), rtol=1e-12)
    a, b = np.array([[1, 1, 5, 40, 1e6, 3, 200], [1, 1e6, 20, 1e8, 1e6, 1e7, 1]])
    assert_allclose(jax.jit(beta_quantile)(p, a, b), special.betaincinv(a, b, p), rtol=rtol)


def test_a_constant_column_is_degenerate_and_leaves_the_other_alone():
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        found = hw.mean_interval({"flat": np.full(40, 0.1), "varied": DRAWS})
    assert (found.low["flat"], found.high["flat"], found.standard_error["flat"]) == (0.1, 0.1, 0)
    assert found.status == {"flat": hw.Status.DEGENERATE, "varied": hw.Status.OK}
    assert found.low["varied"] == hw.mean_interval(DRAWS).low


def test_draws_out_of_bounds_are_reported():
    with pytest.warns(hw.StatusWarning, match="OUT_OF_BOUNDS"):
        assert hw.mean_interval([0, 0.5, 1.001], bounds=(0, 1)).status == hw.Status.OUT_OF_BOUNDS
    assert hw.mean_interval(np.float32([0, 0.1]), bounds=(0, 0.1)).status == hw.Status.OK


@pytest.mark.parametrize("wrap", [list, jax.numpy.array, pd.Series, pl.Series, np.int8, np.bool_])
def test_containers_and_dtypes_give_the_float64_answer(wrap):
    values = [1, 0, 0, 1, 1]
    assert_alike(hw.mean_interval(wrap(values)), hw.mean_interval(np.float64(values)), rtol=1e-15)


def test_names_survive():
    frame = pd.DataFrame({"z": DRAWS, "a": DRAWS**2})
    assert list(hw.mean_interval(frame).to_pandas().index) == ["z", "a"]
    assert hw.mean_interval(frame["a"]).names == ("a",)


def test_missing_values():
    data = np.r_[DRAWS[:3], np.nan, DRAWS[3:]]
    with pytest.raises(ValueError, match=r"1 row.* first at row 3"):
        hw.mean_interval(data)
    omitted = hw.mean_interval(data, nan_policy="omit")
    assert (omitted.n_omitted, omitted.low) == (1, hw.mean_interval(DRAWS).low)
    traced = jax.jit(hw.mean_interval)(data)
    assert np.isnan(traced.low) and traced.status == hw.Status.NON_FINITE


def test_bonferroni_divides_the_error_rate():
    data = DRAWS.reshape(10, 4)
    joint = hw.mean_interval(data, simultaneous="bonferroni")
    assert_allclose(joint.low, hw.mean_interval(data, confidence=1 - 0.05 / 4).low)
    assert joint.method == "t, bonferroni"


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("joint", [0.05, 0.001])
@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_sup_t_matches_the_integral_for_equal_correlations(correlation, joint, sides):
    common, weights = np.polynomial.hermite_e.hermegauss(150)

    def miss(critical):
        high, low = (
            (c - correlation**0.5 * common) / (1 - correlation) ** 0.5
            for c in (critical, -critical)
        )
        inside = special.ndtr(high) - (sides - 1) * special.ndtr(low)
        return 1 - weights @ inside**20 / weights.sum()

    exact = sides * special.ndtr(-optimize.brentq(lambda c: miss(c) - joint, 1, 6))
    covariance = 4 * (correlation + (1 - correlation) * np.eye(20))
    # 1 / misses has a coefficient of variation of at most 1.3 here, and there are 2,060 points.
    found = Level(1 - joint, "sup-t", 20).alpha(np, covariance, sides)
    assert_allclose(found, exact, rtol=3.5 * 1.3 / 2060**0.5)


def test_sup_t_charges_nothing_for_copies():
    found = hw.mean_interval(np.stack([DRAWS, -DRAWS, 3 * DRAWS], axis=1), simultaneous="sup-t")
    assert_allclose(found.half_width[0], hw.mean_interval(DRAWS).half_width, rtol=0.01)


def autoregression(phi, n, seed=0):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=n))


@pytest.mark.parametrize("phi", [-0.5, 0, 0.9])
def test_batch_means_finds_the_long_run_variance(phi):
    found = hw.mean_interval(1e6 + autoregression(phi, 200_000), method="batch-means")
    # With at least 200 degrees of freedom, a deviation is known to 5%.
    assert_allclose(found.standard_error, 1 / (1 - phi) / 200_000**0.5, rtol=3 * 0.05)
    assert (found.method, found.status) == ("batch-means", hw.Status.OK)


def test_batch_means_says_when_a_series_is_too_short():
    with pytest.warns(hw.StatusWarning, match="SERIES_TOO_SHORT"):
        hw.mean_interval(autoregression(0.999, 500), method="batch-means")


def test_required_samples():
    assert hw.required_samples(0.5**0.5, atol=0.01) == 19_208
    assert hw.required_samples(1, rtol=0.01, mean=-2) == 9_604
    assert hw.required_samples(1, atol=0.1, rtol=0.01, mean=2) == 385
    assert hw.required_samples(1, atol=1e-5, confidence=0.99) == 66_348_966_011
    assert hw.required_samples([1, 2], atol=0.1).tolist() == [385, 1_537]
    assert hw.required_samples({"a": 1, "b": 0}, atol=0.1) == {"a": 385, "b": 1}
    assert jax.jit(lambda s, atol: hw.required_samples(s, atol=atol))(1.0, 0.1) == 385
