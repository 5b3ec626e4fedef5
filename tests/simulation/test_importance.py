import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_gpu_ready
from numpy.testing import assert_allclose
from scipy import stats
from simulation.models import KEY, draws_of

import halfwidth as hw

VAR = stats.norm.isf(1e-4)
SHORTFALL = stats.norm.pdf(VAR) / 1e-4
RISK = {"var": hw.stats.quantile(0.9999), "shortfall": hw.stats.expected_shortfall(0.9999)}


def shifted(shift, outcome=lambda z: z):
    def pair(key):
        z = shift + jax.random.normal(key)
        return outcome(z), jnp.exp(shift**2 / 2 - shift * z)

    return pair


def model_of(*arguments):
    return hw.importance_model(shifted(*arguments))


def test_a_probability_is_the_mean_of_the_weighted_draws(x64):
    pair = shifted(5.0, lambda z: z > 5)
    terms = draws_of(KEY, lambda key: jnp.prod(jnp.array(pair(key))), 4000)
    found = hw.simulate(KEY, hw.importance_model(pair), 4000, method="t")
    assert_allclose([found.value, found.standard_error], [terms.mean(), stats.sem(terms)], 1e-5)
    assert abs(found.value - stats.norm.sf(5)) < 4 * found.standard_error


def test_a_tail_rests_on_its_own_ratios(x64):
    z = draws_of(KEY, lambda key: shifted(3.7)(key)[0], 4000)
    ratios = np.exp(3.7**2 / 2 - 3.7 * z)
    var = min(x for x in z if ratios[z > x].sum() / 4000 <= 1e-4)
    shortfall = var + np.mean(ratios * np.maximum(z - var, 0)) / 1e-4
    found = hw.simulate(KEY, model_of(3.7), 4000, statistic=RISK)
    assert_allclose(list(found.value.values()), [var, shortfall], 1e-5)


def test_far_tails_cover_with_few_draws():
    found = [
        hw.sequential(jax.random.key(seed), model_of(3.7), statistic=RISK, rtol=0.01)
        for seed in range(40)
    ]
    for name, truth in (("var", VAR), ("shortfall", SHORTFALL)):
        assert np.mean([each.low[name] <= truth <= each.high[name] for each in found]) >= 0.85
    assert np.mean([each.n for each in found]) < 5000


@pytest.mark.slow
def test_jit_changes_rounding_only():
    def run(key):
        statistic = {"var": RISK["var"]}
        return hw.simulate(key, model_of(1.5), 20_000, statistic=statistic)

    plain, traced = run(KEY), jax.jit(run)(KEY)
    for field in ("value", "half_width", "status"):
        assert_allclose(*(list(getattr(each, field).values()) for each in (traced, plain)), 2e-3)


def test_it_lowers_for_cuda():
    statistic = RISK["var"]
    assert_gpu_ready(
        lambda key: hw.sequential(key, model_of(3.7), statistic=statistic, atol=1), KEY
    )


def test_a_lower_tail_mirrors_an_upper_one():
    upper = hw.sequential(KEY, model_of(3.7), statistic=RISK["var"], rtol=0.01)
    mirrored = model_of(3.7, jnp.negative)
    lower = hw.sequential(KEY, mirrored, statistic=hw.stats.quantile(1e-4), rtol=0.01)
    assert_allclose([lower.value, lower.half_width], [-upper.value, upper.half_width])


def test_a_discrete_loss_has_an_exact_quantile():
    found = hw.sequential(KEY, model_of(3.7, jnp.floor), statistic=RISK["var"], atol=0.1)
    assert (found.value, found.half_width) == (3, 0)


def test_a_host_model_resumes():
    def pair(rng):
        z = rng.normal(5)
        return z > 5, np.exp(12.5 - 5 * z)

    model = hw.importance_model(hw.host_model(pair))
    found = hw.sequential(KEY, model, rtol=0.1, resume=hw.sequential(KEY, model, rtol=0.2))
    assert_allclose(found.value, hw.sequential(KEY, model, rtol=0.1).value)
    assert abs(found.value - stats.norm.sf(5)) < 4 * found.standard_error


@pytest.mark.parametrize("statistic", [None, *RISK.values()])
def test_a_shift_far_past_the_event_is_flagged(statistic):
    model = model_of(9.0, lambda z: z if statistic else z > 3.7)
    with pytest.warns(hw.StatusWarning, match="FEW_RATIOS"):
        hw.sequential(KEY, model, statistic=statistic, atol=0.1, max_samples=5000)


def test_a_mean_whose_other_half_is_never_drawn_is_flagged():
    with pytest.warns(hw.StatusWarning, match="FEW_RATIOS"):
        hw.simulate(KEY, model_of(3.0, jnp.square), 2000)
    assert not hw.simulate(KEY, model_of(5.0, lambda z: z > 3), 2000).status
    # These ratios are as uneven, but they suit the function.
    assert not hw.simulate(KEY, model_of(3.0, lambda z: jnp.exp(3.1 * z)), 2000).status


@pytest.mark.parametrize("statistic", [None, RISK["var"]])
def test_underflow_is_flagged(statistic):
    with pytest.warns(hw.StatusWarning, match="RATIOS_UNDERFLOW"):
        hw.simulate(KEY, model_of(20.0, lambda z: z > 20), 1000, statistic=statistic)


def test_x64_mends_underflow_and_a_true_zero_is_none():
    with jax.enable_x64(True):
        found = hw.simulate(KEY, model_of(20.0, lambda z: z > 20), 20_000)
    assert abs(found.value - stats.norm.sf(20)) < 4 * found.standard_error

    def wider(key):
        u = 2 * jax.random.uniform(key)
        return u, 2 * (u < 1)

    assert hw.simulate(KEY, hw.importance_model(wider), 1000).status == hw.Status.OK


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (jax.random.normal, {}, "must return a pair"),
        (lambda key: (1.0, jnp.ones(2)), {}, "one likelihood ratio"),
        (lambda key: (1.0, jax.random.normal(key)), {}, "nor its logarithm"),
        (shifted(1.0), {"statistic": hw.stats.variance()}, "a mean, a quantile"),
        (shifted(1.0), {"bounds": (0, 1)}, "leave out bounds"),
        (hw.quasi_model(lambda u: (u[0], u[1]), 2), {}, "must take a key"),
    ],
)
def test_bad_input_is_named(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hw.sequential(KEY, hw.importance_model(function), atol=0.1, **options)
