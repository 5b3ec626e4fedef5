"""`simulate`, `sequential` and `two_stage`, against the same draws made without them."""

import itertools
import math
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulation import models
from simulation.models import KEY, Z, assert_alike, call, draws_of, normal, uniform

import halfwidth as hw
from halfwidth import Status


@pytest.mark.parametrize("n", [2, 513, 100_003])
@pytest.mark.slow_but_every(3)
def test_simulate_is_the_interval_of_the_models_draws(n, x64):
    expected = hw.mean_interval(draws_of(KEY, models.tree, n))
    assert_alike(hw.simulate(KEY, models.tree, n), expected, rtol=1e-11 if x64 else 2e-5)


@pytest.mark.parametrize("options", [{"method": "clopper-pearson"}, {"bounds": (0, 1)}])
def test_simulate_takes_the_methods_of_mean_interval(options):
    expected = hw.mean_interval(draws_of(KEY, models.rare, 20_000), **options)
    assert_alike(hw.simulate(KEY, models.rare, 20_000, **options), expected)


def test_a_legacy_key_is_the_same_key():
    assert hw.simulate(jax.random.PRNGKey(0), call, 99).value == hw.simulate(KEY, call, 99).value


def test_a_rebound_variable_is_seen():
    values = []
    for shift in (0, 5):
        values.append(hw.simulate(KEY, lambda key: shift + uniform(key), 100).value)  # noqa: B023
    assert_allclose(values[1] - values[0], 5, rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_is_the_calls_delta():
    def payoff(spot, key):
        growth = jnp.exp(0.015 + 0.2 * 0.5**0.5 * jax.random.normal(key))
        return jnp.exp(-0.025) * jnp.maximum(spot * growth - 110, 0)

    n = 2**17
    delta = jax.grad(lambda spot: hw.simulate(KEY, lambda k: payoff(spot, k), n).value)(100.0)
    pathwise = hw.mean_interval(draws_of(KEY, lambda key: jax.grad(payoff)(100.0, key), n))
    exact = stats.norm.cdf((math.log(100 / 110) + 0.035) / (0.2 * 0.5**0.5))
    assert_allclose(delta, pathwise.value, rtol=1e-5)
    assert abs(delta - exact) < 3 * pathwise.standard_error


@pytest.mark.parametrize("tolerance", [{"atol": 0.5}, {"rtol": 0.1}, {"atol": 0.5, "rtol": 0.01}])
def test_the_textbook_rule_is_followed_to_the_draw(tolerance):
    draws = draws_of(KEY, call, 5_000)
    for n in itertools.count(50):
        mean, half_width = draws[:n].mean(), Z * draws[:n].std(ddof=1) / n**0.5
        if half_width <= max(tolerance.get("atol", 0), tolerance.get("rtol", 0) * abs(mean)):
            break
    found = hw.sequential(KEY, call, method="normal", block_size=1, **tolerance)
    assert found.n == n
    assert_allclose([found.value, found.half_width], [mean, half_width], rtol=1e-5)


def test_the_guarded_interval_is_its_formula():
    found = hw.sequential(KEY, call, atol=0.3)
    draws, n = draws_of(KEY, call, found.n), found.n
    factor = 1 + ((stats.kurtosis(draws) + 2) / n) ** 0.5 + 20 * stats.skew(draws) ** 2 / n
    expected = stats.t.ppf(0.975, n - 1) * stats.sem(draws) * factor**0.5
    assert_allclose([found.value, found.half_width], [draws.mean(), expected], rtol=1e-5)
    assert found.half_width <= 0.3 < found._run["history"]["half_width"].max()


def test_the_bernstein_bound_is_outside_the_exact_mixture_boundary():
    found = hw.sequential(KEY, uniform, bounds=(0, 1), atol=0.02)
    draws, rates = draws_of(KEY, uniform, found.n), 0.8 * 0.5 ** np.arange(20)
    guesses = np.r_[0.5, np.cumsum(draws)[:-1] / np.arange(1, found.n)]
    penalty = (-np.log1p(-rates) - rates) * np.sum((draws - guesses) ** 2)
    exact = optimize.brentq(lambda s: np.exp(rates * s - penalty).mean() - 40, 0, 500) / found.n
    assert exact <= found.half_width <= min(1.02 * exact, 0.02)


def test_textbook_two_stage_plans_from_a_pilot_that_it_throws_away():
    pilot = draws_of(KEY, call, 200, stream=1)
    n = math.ceil(Z**2 * pilot.var(ddof=1) / (0.1 * pilot.mean()) ** 2)
    expected = hw.mean_interval(draws_of(KEY, call, n), method="normal")
    with warnings.catch_warnings(action="ignore"):
        found = hw.two_stage(KEY, call, rtol=0.1, pilot=200, method="normal")
    assert found.n == n
    assert_allclose([found.low, found.high], [expected.low, expected.high], rtol=1e-5)


def test_two_stage_says_when_it_missed():
    with warnings.catch_warnings(action="ignore"):
        runs = [hw.two_stage(jax.random.key(i), call, atol=0.5, method="normal") for i in range(20)]
    assert {run.status for run in runs} == {Status.OK, Status.TOLERANCE_MISSED}
    assert all((run.half_width > 0.5) == bool(run.status) for run in runs)


def test_the_default_pilot_grows_until_it_has_seen_a_rare_event_often():
    found = hw.two_stage(KEY, models.rare, atol=0.0005, pilot=50)
    assert draws_of(KEY, models.rare, int(found._run["pilot"]["n"]), stream=1).sum() >= 20
    assert found.low < 0.001 < found.high


@pytest.mark.parametrize("pilot", [None, 5_000])
def test_the_kurtosis_plan_meets_both_of_its_inequalities(pilot):
    found = hw.two_stage(KEY, call, atol=0.1, kurtosis_max=20, pilot=pilot)
    m, rate = int(found._run["pilot"]["n"]), 1 - 0.95**0.5
    inflation = (1 - ((20 - (m - 3) / (m - 1)) * (1 - rate) / (rate * m)) ** 0.5) ** -0.5
    assert m == pilot if pilot else 1.1999 < inflation <= 1.2
    errors = found.half_width * found.n**0.5 / inflation / draws_of(KEY, call, m, 1).std(ddof=1)
    gap = min(0.3328 * (20**0.75 + 0.429), 18.1139 * 20**0.75 / (1 + errors**3)) / found.n**0.5
    assert_allclose(stats.norm.sf(errors) + gap, rate / 2, rtol=1e-4)
    assert 0.099 < found.half_width <= 0.1


def test_a_kurtosis_bound_that_the_draws_refute_is_reported():
    with pytest.warns(hw.StatusWarning, match="KURTOSIS_EXCEEDED"):
        hw.two_stage(KEY, call, atol=0.1, kurtosis_max=3)


@pytest.mark.parametrize("estimator", [hw.sequential, hw.two_stage])
def test_each_component_meets_its_own_tolerance(estimator):
    found = estimator(KEY, models.tree, atol={"one": 0.1, "two": [0.2, 0.02]})
    assert found.half_width["one"] < 0.1
    assert 0.017 < found.half_width["two"][1] <= 0.02


def test_a_rare_event_gives_no_zero_width_success():
    runs = [hw.sequential(jax.random.key(i), models.rare, atol=0.0005) for i in range(30)]
    assert all(run.status == Status.OK and run.half_width > 0 and run.n > 5_000 for run in runs)


@pytest.mark.parametrize("estimator", [hw.sequential, hw.two_stage])
@pytest.mark.parametrize("method", [None, "normal"])
def test_a_constant_ends_soon_and_says_so(estimator, method):
    with pytest.warns(hw.StatusWarning, match="No variation was seen"):
        found = estimator(KEY, models.constant, atol=0.01, method=method)
    assert (found.value, found.half_width) == (np.float32(0.1), 0)
    assert found.status == Status.DEGENERATE and found.n < 200_000


def test_relative_tolerance_is_blind_to_sign():
    up, down = (hw.sequential(KEY, lambda k, m=m: m + normal(k), rtol=0.001).n for m in (5, -5))
    assert_allclose([up, down], (Z / 0.005) ** 2, rtol=0.05)


@pytest.mark.parametrize("estimator", [hw.sequential, hw.two_stage])
def test_a_zero_mean_ends_at_the_budget(estimator):
    with pytest.warns(hw.StatusWarning, match="needs atol"):
        found = estimator(KEY, normal, rtol=0.001, max_samples=300_001)
    assert (found.n, found.status) == (300_001, Status.BUDGET_SPENT)


def test_a_nan_is_reported_with_its_number():
    first = np.argmax(np.isnan(draws_of(KEY, models.sometimes_nan, 2**17)["broken"]))
    with pytest.raises(ValueError, match=f"NaN in broken at draw {first} "):
        hw.sequential(KEY, models.sometimes_nan, atol=1e-6)
    assert hw.simulate(KEY, models.sometimes_nan, int(first)).n == first
    with pytest.raises(ValueError, match="at pilot draw"):
        hw.two_stage(KEY, models.sometimes_nan, atol=1e-6)
    traced = jax.jit(lambda key: hw.sequential(key, models.sometimes_nan, atol=1e-6))(KEY)
    assert traced.status == {"fine": Status.CUT_SHORT, "broken": Status.NON_FINITE}
    assert first < traced.n < 1.2 * first + 480 and np.isnan(traced.value["broken"])


def test_a_draw_out_of_bounds_stops_the_run_and_is_shown():
    with pytest.warns(hw.StatusWarning, match="OUT_OF_BOUNDS") as caught:
        found = hw.sequential(KEY, call, bounds=(0, 40), atol=0.001)
    largest = float(re.search(r"to (\S+)\.$", str(caught[0].message))[1])
    assert_allclose(largest, draws_of(KEY, call, found.n).max(), rtol=1e-5)
    assert largest > 40 and found.n < 10_000


def test_a_costly_model_can_stop_early():
    assert hw.sequential(KEY, normal, atol=1, min_samples=20).n == 20


def test_the_history_ends_at_the_result():
    found = hw.sequential(KEY, call, atol=0.05)
    history = found._run["history"]
    used = history["n"] > 0
    assert used.sum() > 20 and np.all(np.diff(history["n"][used]) > 0)
    last = [history[name][used][-1].item() for name in ("n", "value", "half_width", "target")]
    assert last == [found.n, found.value, found.half_width, 0.05]


@pytest.mark.slow
def test_the_default_budget_is_finite():
    with pytest.warns(hw.StatusWarning, match="BUDGET_SPENT"):
        assert hw.sequential(KEY, normal, rtol=0.001).n == 10**9


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["concrete", "jit"])
def test_three_billion_float32_draws_are_counted_and_do_not_drift(wrap):
    n = 3 * 10**9 + 1
    with jax.enable_x64(False):
        found = wrap(lambda key: hw.simulate(key, lambda k: 1 + uniform(k), n))(KEY)
    assert int(found.n) == n
    assert_allclose(found.standard_error, (12 * n) ** -0.5, rtol=1e-4)
    assert abs(found.value - 1.5) < 4 * found.standard_error
