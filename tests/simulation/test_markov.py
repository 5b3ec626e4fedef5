import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_gpu_ready
from sampling import SIGMAS
from simulation.models import KEY, assert_alike

import halfwidth as hw
from halfwidth._random.draw_keys import stream_of
from halfwidth._simulation.loop.chains import ConcreteChains


def autoregression(phi=0.9, first=30.0, **options):
    """Its steady state has mean 0 and variance 1."""

    def step(key, x):
        x = phi * x + (1 - phi**2) ** 0.5 * jax.random.normal(key)
        return x, x

    return hw.markov_model(lambda key: first, step, **options)


def by_hand(model, steps):
    """Every observation, as (step, chain), from JAX's own keys."""
    low, high = stream_of(KEY, 0)
    words = np.broadcast_arrays(
        low + np.arange(steps + 1, dtype=np.uint32)[:, None],
        high + np.arange(model.n_chains, dtype=np.uint32),
    )
    keys = jax.random.wrap_key_data(np.stack(words, axis=-1))
    first = jax.vmap(model.start)(keys[0])
    _, seen = jax.lax.scan(lambda x, keys: jax.vmap(model.step)(keys, x), first, keys[1:])
    return np.asarray(seen, np.float64)


def test_the_value_is_the_mean_of_the_steps_after_the_warm_up(x64):
    found = hw.simulate(KEY, autoregression(), 64 * 3_001 + 5)
    kept = by_hand(autoregression(), 3_001)[found.warm_up :]
    assert (found.n, found.status) == (kept.size, hw.Status.OK)
    assert 30 * 0.9**found.warm_up < found.half_width and found.warm_up < 1_000
    assert found.value == pytest.approx(kept.mean(), abs=1e-12 if x64 else 1e-6)
    assert found.standard_error == pytest.approx(kept.mean(axis=0).std(ddof=1) / 8, rel=1e-4)


def test_a_resumed_or_interrupted_run_ends_as_a_plain_one(tmp_path, monkeypatch):
    model = autoregression()
    expected = hw.sequential(KEY, model, atol=0.01)
    hw.simulate(KEY, model, 64 * 1_111).save(tmp_path / "early")
    assert_alike(hw.sequential(KEY, model, atol=0.01, resume=hw.load(tmp_path / "early")), expected)
    with pytest.raises(ValueError, match="another model"):
        hw.sequential(KEY, autoregression(first=1.0), atol=0.01, resume=expected)
    with pytest.raises(ValueError, match="another model"):
        hw.sequential(KEY, jax.random.normal, atol=0.01, resume=expected)

    extended = ConcreteChains._extended

    def interrupted(engine, run, stop):
        if stop > 200_000:
            raise KeyboardInterrupt
        return extended(engine, run, stop)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(ConcreteChains, "_extended", interrupted)
        hw.sequential(KEY, model, atol=0.01, checkpoint=tmp_path / "job")
    assert caught.value.partial.status == hw.Status.INTERRUPTED
    again = hw.sequential(KEY, model, atol=0.01, checkpoint=tmp_path / "job", progress=True)
    assert again.to_dict() == expected.to_dict()


def test_what_is_kept_does_not_grow():
    short, long = (hw.simulate(KEY, autoregression(), n)._run for n in (10**5, 10**6))
    assert jax.tree.map(np.shape, short) == jax.tree.map(np.shape, long)


def test_more_chains_do_not_hide_the_bias_of_the_start():
    model = autoregression(0.99, 3.0, n_chains=1_024)
    with pytest.warns(hw.StatusWarning, match="NOT_STEADY"):
        hw.simulate(KEY, model, 1_024 * 400)
    found = hw.sequential(KEY, model, atol=0.5)
    bias = 3 * 0.99**found.warm_up * 100 / (found.n / 1_024)
    assert bias < found.half_width / 5


@pytest.mark.parametrize(
    ("start", "step"),
    [
        (lambda key: 0.0, lambda key, x: (x + jax.random.uniform(key),) * 2),
        (jax.random.normal, lambda key, x: (x, x + jax.random.normal(key))),
        (lambda key: 1.0, lambda key, x: (0.9999 * x, x + jax.random.normal(key))),
    ],
    ids=["no steady state", "stuck", "slow drift under noise"],
)
def test_chains_that_do_not_settle_say_so(start, step):
    with pytest.warns(hw.StatusWarning, match="NOT_STEADY"):
        hw.sequential(KEY, hw.markov_model(start, step), atol=100, max_samples=10**6)


def test_a_state_may_be_a_pytree_whose_types_the_steps_widen():
    def step(key, state):
        own, other = jax.random.split(state["key"])
        stock = (state["stock"] + jax.random.randint(key, (), -1, 2)) % 5
        state = {
            "stock": stock,
            "level": (state["level"] + jax.random.uniform(other)) / 2,
            "key": own,
        }
        return state, {"out": stock == 0, "both": jnp.stack([stock, state["level"]])}

    model = hw.markov_model(lambda key: {"stock": 0, "level": 9, "key": key}, step)
    found = hw.sequential(KEY, model, atol=0.02, simultaneous="sup-t")
    assert abs(found.value["out"] - 0.2) < SIGMAS * found.standard_error["out"]
    assert np.all(abs(found.value["both"] - [2, 0.5]) < SIGMAS * found.standard_error["both"])


def test_a_function_of_means_is_that_of_the_steps():
    found = hw.sequential(KEY, autoregression(), statistic=hw.stats.variance(), atol=0.02)
    kept = by_hand(autoregression(), found.warm_up + found.n // 64)[found.warm_up :]
    assert found.value == pytest.approx(kept.var(ddof=1), rel=1e-3)


def test_a_constant_chain_ends_with_a_status():
    model = hw.markov_model(lambda key: 0.0, lambda key, x: (x, 0.1))
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert hw.sequential(KEY, model, atol=0.1).value == pytest.approx(0.1, rel=1e-5)


def test_an_observation_that_is_not_finite_is_found():
    model = hw.markov_model(lambda key: 0, lambda key, t: (t + 1, {"y": 1 / (t - 700)}))
    with pytest.raises(ValueError, match="in y at step 700 of chain 0"):
        hw.sequential(KEY, model, atol=0.1)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda m: hw.two_stage(KEY, m, atol=1), "use sequential"),
        (lambda m: hw.sequential(KEY, m, atol=1, statistic=hw.stats.median()), "chain_interval"),
        (lambda m: hw.sequential(KEY, m, atol=1, method="anytime"), "'guarded'"),
        (lambda m: hw.simulate(KEY, m, 100), "at least 2,048"),
        (lambda m: hw.markov_model(m.start, m.step, n_chains=2), "n_chains"),
        (lambda m: hw.simulate(KEY, hw.markov_model(m.start, lambda k, x: x), 10**4), "a pair"),
        (
            lambda m: hw.simulate(KEY, hw.markov_model(m.start, lambda k, x: (x[None], x)), 10**4),
            "keep the shapes",
        ),
    ],
)
def test_bad_input_is_named(run, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(autoregression())


@pytest.mark.slow
def test_jit_of_vmap_gives_each_concrete_result():
    def run(first, atol):
        return hw.sequential(KEY, autoregression(first=first), atol=atol)

    firsts, tolerances = np.array([30.0, 1e6]), np.array([0.03, 0.015])
    batch = jax.jit(jax.vmap(run))(firsts, tolerances)
    for lane, options in enumerate(zip(firsts.tolist(), tolerances, strict=True)):
        found = jax.tree.map(lambda leaf, lane=lane: leaf[lane], batch)
        assert_alike(found, run(*options), rtol=1e-4)
    assert_gpu_ready(run, 1.0, 0.1)


@pytest.mark.slow
def test_an_inventory_is_covered():
    def step(key, stock):
        """It moves by one, up with chance 0.45, within 0 to 20."""
        stock = jnp.clip(stock + 2 * (jax.random.uniform(key) < 0.45) - 1, 0, 20)
        return stock, stock

    truth = np.average(np.arange(21), weights=(0.45 / 0.55) ** np.arange(21))
    model = hw.markov_model(lambda key: 20, step, n_chains=16)
    found = [hw.sequential(jax.random.key(seed), model, rtol=0.05) for seed in range(200)]
    assert (
        np.mean([e.low <= truth <= e.high for e in found]) > 0.95 - SIGMAS * (0.0475 / 200) ** 0.5
    )


@pytest.mark.slow
def test_a_mesh_changes_no_result():
    script = """
import jax, numpy as np, halfwidth as hw
jax.config.update("jax_num_cpu_devices", 3)
step = lambda key, x: (x / 2 + jax.random.uniform(key),) * 2
model = hw.markov_model(lambda key: 9.0, step)
def run(devices):
    mesh = jax.sharding.Mesh(jax.devices()[:devices], ("all",))
    return hw.sequential(jax.random.key(0), model, atol=2e-3, mesh=mesh)
one, *others = run(1), run(3), jax.jit(run, static_argnums=0)(3)
print([bool(one.n == other.n and np.isclose(one.low, other.low, 1e-6)) for other in others])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[True, True]\n"
