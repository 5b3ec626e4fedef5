"""`statistic=` in `simulate` and `two_stage`, and a dict of statistics in all three estimators."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulation.models import KEY, draws_of, normal

import halfwidth as hw

MOMENTS = {"variance": hw.stats.variance(), "mean": hw.stats.mean()}
MIXED = MOMENTS | {"q": hw.stats.quantile(0.9), "es": hw.stats.expected_shortfall(0.9)}
TRUTH = {"variance": 1, "mean": 0, "q": 1.281552, "es": 1.754983}


@pytest.mark.parametrize("statistics", [MOMENTS, MIXED], ids=["tallied", "kept"])
def test_each_is_as_if_alone(statistics, x64):
    draws, found = draws_of(KEY, normal, 3000), hw.simulate(KEY, normal, 3000, statistic=statistics)
    assert list(found.value) == list(statistics)
    for name, statistic in statistics.items():
        alone = hw.simulate(KEY, normal, 3000, statistic=statistic, method="guarded")
        assert_allclose(found.value[name], statistic(draws), 1e-5)
        assert_allclose(found.half_width[name], alone.half_width, 1e-4)
    assert_allclose(found.standard_error["mean"], stats.sem(draws), 1e-5)


@pytest.mark.parametrize("estimator", [hw.sequential, hw.two_stage])
def test_each_meets_its_own_tolerance_and_resumes(estimator, tmp_path):
    atol = dict.fromkeys(MIXED, 0.1) | {"es": 0.03}
    estimator(KEY, normal, statistic=MIXED, atol=0.1).save(tmp_path / "run")
    earlier = hw.load(tmp_path / "run")
    found = estimator(KEY, normal, statistic=MIXED, atol=atol, resume=earlier)
    for name, truth in TRUTH.items():
        assert abs(found.value[name] - truth) / 2 < found.half_width[name] <= atol[name]
    with pytest.raises(ValueError, match="another statistic"):
        estimator(KEY, normal, statistic=MOMENTS, atol=0.1, resume=earlier)


@pytest.mark.slow
def test_two_stage_keeps_draws_under_jit():
    statistics = {"q": MIXED["q"]}

    def run(key):
        return hw.two_stage(key, normal, statistic=statistics, atol=0.05, max_samples=50_000)

    plain, traced = run(KEY), jax.jit(run)(KEY)
    assert traced.n == plain.n
    assert_allclose(list(traced.value.values()), list(plain.value.values()), atol=1e-5)


def test_a_function_of_means_has_a_gradient():
    def variance(scale):
        return hw.simulate(
            KEY, lambda key: scale * normal(key), 1000, statistic=hw.stats.variance()
        ).value

    assert_allclose(jax.grad(variance)(3.0), 6 * np.var(draws_of(KEY, normal, 1000), ddof=1), 2e-3)


def test_a_steady_state_takes_a_dict():
    def step(key, x):
        return (0.5 * x + normal(key),) * 2

    found = hw.sequential(KEY, hw.markov_model(normal, step), statistic=MOMENTS, atol=0.05)
    assert_allclose(list(found.value.values()), [4 / 3, 0], atol=0.1)


@pytest.mark.parametrize("statistic", [hw.stats.quantile, hw.stats.expected_shortfall])
def test_a_tail_with_a_few_draws_is_flagged(statistic):
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_DRAWS"):
        hw.simulate(KEY, normal, 3000, statistic=statistic(0.999))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": {}}, "empty dict"),
        ({"statistic": {"own": hw.stats.quantile(1)}}, r"statistic\['own'\]"),
        ({"statistic": MOMENTS, "simultaneous": "sup-t"}, "bonferroni"),
        ({"statistic": MIXED["q"], "kurtosis_max": 5}, "plain mean"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        hw.two_stage(KEY, normal, atol=0.1, **options)
