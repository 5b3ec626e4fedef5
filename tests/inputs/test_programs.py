import functools
import gc
import random
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from halfwidth._inputs.programs import (
    OutsideRandomness,
    Untraceable,
    call_compiled,
    trace,
    trace_repeatable,
)

X = np.linspace(0.5, 2, 4, dtype=np.float32)


def nested(number, array):
    def function(x):
        y = jax.jit(lambda x: x * array + number)(x) + jax.nn.relu(x - number) + x**2.0
        y, rows = jax.lax.scan(lambda c, r: (c * number + array + r, c.sum()), y, x, reverse=True)
        y = jax.lax.cond(y[0] > number, lambda: y / number + array, lambda: y * number)
        y = jax.lax.fori_loop(0, (x[0] * 4).astype(int), lambda _, y: y - number * array, y)
        y = jax.checkpoint(lambda y: jnp.sqrt(abs(y) + number))(y)
        noise = jax.random.uniform(key, (4,))
        return {"y": y + noise, "rows": rows, "number": number, "taken": jnp.take(x, 9)}

    key = jax.random.key(int(number * 10))
    return function


def test_a_sweep_has_one_form_and_gives_what_jax_gives(x64):
    programs = []
    for number in (0.3, 1.7):
        function = nested(number, X * number)
        programs.append(trace(function, X))
        found, expected = call_compiled(function, X), jax.jit(function)(X)
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-5)
    assert programs[0].form is programs[1].form
    assert programs[0].digest() != programs[1].digest()
    assert programs[0].digest() == trace(nested(0.3, X * 0.3), X).digest()
    assert programs[0].shapes["rows"].shape == (4,)
    assert programs[0].work > programs[0].size > 20
    assert len(programs[0].jaxpr.out_avals) == 4


def test_a_function_is_traced_anew_and_its_arrays_are_not_kept():
    config = types.SimpleNamespace(weights=X.copy())

    def function(x):
        return jax.jit(lambda x: x @ config.weights)(x)

    assert call_compiled(function, X) == pytest.approx(X @ X)
    first, config.weights = weakref.ref(config.weights), 2 * X
    assert call_compiled(function, X) == pytest.approx(2 * X @ X)
    gc.collect()
    assert first() is None


def with_slope(slope, reverse):
    function = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x: x)
    if reverse:
        function.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    else:
        function.defjvp(lambda x, change: (function(*x), slope * change[0]))
    return function


@pytest.mark.parametrize("reverse", [False, True])
def test_a_custom_derivative_is_part_of_the_form(reverse):
    for slope in (2.0, 3.0):
        assert jax.grad(lambda x, s=slope: call_compiled(with_slope(s, reverse), x))(1.0) == slope
    assert trace(with_slope(2.0, reverse), X).form is trace(with_slope(2.0, reverse), X).form


def test_what_stays_in_place_is_part_of_the_form():
    def precise(x):
        with jax.default_matmul_precision("highest"):
            return x @ x

    def branch(number):
        return lambda x: jax.lax.platform_dependent(cpu=lambda: x * number, default=lambda: x)

    def callback(number):
        return lambda x: jax.pure_callback(lambda x: x * number, x, x)

    def filled(number):
        return lambda x: jnp.take(x, 9, fill_value=number)

    functions = [precise, lambda x: x @ x, lambda x: x**2.0, lambda x: x**3.0]
    functions += [make(number) for make in (branch, callback, filled) for number in (1.0, 2.0)]
    assert len({trace(function, X).form for function in functions}) == len(functions)
    assert trace(branch(1.0), X).digest() != trace(branch(2.0), X).digest()


def test_a_tracer_is_a_constant_like_any_other():
    def total(scale):
        return call_compiled(lambda x: (x * scale).sum(), X)

    with jax.checking_leaks():
        assert jax.grad(total)(2.0) == pytest.approx(X.sum())
        np.testing.assert_allclose(jax.vmap(total)(X), X * X.sum(), rtol=1e-6)


def test_failures_name_the_function_and_keep_their_cause():
    with pytest.raises(Untraceable, match="cannot trace the model") as caught:
        trace(float, 1.0, what="the model")
    assert isinstance(caught.value.__cause__, jax.errors.ConcretizationTypeError)
    with pytest.raises(TypeError, match="traced for"):
        trace(jnp.sum, X)(X[:2])


COINS = {
    "generator": lambda: np.random.default_rng(0).random,
    "legacy": lambda: np.random.RandomState(0).rand,
    "global": lambda: np.random.rand,
    "python": lambda: random.Random(0).random,
    "python's global": lambda: random.random,
    "unseeded": lambda: lambda: np.random.default_rng().random(),
    "python's unseeded": lambda: lambda: random.Random().random(),
}


@pytest.mark.parametrize("kind", COINS)
def test_a_rare_coin_is_seen_though_a_harmless_function_has_the_same_form(kind):
    coin = COINS[kind]()
    trace_repeatable(lambda x: x + 0.0, X)
    with pytest.raises(OutsideRandomness, match="call to call"):
        trace_repeatable(lambda x: x + (50.0 if coin() < 1e-9 else 0.0), X)


def test_a_counter_is_refused_and_a_generator_seeded_inside_is_not():
    counter = iter(range(99))
    with pytest.raises(OutsideRandomness):
        trace_repeatable(lambda x: x + next(counter), X)
    program = trace_repeatable(lambda x: x + np.random.default_rng(0).random(), X)
    assert program.leaves[0] == pytest.approx(np.random.default_rng(0).random())


class Settings:
    shared = np.random.default_rng(1)

    def __init__(self):
        self.parts = {"own": [random.Random(2)]}

    def rare(self):
        return self.parts["own"][0].random() < 1e-9


GLOBAL, SETTINGS = np.random.RandomState(3), Settings()
RARE_COINS = {
    "global name": lambda x: x + (GLOBAL.rand() < 1e-9),
    "class": lambda x: x + (Settings.shared.random() < 1e-9),
    "method": lambda x: x + SETTINGS.rare(),
    "default": lambda x, draw=np.random.default_rng(4).random: x + (draw() < 1e-9),  # noqa: B008
    "library": lambda x: x + (np.random.rand() < 1e-9),
    "no seed": lambda x: x + (np.random.default_rng().random() < 1e-9),
}


@pytest.mark.parametrize("name", RARE_COINS)
def test_a_rare_coin_is_found_through_what_the_function_refers_to(name):
    gc.freeze()  # A search of the heap would now find nothing.
    with pytest.raises(OutsideRandomness):
        trace_repeatable(functools.partial(RARE_COINS[name]), X)


@pytest.mark.slow
def test_a_digest_is_the_same_in_another_process():
    script = f"import runpy; t = runpy.run_path({__file__!r}); X = t['X']\n"
    script += "print(t['trace'](t['nested'](0.3, X), X).digest())"
    found = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert found.strip() == trace(nested(0.3, X), X).digest()
