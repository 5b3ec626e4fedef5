import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_gpu_ready
from numpy.testing import assert_allclose
from scipy import stats
from simulation.models import KEY, draws_of, normal, uniform

import halfwidth as hw

MEANS = (0, 0.2, -1.0)


def three(key):
    return jnp.array(MEANS) + jax.random.normal(key, (3,))


def test_it_stops_where_kim_and_nelsons_guarded_bound_is_first_crossed(x64):
    choice = hw.select_best(KEY, three, indifference=0.2)
    draws, n = draws_of(KEY, three, 2000), choice.n[1]

    def margin(n):
        d = draws[:n, 1] - draws[:n, 0]
        guard = 1 + np.sqrt((stats.kurtosis(d) + 2) / n) + 20 * stats.skew(d) ** 2 / n
        h_squared = (n - 1) * (0.05 ** (-2 / (n - 1)) - 1)
        return d.mean() - (h_squared * d.var(ddof=1) * guard / (0.4 * n) - 0.1)

    assert (choice.best, choice.contenders, choice.status) == (1, (1,), hw.Status.OK)
    assert margin(n) > 0 > max(map(margin, range(56, min(n, 256), 8))) and choice.n[2] < n
    for system, count in choice.n.items():
        own = draws[:count, system]
        found = choice.value[system], choice.standard_error[system]
        assert_allclose(found, [own.mean(), stats.sem(own)], atol=1e-6)


@pytest.mark.slow
def test_rare_events_are_chosen_rightly_under_vmap():
    def model(key):
        return jax.random.bernoulli(key, jnp.array([0.05, 0.05, 0.08]))

    def run(key):
        return hw.select_best(key, model, indifference=0.03)

    keys = jax.random.split(KEY, 500)
    found, plain = jax.jit(jax.vmap(run))(keys), run(keys[0])
    assert found.is_contender[:, 2].mean() >= 0.93 and not found.status.any()
    assert [n[0] for n in found.n.values()] == list(plain.n.values())
    assert_allclose(found.value[0], plain.value, 1e-5)


def test_it_lowers_for_cuda():
    assert_gpu_ready(lambda key: hw.select_best(key, {0: normal, 1: uniform}, indifference=1), KEY)


def test_a_system_that_is_ruled_out_is_not_run_again():
    calls = collections.Counter()

    def system(name, mean):
        def draw(rng):
            calls[name] += 1
            return mean + rng.normal(size=3)["abc".index(name)]

        return hw.host_model(draw)

    systems = {name: system(name, mean) for name, mean in zip("cab", (0, 0.2, 3), strict=True)}
    choice = hw.select_best(KEY, systems, indifference=0.1, lowest=True)
    assert choice.best == "c" and choice.n == dict(calls) and choice.n["b"] < choice.n["a"]


def test_common_random_numbers_cancel():
    systems = {"a": lambda key: 100 * normal(key), "b": lambda key: 101 * normal(key) + 0.2}
    choice = hw.select_best(KEY, systems, indifference=0.2)
    assert choice.best == "b" and choice.n["b"] < 300


def test_a_rare_loss_is_waited_for():
    def model(key):
        return {"risky": 1 + normal(key) - 2000 * (uniform(key) < 0.001), "safe": normal(key)}

    assert hw.select_best(KEY, model, indifference=0.5).best == "safe"


def test_ties_and_constants_end():
    assert hw.select_best(KEY, {"b": normal, "a": normal}, indifference=0.1).contenders == ("b",)
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert hw.select_best(KEY, lambda key: [1, 3, 3, 2], indifference=0.1).best == 1


@pytest.mark.parametrize("model", [three, hw.host_model(lambda rng: rng.normal(MEANS))])
def test_a_spent_budget_leaves_contenders_and_resumes(model, tmp_path):
    options = {"indifference": 0.02, "checkpoint": tmp_path / "checkpoint"}
    with pytest.warns(hw.StatusWarning, match="BUDGET_SPENT"):
        early = hw.select_best(KEY, model, max_samples=768, **options)
    assert early.contenders == (1, 0)
    early.save(tmp_path / "early")
    whole = hw.select_best(KEY, model, indifference=0.02)
    resumed = hw.select_best(KEY, model, indifference=0.02, resume=hw.load(tmp_path / "early"))
    for found in (resumed, hw.select_best(KEY, model, progress=True, **options)):
        assert found.to_dict() == whole.to_dict()
    for key, given, indifference, message in [
        (KEY, model, 0.01, "another indifference"),
        (jax.random.key(1), model, 0.02, "another key"),
        (KEY, hw.host_model(lambda rng: rng.normal(MEANS[::-1])), 0.02, "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            hw.select_best(key, given, indifference=indifference, resume=early)


@pytest.mark.parametrize(
    ("models", "indifference", "message"),
    [
        (three, 0, "positive"),
        (normal, 1, "2 to 1,000 systems"),
        ([normal, uniform], 1, "must be a dict"),
        ({"a": normal, "b": three}, 1, r"(?s)one number.*models\['b'\]"),
        ({"a": normal, "b": lambda key: jnp.log(normal(key))}, 1, r"(?s)NaN.*models\['b'\]"),
    ],
)
def test_bad_input_is_named(models, indifference, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hw.select_best(KEY, models, indifference=indifference)
