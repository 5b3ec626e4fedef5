"""Results and models that meet the corners of JAX's transformations."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulation.models import KEY, normal, pair

import halfwidth as hw


def scaled(scale, key):
    return scale * jax.random.exponential(key)


def draws_of(scale):
    return scale * jax.random.exponential(KEY, (500, 2))


SCALED = {
    "mean_interval": lambda s: hw.mean_interval(draws_of(s), simultaneous="sup-t"),
    "std": lambda s: hw.mean_interval(draws_of(s), std=s),
    "sequential": lambda s: hw.sequential(KEY, lambda k: scaled(s, k), rtol=0.05),
    "quantile": lambda s: hw.sequential(
        KEY, lambda k: scaled(s, k), rtol=0.1, statistic=hw.stats.median(), max_samples=4_000
    ),
    "ratio": lambda s: hw.sequential(
        KEY, lambda k: (s * pair(k)[0], pair(k)[1]), rtol=0.1, statistic=hw.stats.ratio()
    ),
}


@pytest.mark.parametrize("name", SCALED)
@pytest.mark.slow_but_every(9)
def test_float32_intervals_scale_with_the_draws(name):
    run = jax.jit(SCALED[name])
    plain = run(1.0)
    for scale in (2.0**-80, 2.0**70):
        found = run(scale)
        assert found.n == plain.n and not np.any(found.status)
        np.testing.assert_allclose(found.half_width, scale * plain.half_width, rtol=1e-4)


def test_an_error_that_float32_cannot_hold_is_reported():
    found = jax.jit(lambda s: hw.mean_interval(hw.Moments.of(draws_of(s))))(1e-22)
    assert np.all(found.status == hw.Status.UNDERFLOW)


def test_derivatives_of_a_result_make_no_table():
    slopes = jax.jit(jax.jacfwd(lambda s: hw.mean_interval(draws_of(s))))(2.0)
    np.testing.assert_allclose(slopes.value, draws_of(1.0).mean(axis=0), rtol=1e-5)
    assert "OK" not in repr(slopes)
    with pytest.raises(ValueError, match="inside the model"):
        slopes.to_dict()


def test_each_lane_of_a_vmap_has_its_own_count_in_the_table():
    rows = jnp.stack([draws_of(1.0), draws_of(1.0).at[:50].add(9.0)])
    found = jax.jit(jax.vmap(lambda x: hw.mean_interval({"a": x, "b": x[:, 0]})))(rows)
    found = dataclasses.replace(found, n=jnp.array([7, 9]))
    assert found.to_pandas()["n"].tolist() == [7, 7, 9, 9, 7, 9]


@pytest.mark.slow
def test_grad_of_a_run_of_random_length_names_what_works():
    def value(scale):
        return hw.two_stage(KEY, lambda key: scaled(scale, key), atol=0.2).value

    with pytest.raises(ValueError, match="jacfwd"):
        jax.grad(value)(2.0)
    assert jax.jacfwd(value)(2.0) == pytest.approx(value(2.0) / 2, rel=1e-5)


def test_a_model_that_cannot_be_vmapped_is_run_draw_by_draw():
    def model(key):
        return jax.pure_callback(np.abs, jax.ShapeDtypeStruct((), np.float32), normal(key))

    expected = hw.simulate(KEY, lambda key: abs(normal(key)), 50)
    assert hw.simulate(KEY, model, 50).value == pytest.approx(expected.value, rel=1e-5)


def test_a_model_may_read_a_ref_but_not_write_one():
    shift = jax.new_ref(jnp.zeros(2))
    for value in (1.0, 5.0):
        shift[1] = value
        found = hw.simulate(KEY, lambda key: shift[1] + normal(key), 100)
        assert found.value == pytest.approx(value + hw.simulate(KEY, normal, 100).value, rel=1e-5)

    def counting(key):
        shift[0] += 1
        return normal(key)

    with pytest.raises(TypeError, match=r"writes to a jax\.Ref"):
        hw.simulate(KEY, counting, 100)


def test_a_quasi_model_that_reads_past_its_point_is_told(recwarn):
    def walk(steps):
        return lambda z: jax.lax.fori_loop(0, steps, lambda i, total: total + z[i], 0.0)

    hw.simulate(KEY, hw.quasi_model(walk(4), 4), 64)
    assert not recwarn
    for function in (walk(5), lambda z: jnp.cumsum(z)[4]):
        with pytest.warns(UserWarning, match="reads past the end"):
            hw.simulate(KEY, hw.quasi_model(function, 4), 64)


@pytest.mark.slow
def test_rows_may_be_split_over_a_mesh_with_explicit_axes():
    script = """
import jax, numpy as np, halfwidth as hw
jax.config.update("jax_num_cpu_devices", 2)
x = np.random.default_rng(0).normal(size=(400, 2)).astype(np.float32)
placed = jax.device_put(x, jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows")))
for options in ({}, {"simultaneous": "sup-t"}, {"warm_up": "auto"}, {"by": np.arange(400) % 3}):
    width = lambda x: jax.tree.leaves(hw.mean_interval(x, **options).half_width)
    np.testing.assert_allclose(jax.jit(width)(placed), width(x), rtol=2e-3)
print("alike")
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "alike\n"
