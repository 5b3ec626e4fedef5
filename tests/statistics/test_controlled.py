import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sampling import SIGMAS, assert_spread

import halfwidth as hw
from halfwidth._formulas.tally import Tally
from halfwidth.stats import controlled_mean

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
CONTROLS = RNG.exponential(size=(1500, 2)) + np.array([0, 5])
KNOWN = [1, 6]
Y = CONTROLS @ [2, -1] + RNG.gamma(4, size=1500)
A, B = CONTROLS.T


def regression(y=Y, controls=CONTROLS, known=KNOWN):
    """The intercept on centred controls, the residuals, and the intercept's sandwich error."""
    design = np.column_stack([np.ones(len(y)), controls - known])
    inverse = np.linalg.pinv(design)
    residuals = y - design @ (inverse @ y)
    return inverse[0] @ y, residuals, np.linalg.norm(inverse[0] * residuals)


@pytest.mark.parametrize(
    ("data", "known"),
    [
        ((Y, CONTROLS), KNOWN),
        ((Y, A, B), np.array(KNOWN)),
        ((np.column_stack([Y, CONTROLS]),), KNOWN),
        (({"y": Y, "b": B, "a": A},), KNOWN[::-1]),
        ((pd.DataFrame({"b": B, "y": Y, "a": A}),), {"a": 1, "b": 6}),
        ((Y, {"b": B, "a": A}), pd.Series({"a": 1, "b": 6})),
        ((Y, A, A, 3 * B + 0.1, np.full(1500, 0.1), B), [1, 1, 18.1, 0.1, 6]),
    ],
)
def test_every_form_of_data_gives_the_regression_estimate(data, known):
    assert controlled_mean(known)(*data) == pytest.approx(regression()[0], rel=1e-12)


def test_each_output_has_slopes_of_its_own():
    found = controlled_mean(KNOWN)({"y": Y, "product": A * B}, CONTROLS)
    assert found == pytest.approx({"y": regression()[0], "product": regression(A * B)[0]})
    by_name = controlled_mean({"a": 1, "b": 6})({"y": Y, "a": A, "product": A * B, "b": B})
    assert by_name == pytest.approx(collections.OrderedDict(found))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: controlled_mean(1)(Y, CONTROLS), "each of the 2 control"),
        (lambda: controlled_mean(1)(Y), "each of the 0 control"),
        (lambda: controlled_mean({"c": 1})({"y": Y, "a": A}), "known names the controls"),
        (lambda: controlled_mean([1, np.nan]), "finite number"),
        (lambda: controlled_mean("1"), "finite number"),
        (lambda: controlled_mean([]), "at least one"),
        (lambda: jax.eval_shape(controlled_mean, 1.0), "subtract it"),
        (lambda: jax.eval_shape(controlled_mean(1), {"y": Y, "a": A}), "order of its columns"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_bootstrap_and_a_stream_have_the_sandwich_error():
    boot = hw.bootstrap(KEY, (Y, CONTROLS), controlled_mean(KNOWN), paired=True, n_resamples=2000)
    assert_spread(boot.replicates, regression()[2])
    chunks = [(Y[:700], CONTROLS[:700]), (Y[700:], CONTROLS[700:])]
    streamed = hw.bootstrap_stream(
        KEY, chunks, controlled_mean(KNOWN), n_rows=len(Y), n_resamples=2000
    )
    np.testing.assert_allclose(streamed.replicates, boot.replicates, rtol=1e-10)


def test_the_guard_is_shown_the_moments_of_the_residual():
    features = controlled_mean(KNOWN).bind_to_draws((Y, CONTROLS))
    origin = features.origin(np, (Y[:80], CONTROLS[:80]))
    tally = Tally.of(np, features.of_rows(np, origin, (Y, CONTROLS)), crossed=True)
    evidence = tally.evidence(np)
    value, residuals, _ = regression()
    assert features.values(np, origin, evidence.value, len(Y)) == pytest.approx(value)
    evidence = features.reviewed(np, evidence, origin, tally)
    assert evidence.squared_skewness == pytest.approx(scipy.stats.skew(residuals) ** 2)
    assert evidence.kurtosis == pytest.approx(scipy.stats.kurtosis(residuals, fisher=False))


def nearly_equal(key):
    z = jax.random.normal(key, (2,))
    return 3 * z[0] + 1e-4 * z[1], jnp.stack([z[0], 0.3 * z[0] + 1, jnp.full((), 0.1)])


@pytest.mark.parametrize(
    ("has_x64", "is_jitted"),
    [(False, False), *(pytest.param(x, not x, marks=pytest.mark.slow) for x in (False, True))],
)
@pytest.mark.slow
def test_a_correlation_near_one_keeps_its_error_bar(has_x64, is_jitted):
    def run(key):
        return hw.sequential(key, nearly_equal, statistic=controlled_mean([0, 1, 0.1]), atol=2e-6)

    with jax.enable_x64(has_x64):
        found = jax.device_get((jax.jit(run) if is_jitted else run)(KEY))
    exact = 1e-4 / math.sqrt(found.n)
    assert found.status == hw.Status.OK and found.n < 1.3 * (1.96e-4 / 2e-6) ** 2
    assert found.standard_error == pytest.approx(exact, rel=SIGMAS / math.sqrt(2 * found.n))
    assert abs(found.value) < SIGMAS * exact


@pytest.mark.slow
def test_a_residual_of_rounding_alone_is_no_success():
    def deep_in_the_money(key):
        stock = 100 * jnp.exp(0.2 * jax.random.normal(key) - 0.02)
        return jnp.maximum(0.97 * stock - 10.3, 0), stock

    with pytest.warns(hw.StatusWarning):
        found = hw.sequential(KEY, deep_in_the_money, statistic=controlled_mean(100), atol=0.01)
    assert found.status == hw.Status.DEGENERATE
    assert found.value == pytest.approx(86.7, rel=1e-6)
