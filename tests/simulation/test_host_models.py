import os
import time

import jax
import numpy as np
import pandas as pd
import pytest
import simpy
from numpy.testing import assert_allclose
from simulation.models import KEY, assert_alike

import halfwidth as hw


def recording(seen):
    @hw.host_model
    def model(generator):
        seen.append(generator.exponential())
        return seen[-1]

    return model


def test_few_draws_are_made_twice_when_a_run_is_resumed():
    seen = []
    loose = hw.sequential(KEY, recording(seen), atol=0.1)
    tight = hw.sequential(KEY, recording(seen), atol=0.05, resume=loose)
    assert loose.n < tight.n == len(set(seen)) >= len(seen) - 56  # Those check the model.
    seen = list(set(seen))
    assert_allclose(
        [tight.value, tight.standard_error], [np.mean(seen), hw.mean_interval(seen).standard_error]
    )


def test_a_pilot_shares_no_draw_with_the_main_run():
    seen = []
    found = hw.two_stage(KEY, recording(seen), atol=0.1)
    assert len(set(seen)) == len(seen) == found.n + found._run["pilot"]["n"]


@pytest.mark.parametrize("statistic", [hw.stats.variance(), hw.stats.quantile(0.7)])
def test_statistics(statistic):
    seen = []
    found = hw.sequential(KEY, recording(seen), statistic=statistic, rtol=0.2)
    assert len(seen) == found.n
    assert_allclose(found.value, statistic(seen), rtol=1e-12)


def test_jit_gives_the_same_draws(x64):
    model = hw.host_model(
        lambda generator: {"pair": generator.normal(size=2), "flag": generator.random() < 0.5}
    )
    expected = hw.simulate(KEY, model, 100)
    assert_alike(
        jax.jit(lambda k: hw.simulate(k, model, 100))(KEY), expected, 1e-12 if x64 else 2e-5
    )


def test_a_simpy_queue():
    """The second of two customers, arriving at rate 1 and served at rate 2, waits 1/6."""

    def wait_of_second(generator):
        world, waits = simpy.Environment(), []
        desk = simpy.Resource(world)

        def customer(arrival):
            yield world.timeout(arrival)
            with desk.request() as turn:
                yield turn
                waits.append(world.now - arrival)
                yield world.timeout(generator.exponential(0.5))

        for arrival in (0, generator.exponential()):
            world.process(customer(arrival))
        world.run()
        return waits[1]

    found = hw.sequential(KEY, hw.host_model(wait_of_second), atol=0.02)
    assert abs(found.value - 1 / 6) < 3 * found.standard_error


def test_a_nan_is_reported_with_its_number():
    model = hw.host_model(lambda generator: np.nan if generator.random() < 0.01 else 1.0)
    with pytest.raises(ValueError, match=r"NaN at draw \d+"):
        hw.simulate(KEY, model, 10_000)


def test_shapes_must_not_change():
    with pytest.raises(ValueError, match="same shapes"):
        hw.simulate(KEY, hw.host_model(lambda generator: np.ones(generator.integers(1, 4))), 100)


def test_an_unwrapped_model_is_pointed_to_the_wrapper():
    with pytest.raises(AttributeError, match="host_model"):
        hw.simulate(KEY, lambda generator: generator.normal(), 100)


def test_an_output_that_never_varies_is_not_waited_for_long():
    def model(generator):
        return {"wait": generator.exponential(), "lost": 0}

    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        found = hw.sequential(KEY, hw.host_model(model), atol=0.1)
    assert found.n == 960
    assert found.status == {"wait": hw.Status.OK, "lost": hw.Status.DEGENERATE}
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert hw.sequential(KEY, hw.host_model(lambda _: 0), atol=0.1, min_samples=24).n == 192


def test_a_series_keeps_its_labels():
    model = hw.host_model(lambda rng: pd.Series({"wait": rng.random(), "cost": 5 + rng.random()}))
    assert hw.simulate(KEY, model, 50).value["cost"] > 5


@pytest.mark.slow
def test_workers_change_no_bit_and_a_death_loses_no_work(tmp_path):
    caller, path = os.getpid(), tmp_path / "run"

    def model(generator):
        if os.getpid() == caller and not (tmp_path / "joined").exists():
            time.sleep(0.02)  # Leaves work for the other process, however slowly it starts.
        elif os.getpid() != caller:
            with open(tmp_path / "joined", "ab") as calls:
                calls.write(b".")
                if calls.tell() > 100 and not (tmp_path / "died").exists():
                    (tmp_path / "died").touch()
                    os._exit(1)
        return {"wait": generator.exponential(), "pair": generator.normal(size=2)}

    shared = hw.host_model(workers=2)(model)
    with pytest.raises(ChildProcessError):
        hw.sequential(KEY, shared, atol=0.02, checkpoint=path)
    assert path.exists()
    found = hw.sequential(KEY, shared, atol=0.02, checkpoint=path)
    assert found.to_dict() == hw.sequential(KEY, hw.host_model(model), atol=0.02).to_dict()


def test_workers_must_be_a_count():
    with pytest.raises(ValueError, match="workers must be"):
        hw.host_model(np.random.Generator.random, workers=0)
