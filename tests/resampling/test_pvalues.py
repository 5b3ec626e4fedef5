import functools

import jax
import numpy as np
import pytest
import scipy.stats
from sampling import SIGMAS

import halfwidth as hw
from halfwidth import Status, stats

KEY = jax.random.key(0)
run = functools.partial(hw.bootstrap, KEY)
RNG = np.random.default_rng(0)
# A skewed column, one that follows it, and one of 0 and 1, whose replicates have many ties.
Y = RNG.lognormal(size=40)
TABLE = np.c_[Y, Y + RNG.normal(size=40), RNG.random(40) < 0.4]
METHODS = ["bca", "percentile", "basic", "normal", "bc", "expanded", "studentized"]

pytestmark = pytest.mark.filterwarnings("ignore:TOO_FEW_RESAMPLES")


@functools.cache
def table_boot():
    return run(TABLE, stats.mean(), studentize=True, n_resamples=1001)


@pytest.mark.parametrize("simultaneous", [None, "bonferroni", "sup-t"])
@pytest.mark.parametrize("method", METHODS)
def test_a_null_is_rejected_exactly_where_the_interval_leaves_it_out(method, simultaneous):
    boot = table_boot()
    for alternative in ("two-sided", "less", "greater"):
        options = {"method": method, "alternative": alternative, "simultaneous": simultaneous}
        intervals = {level: boot.interval(level, **options) for level in (0.3, 0.8, 0.95, 0.99)}
        end = intervals[0.95].high if alternative == "less" else intervals[0.95].low
        for null in (end - 1e-9, end + 1e-9, [1.2, 2.1, 0.25], [2.3, 1.0, 0.55]):
            pvalue = boot.pvalue(null, **options)
            assert ((pvalue > 0) & (pvalue <= 1)).all()
            for level, interval in intervals.items():
                outside = (null < interval.low) | (null > interval.high)
                np.testing.assert_array_equal(pvalue < 1 - level, outside)


def test_a_null_on_a_run_of_ties_is_inside_the_interval():
    boot = table_boot()
    ordered = np.sort(boot.replicates[:, 2])
    for last in np.flatnonzero(np.diff(ordered[:400]) > 1e-9)[1:]:
        null, alpha = ordered[last], round(last / 500, 3)
        assert boot.interval(1 - alpha, method="percentile").low[2] == null
        assert alpha < boot.pvalue(null, method="percentile")[2] < alpha + 1e-9


def test_a_difference_of_shares_that_is_zero_but_for_rounding_is_zero():
    arms = (np.arange(30) < 17) * 1.0, (np.arange(30) < 10) * 1.0
    boot = run(arms, stats.difference(np.mean), paired=False)
    at_most_zero = np.mean(np.round(boot.replicates * 30) <= 0)
    assert boot.pvalue(method="percentile") == pytest.approx(2 * at_most_zero, abs=3e-4)


def test_pvalues_follow_their_formulas():
    boot, null = table_boot(), np.array([1.3, 1.0, 0.31])
    z = (boot.value - null) / boot.standard_error
    np.testing.assert_allclose(boot.pvalue(null, method="normal"), 2 * scipy.stats.norm.sf(abs(z)))
    share = (boot.replicates < null).mean(axis=0)
    single = boot.pvalue(null, method="percentile", alternative="greater")
    np.testing.assert_allclose(single, share, atol=1e-3)
    sharp, union = (
        boot.pvalue(null, method="percentile", alternative="greater", simultaneous=s)
        for s in ("sup-t", "bonferroni")
    )
    np.testing.assert_allclose(union, np.minimum(3 * single, 1))
    assert (single <= sharp).all() and (sharp <= union + 1e-12).all()


@pytest.mark.filterwarnings("error")
def test_a_pvalue_stops_at_what_the_resamples_can_show():
    boot = run(Y, np.mean, n_resamples=999)
    assert boot.pvalue(-50) == pytest.approx(2 / 1000)
    assert boot.pvalue(-50, alternative="greater") == pytest.approx(1 / 1000)
    assert boot.pvalue(-50, alternative="less") == 1
    assert 0 < boot.pvalue(-50, method="normal") < 1e-14
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_RESAMPLES"):
        assert run(Y, np.mean, n_resamples=9).pvalue(-50) == pytest.approx(0.2)


def test_null_is_matched_by_label_or_refused():
    boot = run({"b": Y, "a": -Y}, stats.mean(), n_resamples=999)
    pvalue = boot.pvalue({"b": 1.5, "a": 0})
    assert pvalue == {"b": boot.pvalue(1.5)["b"], "a": boot.pvalue()["a"]}
    for null in ({"b": 0}, "less", np.nan, [1, 2, 3], None):
        with pytest.raises((TypeError, ValueError), match="null must be"):
            boot.pvalue(null)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "percentile"},
        pytest.param({"simultaneous": "sup-t"}, marks=pytest.mark.slow),
        pytest.param({"method": "expanded"}, marks=pytest.mark.slow),
        pytest.param({"method": "studentized", "alternative": "less"}, marks=pytest.mark.slow),
        pytest.param({"method": "normal", "simultaneous": "sup-t"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_pvalues_are_the_same_under_jit_and_vmap(x64, options):
    boot, nulls = table_boot(), np.array([[1.2, 2.1, 0.26], [2.3, 1.0, 0.56]])
    traced = jax.jit(jax.vmap(lambda b, null: b.pvalue(null, **options), (None, 0)))(boot, nulls)
    plain = [boot.pvalue(null, **options) for null in nulls]
    least = 0 if x64 else 4 * np.finfo(np.float32).eps  # No float32 level is nearer to 1.
    np.testing.assert_allclose(traced, plain, rtol=1e-7 if x64 else 2e-3, atol=least)


@pytest.mark.slow
def test_a_true_null_is_seldom_rejected():
    def pvalue(key):
        data, own = jax.random.split(key)
        arms = tuple(jax.random.exponential(data, (2, 100)))
        statistic = stats.difference(np.mean)
        return hw.bootstrap(own, arms, statistic, paired=False, n_resamples=999).pvalue()

    rejected = np.mean(jax.jit(jax.vmap(pvalue))(jax.random.split(KEY, 1000)) < 0.05)
    assert rejected == pytest.approx(0.055, abs=SIGMAS * (0.055 / 1000) ** 0.5)


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_infinite_replicates_count():
    events = np.c_[np.arange(100) < 8, np.arange(100) >= 98]
    boot = run(events, lambda table: table[:, 0].mean() / table[:, 1].mean(), n_resamples=999)
    assert np.isinf(boot.replicates).mean() == pytest.approx(0.98**100, abs=SIGMAS * 0.011)
    assert (boot.n_undefined, boot.status) == (np.isnan(boot.replicates).sum(), Status.OK)
    assert boot.standard_error == boot.bias == boot.mse == np.inf
    for method in ("percentile", "bca", "bc", "expanded"):
        interval = boot.interval(method=method)
        assert 0 < interval.low < 4 and interval.high == np.inf
        assert boot.monte_carlo_error(method=method).high == 0
    assert boot.interval(method="basic").low == boot.interval(method="normal").low == -np.inf
    assert boot.pvalue(1e9, method="percentile") == pytest.approx(
        2 * np.isinf(boot.replicates).mean(), abs=3e-3
    )
    assert boot.map(lambda ratio: -ratio).interval().low == -np.inf


@pytest.mark.parametrize("scale", [1e-120, 1e120, 1e-200, 1e200])
def test_errors_scale_with_the_data(scale):
    plain, scaled = (run(Y * factor, np.mean, n_resamples=999) for factor in (1, scale))
    assert scaled.standard_error / scale == pytest.approx(plain.standard_error)
    for method in ("percentile", "normal"):
        assert scaled.interval(method=method).low / scale == pytest.approx(
            plain.interval(method=method).low
        )
        np.testing.assert_allclose(
            np.divide(scaled.monte_carlo_error(method=method), scale),
            plain.monte_carlo_error(method=method),
        )
