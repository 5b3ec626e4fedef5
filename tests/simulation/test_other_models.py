"""A stored run goes on only with the model that made it."""

import functools
import random
import shutil
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulation.models import KEY, normal

import halfwidth as hw

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_refused(original, other, path, n=2_000):
    earlier = hw.simulate(KEY, original, n, checkpoint=path)
    stored = path.read_bytes()
    for state in ({"resume": earlier}, {"checkpoint": path}):
        with pytest.raises(ValueError, match="another model"):
            hw.simulate(KEY, other, 2 * n, **state)
    assert path.read_bytes() == stored
    expected = hw.simulate(KEY, original, 2 * n).value
    assert hw.simulate(KEY, original, 2 * n, checkpoint=path).value == pytest.approx(expected)


def losses(exposures, threshold=0.001):
    return jax.jit(lambda key: jnp.sum(exposures * (jax.random.uniform(key, (3,)) < threshold)))


@pytest.mark.parametrize("other", [losses(100 * np.ones(3)), losses(np.ones(3), 0.0010001)])
def test_any_constant_of_a_jitted_model_counts(other, tmp_path):
    assert_refused(losses(np.ones(3)), other, tmp_path / "run")


def exceeds(rng, threshold=2.5, size=1.0):
    return size * (rng.normal() > threshold)


@pytest.mark.parametrize(
    "change", [{"threshold": 2.6}, {"threshold": 2.3}, {"threshold": 9}, {"size": 100}]
)
def test_a_host_model_with_another_parameter(change, tmp_path):
    original, other = (hw.host_model(functools.partial(exceeds, **given)) for given in ({}, change))
    assert_refused(original, other, tmp_path / "run")


def test_a_parameter_that_cannot_be_seen_shows_in_the_extreme_draws(tmp_path):
    def model(size):
        hidden = functools.cache(lambda: size)
        return hw.host_model(lambda rng: rng.normal() + exceeds(rng, size=hidden()))

    assert_refused(model(50), model(51), tmp_path / "run")


def test_a_change_that_alters_no_draw_is_let_through():
    settings = types.SimpleNamespace(label="first")
    model = hw.host_model(lambda rng: rng.normal() + 0 * len(settings.label))
    earlier, settings.label = hw.simulate(KEY, model, 1_200), "second"
    assert hw.simulate(KEY, model, 1_300, resume=earlier).n == 1_300


def test_a_model_that_ignores_its_generator_is_known_by_what_it_reads():
    def model(mean):
        return hw.host_model(lambda _: own.gauss(mean, 1))

    own = random.Random(0)
    earlier = hw.simulate(KEY, model(0), 100)
    assert hw.simulate(KEY, model(0), 200, resume=earlier).n == 200
    with pytest.raises(ValueError, match="another model"):
        hw.simulate(KEY, model(1), 200, resume=earlier)


def test_a_constant_of_a_statistic_counts():
    def run(power, **state):
        statistic = hw.stats.of_means(lambda y: y * power, lambda mean: mean)
        return hw.sequential(KEY, normal, statistic=statistic, atol=1, **state)

    assert run(2.0, resume=run(2.0)).n == 480
    with pytest.raises(ValueError, match="another statistic"):
        run(3.0, resume=run(2.0))


def test_a_file_of_format_1_is_known_by_its_draws(tmp_path):
    def other(key):
        return 1.01 * jax.random.uniform(key, (2,))

    copy = shutil.copy(FIXTURES / "sequential-checkpoint-v1.hw", tmp_path)
    for state in ({"checkpoint": copy}, {"resume": hw.load(FIXTURES / "sequential-result-v1.hw")}):
        with jax.enable_x64(False), pytest.raises(ValueError, match="another model"):
            hw.sequential(KEY, other, atol=0.01, **state)


STORED_MODELS = {
    "host_model": (hw.host_model(np.random.Generator.random), 64),
    "quasi_model": (hw.quasi_model(lambda u: u[0] * u[1], 2), 4_096),
}


@pytest.mark.parametrize("name", STORED_MODELS)
def test_stored_runs_of_these_models_resume(name, tmp_path):
    """Each was written by `simulate` of that many draws, with x64 off."""
    model, n = STORED_MODELS[name]
    copy = shutil.copy(FIXTURES / f"{name}-checkpoint-v1.hw", tmp_path)
    with jax.enable_x64(False):
        found = hw.simulate(KEY, model, 2 * n, checkpoint=copy)
        assert found.value == pytest.approx(hw.simulate(KEY, model, 2 * n).value, rel=1e-6)
