"""Each example's answer is within 3.5 standard errors of the exact one."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import halfwidth as hw

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def agrees(estimate, exact):
    return abs(estimate.value - exact) < 3.5 * estimate.standard_error and not estimate.status


@pytest.mark.parametrize(("rate", "price"), [(0.05, 2.906471), (0.5, 15.239652)])
def test_european_call(rate, price):
    script = example("european_call")
    assert script["black_scholes"](rate)[0] == pytest.approx(price, abs=1e-6)
    fixed, *planned = script["main"](rate).values()
    assert all(agrees(estimate, price) for estimate in (fixed, *planned))
    assert fixed.n == 100_000 and all(estimate.half_width <= 0.05 for estimate in planned)


@pytest.mark.slow
def test_portfolio_loss():
    estimates = example("portfolio_loss")["main"]()
    for correlation, exact in {-0.5: 0.0058433, 0: 0.0385219, 0.5: 0.0775455}.items():
        assert agrees(estimates[correlation], exact) and estimates[correlation].half_width <= 0.001


@pytest.mark.slow
def test_food_bank():
    estimate = example("food_bank")["main"]()
    assert (
        abs(estimate.value["per_worker"] - 4.714947) < 3.5 * estimate.standard_error["per_worker"]
    )
    assert estimate.value["donations"] / estimate.value["workers"] == pytest.approx(3, abs=0.01)


def test_sample_size():
    assert example("sample_size")["main"]()[0.01] == 19_208


@pytest.mark.slow
def test_hundred_intervals(tmp_path):
    script = example("hundred_intervals")
    each, jointly = script["main"](tmp_path / "picture.png").values()
    assert 88 <= script["covers"](each).sum() <= script["covers"](jointly).sum()
    assert (tmp_path / "picture.png").stat().st_size > 0

    def procedure(key):
        return hw.simulate(key, script["darts"], 500)

    found = hw.coverage(jax.random.key(0), procedure, np.pi, 100)
    assert abs(found.by_component.mean() - 0.95) < 3.5 * (0.05 * 0.95 / 10_000) ** 0.5
    assert found.low < 0.95**100 < found.high


def test_mean_and_range(tmp_path):
    draws, intervals, ranges = example("mean_and_range")["main"](tmp_path / "picture.png")
    within = [
        np.mean((low <= draws) & (draws <= high)) for low, high in (intervals[-1], ranges[-1])
    ]
    assert within[0] < 0.03 and within[1] == pytest.approx(0.95, abs=0.001)
    assert (tmp_path / "picture.png").stat().st_size > 0


def test_stop_a_simulator():
    rng, waits = np.random.default_rng(0), np.zeros((20, 100_000))
    for patient in range(1, 20):  # Lindley's recursion, for many days at once.
        change = rng.exponential(8, 100_000) - rng.exponential(10, 100_000)
        waits[patient] = np.maximum(waits[patient - 1] + change, 0)
    assert agrees(example("stop_a_simulator")["main"](), waits.mean())


@pytest.mark.slow
def test_the_command_ends_an_endless_simulator():
    script = [sys.executable, EXAMPLES / "stop_a_simulator.py", "--forever"]
    command = [sys.executable, "-m", "halfwidth", "mean", "--rtol", "0.05", "--stop", "--json"]
    with subprocess.Popen(script, stdout=subprocess.PIPE) as simulator:
        found = json.loads(subprocess.check_output(command, stdin=simulator.stdout))
    assert simulator.returncode == 0
    assert found["value"] == pytest.approx(example("stop_a_simulator")["main"]().value)


@pytest.mark.slow
def test_sampler():
    pytest.importorskip("blackjax")
    found = example("sampler")["main"]().values()
    assert all(map(agrees, found, (2 / 3, 0.86492, 2 / 3)))


def test_tail_risk():
    script = example("tail_risk")
    found = script["main"]()
    for name, exact in script["exact"]().items():
        assert abs(found.value[name] - exact) < 3.5 * found.standard_error[name]


def test_best_reorder_level():
    script = example("best_reorder_level")
    choice, keys = script["main"](), jax.random.split(jax.random.key(1), 20_000)
    costs = jax.jit(jax.vmap(script["daily_cost"], (None, 0)))
    means = {level: costs(level, keys).mean() for level in choice.labels}
    assert means[choice.best] < min(means.values()) + 0.1
