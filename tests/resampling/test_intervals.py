import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from sampling import SIGMAS, assert_centre, assert_endpoints

import halfwidth as hw
from halfwidth import Status, schemes, stats

KEY = jax.random.key(0)
run = functools.partial(hw.bootstrap, KEY)
Y = np.random.default_rng(0).lognormal(size=30)
METHODS = ["bca", "percentile", "basic", "normal", "bc", "expanded", "studentized"]


@functools.cache
def studentized():
    return run(Y, np.mean, studentize=True)


def test_each_method_follows_its_formula():
    boot, normal = studentized(), scipy.stats.norm
    tails, drawn = np.array([0.05, 0.95]), boot.replicates
    bias = normal.ppf(np.mean(drawn < boot.value))
    shifted, acceleration = bias + normal.ppf(tails), scipy.stats.skew(Y) / 6 / 30**0.5
    expected = {
        "percentile": np.quantile(drawn, tails),
        "basic": 2 * Y.mean() - np.quantile(drawn, tails[::-1]),
        "normal": Y.mean() + normal.ppf(tails) * drawn.std(ddof=1),
        "bc": np.quantile(drawn, normal.cdf(bias + shifted)),
        "bca": np.quantile(drawn, normal.cdf(bias + shifted / (1 - acceleration * shifted))),
        "expanded": np.quantile(drawn, normal.cdf((30 / 29) ** 0.5 * scipy.stats.t.ppf(tails, 29))),
    }
    for method, ends in expected.items():
        interval = boot.interval(0.9, method=method)
        np.testing.assert_allclose([interval.low, interval.high], ends, rtol=1e-10)
        assert (interval.method, interval.half_width) == (method, pytest.approx(np.ptp(ends) / 2))


@pytest.mark.parametrize("method", METHODS)
@given(st.floats(0.5, 0.97))
def test_one_sided_bounds_are_the_two_sided_ends_and_levels_nest(method, level):
    interval = functools.partial(studentized().interval, method=method)
    both, wider = interval(level), interval(level + 0.01)
    upper, lower = (interval((1 + level) / 2, alternative=side) for side in ("less", "greater"))
    assert (upper.low, upper.high) == (-np.inf, pytest.approx(both.high))
    assert (lower.low, lower.high) == (pytest.approx(both.low), np.inf)
    assert wider.low <= both.low < both.high <= wider.high


def test_bias_and_mse_are_measured_from_the_empirical_parameter():
    boot = run(Y, stats.variance())
    assert_centre(boot.replicates, Y.var())
    assert boot.bias == pytest.approx(boot.replicates.mean() - Y.var())
    assert boot.mse == pytest.approx(np.mean((boot.replicates - Y.var()) ** 2))

    def variance(y):
        return y.var(ddof=1)

    plain, told = run(Y, variance), run(Y, variance, parameter=Y.var())
    assert told.bias - plain.bias == pytest.approx(Y.var(ddof=1) - Y.var())


def test_replicates_all_on_one_side_are_reported():
    boot = run(np.arange(50), lambda y: (jnp.diff(jnp.sort(y)) > 0).sum(), n_resamples=99)
    with pytest.warns(hw.StatusWarning, match="one side"):
        assert boot.interval(method="bc").status == Status.ONE_SIDED_REPLICATES


@pytest.mark.parametrize("method", ["bca", "percentile", "normal"])
def test_simultaneous_intervals_hold_the_replicates_jointly(method):
    rng = np.random.default_rng(0)
    table = 2 * rng.normal(size=(400, 1)) + rng.normal(size=(400, 6))
    boot = run(table, stats.mean())
    single, sharp, union = (
        boot.interval(0.9, method=method, simultaneous=s) for s in (None, "sup-t", "bonferroni")
    )
    assert (single.half_width < sharp.half_width).all() and (
        sharp.half_width < union.half_width
    ).all()
    np.testing.assert_allclose(union.low, boot.interval(1 - 0.1 / 6, method=method).low)
    inside = ((sharp.low <= boot.replicates) & (boot.replicates <= sharp.high)).all(axis=1)
    assert inside.mean() == pytest.approx(0.9, abs=SIGMAS * (0.09 / 9999) ** 0.5)
    bound = boot.interval(0.9, method=method, simultaneous="sup-t", alternative="less")
    assert (boot.replicates <= bound.high).all(axis=1).mean() == pytest.approx(
        0.9, abs=SIGMAS * (0.09 / 9999) ** 0.5
    )


# The figures below are from boot 1.3-28.1 for R, with 200,000 resamples and delta-method variances.
A = np.array([3.1, 0.4, 7.9, 1.2, 2.6, 0.8, 5.3, 1.9, 12.4, 0.6, 2.2, 4.1])
B = np.array([21, 35, 18, 52, 27, 24, 41, 19, 30, 66, 23, 29, 33, 20, 45, 26, 22, 38])
FROM_R = {"reference_resamples": 200_000}


def test_studentized_intervals_agree_with_r():
    for error in (True, lambda y: y.std(ddof=1) / len(y) ** 0.5):
        boot = run(A, np.mean, studentize=error, n_resamples=40_000)
        assert_endpoints(boot, (1.843074, 7.894983), method="studentized", **FROM_R)
    boot = run((B[:12], A), stats.ratio(), paired=True, studentize=True, n_resamples=40_000)
    assert_endpoints(boot, (3.496408, 19.00397), method="studentized", **FROM_R)


@pytest.mark.parametrize("studentize", [False, True])
def test_stratified_intervals_agree_with_r(studentize):
    scheme = schemes.stratified(["a"] * 12 + ["b"] * 18)
    boot = run(np.r_[A, B], np.mean, scheme=scheme, studentize=studentize, n_resamples=40_000)
    assert boot.standard_error == pytest.approx(1.806635, rel=SIGMAS * (0.6 / 40_000) ** 0.5)
    assert_endpoints(boot, (17.10333, 24.14667), method="percentile", **FROM_R)
    assert_endpoints(boot, (17.45333, 24.76147), method="bca", **FROM_R)
    if studentize:
        assert_endpoints(boot, (17.14035, 25.67647), method="studentized", **FROM_R)


@pytest.mark.parametrize(
    "scheme",
    [None, schemes.stratified(np.arange(30) % 2), schemes.cluster(np.arange(30) % 13)],
    ids=repr,
)
def test_nested_errors_estimate_the_delta_methods(scheme):
    mean = stats.weighted(lambda y, w: (w * y).sum() / w.sum())
    nested, delta = (
        run(Y, s, scheme=scheme, studentize=True, n_resamples=200) for s in (mean, np.mean)
    )
    np.testing.assert_allclose(nested.replicates, delta.replicates)
    assert np.mean(nested._errors / delta._errors) == pytest.approx(
        1, abs=SIGMAS * (0.7 / 100 / 200) ** 0.5 + 0.01
    )


def test_independent_samples_add_their_variances():
    boot = run((A, B), stats.difference(np.mean), paired=False, studentize=True, n_resamples=9)
    assert boot._value_error == pytest.approx((A.var() / 12 + B.var() / 18) ** 0.5)


def test_nested_errors_work_on_the_host():
    hosted = run(A, lambda y: np.asarray(y).mean(), studentize=True, n_resamples=20)
    np.testing.assert_allclose(
        hosted._errors, run(A, lambda y: y.mean(), studentize=True, n_resamples=20)._errors
    )


@pytest.mark.parametrize("method", METHODS)
def test_monte_carlo_errors_match_the_spread_over_keys(method):
    boots = spread_over_keys()
    for end in ("low", "high"):
        spread = np.std([getattr(boot.interval(method=method), end) for boot in boots], ddof=1)
        reported = np.mean([getattr(boot.monte_carlo_error(method=method), end) for boot in boots])
        assert reported == pytest.approx(spread, rel=0.25)
    reported = np.mean([boot.monte_carlo_error().standard_error for boot in boots])
    assert reported == pytest.approx(np.std([boot.standard_error for boot in boots]), rel=0.25)


@functools.cache
def spread_over_keys():
    """Replicates are independent, so 200 parts of one run are as good as 200 keys."""
    whole = run(Y, np.mean, studentize=True, n_resamples=200 * 2000)
    return [
        dataclasses.replace(whole, replicates=own, _errors=errors, standard_error=own.std(ddof=1))
        for own, errors in zip(
            *(x.reshape(200, -1) for x in (whole.replicates, whole._errors)), strict=True
        )
    ]


def test_auto_adds_resamples_until_the_endpoints_are_steady():
    boot = run(Y, np.mean, n_resamples="auto", mc_rtol=0.02)
    shorter = run(Y, np.mean, n_resamples=boot.n_resamples // 2)
    shares = [
        max(b.monte_carlo_error()[1:]) / (2 * b.interval().half_width) for b in (boot, shorter)
    ]
    assert shares[0] <= 0.02 < shares[1]
    np.testing.assert_array_equal(boot.replicates[: shorter.n_resamples], shorter.replicates)
    with pytest.warns(hw.StatusWarning, match="max_resamples"):
        capped = run(Y, np.mean, n_resamples="auto", mc_rtol=1e-4, max_resamples=2500)
    assert (capped.n_resamples, capped.status) == (2500, Status.BUDGET_SPENT)


@pytest.mark.parametrize(
    ("statistic", "options"),
    [
        (np.mean, {}),
        (np.median, {}),
        (np.mean, {"studentize": True}),
        (np.mean, {"scheme": schemes.m_out_of_n(9)}),
    ],
)
def test_an_extended_result_equals_the_longer_run(tmp_path, statistic, options):
    run(Y, statistic, n_resamples=701, **options).save(tmp_path / "short")
    extended = run(Y, statistic, n_resamples=2000, resume=hw.load(tmp_path / "short"), **options)
    jax.tree.map(
        np.testing.assert_array_equal, extended, run(Y, statistic, n_resamples=2000, **options)
    )


def test_only_the_same_call_can_extend_a_result():
    short = run(Y, np.mean, n_resamples=100)
    for call, message in [
        (lambda: hw.bootstrap(jax.random.key(1), Y, np.mean, resume=short), "another key"),
        (lambda: run(Y + 1, np.mean, resume=short), "another data"),
        (lambda: run(Y, np.mean, resume=short, scheme=schemes.poisson()), "another scheme"),
        (lambda: run(Y, np.mean, resume=short, n_resamples=50), "the total"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
