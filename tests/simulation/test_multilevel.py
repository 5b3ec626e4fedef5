import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_gpu_ready
from numpy.testing import assert_allclose, assert_array_equal
from simulation.models import KEY, draws_of, normal

import halfwidth as hw
from halfwidth._running.job import Job

CALLS = Path(__file__).parents[2] / "examples" / "discretised_calls.py"


def scheme(bias=lambda level: 0.5**level, noise=lambda level: 0.5**level, lag=1):
    """Its limit has mean 0. The levels differ only in numbers, so they share compiled code."""

    def function(key, level):
        z = jax.random.normal(key, (2,))
        return [
            z[0] + (np.array([bias(at), noise(at)]) * jnp.array([1, z[1]])).sum()
            for at in (level, level - lag)
        ]

    return function


MODEL = hw.multilevel_model(scheme())


def test_the_levels_are_those_of_the_formulas(x64):
    found = hw.sequential(KEY, MODEL, atol=0.02)
    n, mean, variance = (found.levels[name] for name in ("n", "mean", "variance"))
    assert found.n == n.sum() and found.half_width <= 0.02 and f"{n[1]:,}" in str(found)
    assert_allclose([found.value, found.standard_error**2], [mean.sum(), (variance / n).sum()])
    draws = draws_of(KEY, lambda key: jnp.subtract(*scheme()(key, 2)), n[2], stream=4)
    assert_allclose([mean[2], variance[2]], [draws.mean(), draws.var(ddof=1)], 1e-4)
    assert_allclose(found.bias, 0.5 ** (len(n) - 1), 0.2)
    assert found.bias < 0.004 and found.half_width > 1.96 * found.standard_error + found.bias
    assert_allclose(n[:3] / n[0], np.sqrt(variance / variance[0] / 2 ** np.arange(len(n)))[:3], 0.1)


def test_a_cost_moves_the_draws():
    n = hw.sequential(
        KEY, hw.multilevel_model(scheme(), cost=lambda level: 8**level), atol=0.02
    ).levels["n"]
    assert_allclose(n[1] / n[0], np.sqrt(0.25 / 2 / 8), 0.1)


@pytest.mark.slow
def test_jit_agrees_and_covers():
    model = hw.multilevel_model(scheme(bias=lambda level: 0.05 * 0.5**level), max_level=3)
    run = jax.jit(lambda key: hw.sequential(key, model, atol=0.05))
    plain = hw.sequential(KEY, model, atol=0.05)
    assert run(KEY).n == plain.n
    assert_allclose([run(KEY).low, run(KEY).high], [plain.low, plain.high], atol=1e-5)
    found = [jax.device_get(run(key)) for key in jax.random.split(KEY, 400)]
    assert np.mean([each.low <= 0 <= each.high for each in found]) >= 0.93
    assert not any(each.status for each in found)


def test_it_lowers_for_cuda():
    model = hw.multilevel_model(scheme(), max_level=2)
    assert_gpu_ready(lambda key: hw.sequential(key, model, atol=0.1), KEY)


@pytest.mark.slow
def test_the_examples_heston_call():
    level, exact = runpy.run_path(str(CALLS))["CALLS"]["Heston, Euler"]
    found = hw.sequential(KEY, hw.multilevel_model(level), atol=0.3)
    assert abs(found.value - exact()) < 2 * found.half_width


def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    whole, record = hw.sequential(KEY, MODEL, atol=0.02), Job.record

    def interrupt(job, state, done, *others):
        record(job, state, done, *others)
        if done > whole.n / 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Job, "record", interrupt)
        hw.sequential(KEY, MODEL, atol=0.02, checkpoint=tmp_path / "run")
    assert caught.value.partial.status == hw.Status.INTERRUPTED
    for options in ({"checkpoint": tmp_path / "run"}, {"resume": caught.value.partial}):
        found = hw.sequential(KEY, MODEL, atol=0.02, **options)
        assert (found.n, found.value) == (whole.n, whole.value)


def test_the_remedy_for_too_few_levels_works(tmp_path):
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_LEVELS"):
        coarse = hw.sequential(KEY, hw.multilevel_model(scheme(), max_level=3), atol=0.05)
    assert coarse.low < 0 < coarse.high
    coarse.save(tmp_path / "run")
    earlier = hw.load(tmp_path / "run")
    assert_array_equal(earlier.levels["n"], coarse.levels["n"])
    assert abs(hw.sequential(KEY, MODEL, atol=0.05, resume=earlier).value) < 0.1
    for other in (normal, hw.multilevel_model(scheme(bias=lambda level: 0.4**level))):
        with pytest.raises(ValueError, match="another model"):
            hw.sequential(KEY, other, atol=0.05, resume=earlier)


@pytest.mark.parametrize(
    ("function", "options", "status"),
    [
        (lambda key, level: tuple(jax.random.normal(key, (2,))), {}, "WEAK_COUPLING"),
        (scheme(noise=lambda level: 0.1 * (level % 2)), {}, "WEAK_COUPLING"),
        (scheme(bias=lambda level: 0.01 * level), {}, "BIAS_NOT_FALLING"),
        (scheme(lag=2), {}, "LEVELS_DISAGREE"),
        (scheme(), {"max_samples": 5000}, "BUDGET_SPENT"),
        (lambda key, level: (1.0, 1.0), {}, "DEGENERATE"),
    ],
)
def test_a_fault_gets_its_status(function, options, status):
    with pytest.warns(hw.StatusWarning, match=status):
        found = hw.sequential(KEY, hw.multilevel_model(function), atol=0.02, **options)
    assert found.n <= options.get("max_samples", 10**6)


def test_an_exact_scheme_of_several_outputs_needs_no_more_levels():
    model = hw.multilevel_model(
        lambda key, level: [{"z": normal(key), "sign": normal(key) > 0}] * 2
    )
    found = hw.sequential(KEY, model, atol={"z": 0.05, "sign": 0.01})
    assert len(found.levels["mean"]["z"]) == 3 and abs(found.value["sign"] - 0.5) < 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hw.simulate(KEY, MODEL, 100), "use sequential"),
        (lambda: hw.sequential(KEY, MODEL, atol=1, statistic=np.median), "only means"),
        (lambda: hw.sequential(KEY, MODEL, atol=1, method="normal"), "only method"),
        (lambda: hw.sequential(KEY, hw.multilevel_model(lambda k, n: 1), atol=1), "fine, coarse"),
        (lambda: hw.multilevel_model(scheme(), cost=lambda level: level), "positive"),
        (lambda: hw.multilevel_model(scheme(), max_level=1), "max_level"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
