"""A model or a procedure means what its plain call does, whatever changes around it."""

import functools
import gc
import threading
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from simulation.models import KEY, assert_alike, draws_of, normal

import halfwidth as hw

config = types.ModuleType("config")


def interval_of(model):
    return lambda key: hw.mean_interval(jax.vmap(model)(jax.random.split(key, 10)))


class Shifted:
    shift = 0.0

    def __call__(self, key):
        return self.shift + normal(key)

    draw = __call__


def test_a_change_in_what_a_model_reads_is_used():
    owner, settings, array = Shifted(), {"inner": types.SimpleNamespace()}, np.zeros(2)
    frame = pd.DataFrame({"mu": [0.0]})
    models = [
        owner,
        owner.draw,
        functools.partial(Shifted.draw, owner),
        lambda key: settings["inner"].shift + normal(key),
        lambda key: float(array[1]) + normal(key),
        lambda key: config.mu + normal(key),
        lambda key: float(frame.loc[0, "mu"]) + normal(key),
    ]
    noise = hw.simulate(KEY, normal, 100).value
    for shift in (1.0, 50.0):
        owner.shift = settings["inner"].shift = array[1] = config.mu = frame.loc[0, "mu"] = shift
        for model in models:
            assert hw.simulate(KEY, model, 100).value == pytest.approx(shift + noise)


@pytest.mark.slow
def test_a_change_in_what_a_statistic_or_a_procedure_reads_is_used(compilations):
    statistic = hw.stats.of_means(lambda y: y + config.mu, lambda mean: config.scale * mean)
    procedure = interval_of(lambda key: config.mu + normal(key))
    for config.mu, config.scale in [(1.0, 2.0), (50.0, 3.0)]:
        compilations.clear()
        found = hw.sequential(KEY, normal, statistic=statistic, atol=0.5)
        assert abs(found.value - config.scale * config.mu) < 4 * found.standard_error
        assert found.standard_error == pytest.approx(config.scale / found.n**0.5, rel=0.15)
        assert hw.coverage(KEY, procedure, config.mu, 64).value > 0.8
    assert compilations == []


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_sweep_compiles_once_and_keeps_nothing(traced, compilations):
    def price(number):
        table = np.full(2**19, number, np.float32)
        kept.append(weakref.ref(table))

        @jax.jit
        def model(key):
            return jnp.asarray(table)[jax.random.randint(key, (), 0, 9)] + number * normal(key)

        if traced:
            return jax.vmap(lambda key: hw.simulate(key, model, 100).value)(keys)[0]
        return hw.simulate(KEY, model, 100).value

    kept, keys = [], KEY[None]
    first = price(1.0)
    compilations.clear()
    gc.collect()
    arrays = len(jax.live_arrays())
    for number in range(2, 41):
        assert float(price(float(number))) == pytest.approx(number * float(first), rel=1e-5)
    assert compilations == []
    gc.collect()
    assert sum(table() is not None for table in kept) == 0
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.parametrize("seed", range(3))
def test_a_model_with_a_coin_of_numpys_is_refused(seed):
    rng = np.random.default_rng(seed)
    models = [
        lambda key: normal(key) + (50.0 if rng.random() < 0.05 else 0.0),
        lambda key: normal(key) + rng.normal(size=3),
    ]
    for model in models:
        with pytest.raises(TypeError, match="host_model"):
            hw.simulate(KEY, model, 100)


def test_numpys_random_numbers_are_drawn_again_for_each_trial():
    rng = np.random.default_rng(0)
    found = hw.coverage(KEY, lambda _: hw.mean_interval(rng.normal(size=20)), 0.0, 500)
    assert abs(found.value - 0.95) < 4 * (0.95 * 0.05 / 500) ** 0.5


def falls_back(key):
    z = normal(key)
    try:
        return float(z) + 5
    except Exception:
        return z


@pytest.mark.slow
def test_a_path_that_only_a_trace_takes_is_not_used():
    with pytest.raises(TypeError, match=r"(?s)catches the error.*host_model"):
        hw.simulate(KEY, falls_back, 100)

    def procedure(key):
        return hw.mean_interval(falls_back(key) + np.array([-3.0, 0, 3]))

    assert hw.coverage(KEY, procedure, 9.0, 20, batch_size=4).value == 1


@pytest.mark.slow
def test_a_harmless_check_for_numbers_is_allowed():
    def checked(key):
        z = normal(key)
        try:  # noqa: SIM105
            assert float(z) < 100
        except jax.errors.ConcretizationTypeError:
            pass
        return z

    assert hw.simulate(KEY, checked, 100).value == hw.simulate(KEY, normal, 100).value


def test_only_a_long_study_of_plain_calls_is_warned_of(monkeypatch):
    def procedure(key):
        return hw.mean_interval(np.asarray(jax.random.key_data(key)) % 7)

    hw.coverage(KEY, procedure, 3, 25)
    monkeypatch.setattr("halfwidth._simulation.trials._LONG_SECONDS", 0)
    with pytest.warns(UserWarning, match="one at a time.*jax.random"):
        hw.coverage(KEY, procedure, 3, 25)


def test_a_host_model_under_coverage_makes_one_draw_at_a_time():
    threads = set()

    @hw.host_model
    def model(rng):
        threads.add(threading.current_thread())
        return rng.normal()

    found = hw.coverage(KEY, lambda key: hw.simulate(key, model, 10), 0.0, 100, batch_size=2)
    assert threads == {threading.current_thread()} and found.value > 0.85


def test_errors_keep_their_kind_and_say_where():
    def fails(rng):
        return 1 / int(rng.random() > 0.02)

    with pytest.raises(ZeroDivisionError, match=r"In draw \d+ .*default_rng") as caught:
        hw.simulate(KEY, hw.host_model(fails), 1_000)
    assert caught.traceback[-1].name == "fails"
    with pytest.raises(ZeroDivisionError):
        fails(eval(caught.value.__notes__[0].split("given ")[1][:-1], {"numpy": np}))
    with pytest.raises(ZeroDivisionError, match="In pilot draw"):
        hw.two_stage(KEY, hw.host_model(fails), atol=0.1)
    with pytest.raises(KeyError, match="was given a key") as caught:
        hw.simulate(KEY, lambda key: {}["strike"], 100)
    assert caught.value.__context__ is None
    with pytest.raises(KeyError, match="In trial 0"):
        hw.coverage(KEY, lambda key: {}["strike"], 0, 10)


def mesh():
    return jax.set_mesh(jax.make_mesh((1,), ("x",), devices=jax.devices()[:1]))


SETTINGS = {
    "mesh": mesh,
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "no jit": jax.disable_jit,
}


def two(key):
    return jax.random.normal(key, (2,))


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SETTINGS)
def test_jaxs_settings_change_nothing(name, whole):
    nets = hw.quasi_model(lambda z: hw.brownian_path(z, [1, 2]), 2, normal=True)
    calls = [lambda: hw.sequential(KEY, two, atol=0.1)]
    if whole:
        calls += [
            lambda: hw.sequential(KEY, two, atol=0.1, statistic=hw.stats.variance()),
            lambda: hw.sequential(KEY, nets, atol=0.1),
            lambda: jax.jit(lambda key: hw.sequential(key, two, atol=0.1))(KEY),
        ]
    for call in calls:
        with SETTINGS[name]():
            found = call()
        assert_alike(found, call())
    if whole:
        with SETTINGS[name]():
            found = hw.coverage(KEY, interval_of(normal), 0.0, 64)
        assert found.value == hw.coverage(KEY, interval_of(normal), 0.0, 64).value


@pytest.mark.parametrize("kind", ["rbg", "philox2x32"])
@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_other_kinds_of_key(kind, whole):
    if kind.startswith("philox") and jax.__version_info__ < (0, 12):
        pytest.skip("this JAX has no Philox")
    key = jax.random.key(0, impl=kind)
    assert abs(hw.simulate(key, normal, 400).value) < 0.2
    assert not whole or hw.coverage(key, interval_of(normal), 0.0, 64).value > 0.8


def test_a_model_keeps_the_callers_precision():
    def product(key):
        return two(key) @ two(key)

    def lowered():
        run = jax.jit(lambda key: hw.simulate(key, product, 100).value)
        return run.trace(KEY).lower(lowering_platforms=("cuda",)).as_text()

    assert "HIGHEST" not in lowered()
    with jax.default_matmul_precision("highest"):
        assert "HIGHEST" in lowered()


def test_a_key_that_a_model_closes_over():
    def model(key):
        return normal(key) + normal(fixed)

    fixed = jax.random.key(5)
    assert hw.simulate(KEY, model, 100).value == pytest.approx(draws_of(KEY, model, 100).mean())


@pytest.mark.parametrize(
    "statistic",
    [hw.stats.ratio(), hw.stats.difference(hw.stats.mean()), hw.stats.controlled_mean(5.0)],
)
def test_a_dict_that_jit_has_sorted_is_not_read_by_position(statistic):
    model = jax.jit(lambda key: {"revenue": 10 + normal(key), "cost": 5 + normal(key)})
    with pytest.raises(ValueError, match="JAX sorts a traced dict"):
        hw.sequential(KEY, model, statistic=statistic, atol=0.1)


@pytest.mark.parametrize("labels", [[1, 2, 3], list("abc")])
@pytest.mark.parametrize("held", [lambda series: series, lambda series: {"shares": series}])
def test_a_host_models_labels_are_not_mixed(labels, held):
    def shares(rng):
        return pd.Series(rng.choice(labels, 200)).value_counts(normalize=True)

    with pytest.raises(ValueError, match=r"same order.*sort_index"):
        hw.simulate(KEY, hw.host_model(lambda rng: held(shares(rng))), 50)
    found = hw.simulate(KEY, hw.host_model(lambda rng: held(shares(rng).sort_index())), 50)
    error = (2 / 9 / 200 / 50) ** 0.5
    assert np.allclose(jax.tree.leaves(found.value), 1 / 3, atol=4 * error)


@pytest.mark.parametrize("seed", range(3))
def test_a_rarely_read_cell_of_a_frame_tells_a_host_model_apart(seed):
    table, key = pd.DataFrame({"severity": [0.5]}), jax.random.key(seed)
    model = hw.host_model(
        lambda rng: rng.normal() + (table.loc[0, "severity"] if rng.random() < 0.005 else 0)
    )
    earlier = hw.simulate(key, model, 2000)
    table.loc[0, "severity"] = 500.0
    with pytest.raises(ValueError, match="another model"):
        hw.simulate(key, model, 2001, resume=earlier)
