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


def shop(key):
    z = jax.random.normal(key, (4,))
    return {"cost": 6 + z[0] + z[1], "jobs": 2 + 0.1 * z[1], "waits": z[2:]}


NAMED = {
    "ratio": hw.stats.ratio().of("jobs", "cost"),
    "means": hw.stats.mean().of("waits", "cost"),
    "spread": hw.stats.std().of("jobs"),
    "tails": hw.stats.quantile([0.1, 0.9]).of("waits"),
}
SHOP = jax.tree.map(np.float64, jax.vmap(shop)(jax.random.split(KEY, 2000)))


def assert_same(found, expected, rtol=1e-4):
    jax.tree.map(lambda *own: assert_allclose(*own, rtol), found, expected)


@pytest.mark.parametrize("name", NAMED)
def test_named_columns_are_as_if_the_model_gave_no_others(name, x64):
    statistic = NAMED[name]

    def narrow(key):
        return statistic.selected((shop(key),))[0]

    found = hw.sequential(KEY, shop, statistic=statistic, atol=0.1)
    alone = hw.sequential(KEY, narrow, statistic=statistic.inner, atol=0.1)
    assert found.n == alone.n
    assert_same((found.value, found.half_width), (alone.value, alone.half_width))


@pytest.mark.parametrize("statistic", [hw.stats.mean(), hw.stats.std(), hw.stats.median()])
def test_a_run_of_other_columns_is_not_resumed(statistic):
    earlier = hw.simulate(KEY, shop, 500, statistic=statistic.of("cost"))
    with pytest.raises(ValueError, match="another statistic"):
        hw.simulate(KEY, shop, 1000, statistic=statistic.of("jobs"), resume=earlier)


def test_named_columns_of_an_importance_model():
    def shifted(key):
        loss = 3 + normal(key)
        return {"beyond": loss > 3, "loss": loss}, jax.numpy.exp(4.5 - 3 * loss)

    risk = {"p": hw.stats.mean().of("beyond"), "var": hw.stats.quantile(0.999).of("loss")}
    found = hw.sequential(KEY, hw.importance_model(shifted), statistic=risk, rtol=0.05)
    for name, truth in {"p": stats.norm.sf(3), "var": stats.norm.isf(0.001)}.items():
        assert abs(found.value[name] - truth) < 2 * found.half_width[name]


def test_wrong_names_are_refused():
    with pytest.raises(ValueError, match="did you mean 'cost'"):
        hw.simulate(KEY, shop, 100, statistic=hw.stats.mean().of("costs"))
    with pytest.raises(ValueError, match="each draw must be a dict"):
        hw.simulate(KEY, normal, 100, statistic=hw.stats.mean().of("cost"))


@pytest.mark.parametrize("names", [["spread", "ratio", "means"], NAMED], ids=["tallied", "kept"])
def test_a_monitor_takes_a_dict_of_named_statistics_and_saves_it(names, tmp_path):
    statistics = {name: NAMED[name] for name in names}
    first, second = (jax.tree.map(lambda x, at=at: x[at], SHOP) for at in np.s_[:700, 700:])
    run = hw.Monitor.start(atol=0.2, statistic=statistics, max_samples=4096)
    run.update(first).save(tmp_path / "run")
    run = hw.load(tmp_path / "run")
    found = run.update(second).result()
    assert list(found.value) == list(statistics)
    assert_same(dict(found.value), {name: own(SHOP) for name, own in statistics.items()}, 1e-9)
    traced = jax.jit(lambda run, draws: run.update(draws).result())(run, second)
    assert_same(traced.half_width, found.half_width, 1e-3)


def test_chains_take_a_dict_of_named_statistics():
    chains = jax.tree.map(lambda x: x.reshape(4, 500, *x.shape[1:]), SHOP)
    found = hw.chain_interval(chains, statistic=NAMED)
    for name, statistic in NAMED.items():
        alone = hw.chain_interval(statistic.selected((chains,))[0], statistic=statistic.inner)
        assert_same(found.value[name], statistic(SHOP), 1e-9)
        assert_same((found.high[name], found.ess[name]), (alone.high, alone.ess), 1e-9)
