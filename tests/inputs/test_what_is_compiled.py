"""A function that returns JAX arrays is compiled. Any other is called, at any size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import halfwidth as hw

pytestmark = pytest.mark.usefixtures("compiling")

Y = 1e6 + np.random.default_rng(0).normal(size=60)
FRAME = pd.DataFrame({"y": Y, "note": ["a", "b"] * 30})
run = functools.partial(hw.bootstrap, jax.random.key(0), n_resamples=200)
ROWS = run(np.arange(60), lambda rows: np.resize(rows, 60)).replicates.astype(int)


def counted(function):
    def counting(data):
        counting.given.append(data)
        return function(data)

    counting.given = []
    return counting


def test_a_numpy_function_is_never_traced(tmp_path):
    spread = counted(lambda y: y.std())
    boot = run(Y, spread, checkpoint=tmp_path / "job")
    assert len(spread.given) > 200 and all(type(y) is np.ndarray for y in spread.given)
    assert_allclose(boot.replicates, Y[ROWS].std(axis=1), rtol=1e-9)


def test_small_integers_are_widened_as_numpy_widens_them():
    counts = np.full(60, 100, np.int8) - (np.arange(60) % 3).astype(np.int8)
    boot = run(counts, lambda c: c.cumsum().max())
    assert boot.replicates.tolist() == counts[ROWS].sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("data", "function"),
    [
        (Y, jax.jit(lambda y: y.std())),
        (Y, lambda y: jnp.std(y)),
        (FRAME, jax.jit(lambda d: d["y"].std())),
        (FRAME, lambda d: jnp.asarray(d["y"]).std()),
        (FRAME, lambda d: jnp.std(d[["y"]].to_numpy())),
    ],
    ids=["jit", "jax.numpy", "jit of a frame", "a frame's column", "a frame's matrix"],
)
def test_a_jax_function_is_compiled_in_float64(data, function, x64):
    function = counted(function)
    assert_allclose(run(data, function).replicates, Y[ROWS].std(axis=1), rtol=1e-8)
    assert len(function.given) < 40
    assert jax.config.jax_enable_x64 == x64


def test_data_that_are_jax_arrays_ask_for_compiling():
    small, spread = (Y - 1e6).astype(np.float32), counted(lambda y: y.std())
    assert_allclose(run(jnp.asarray(small), spread).replicates, small[ROWS].std(axis=1), rtol=1e-5)
    assert len(spread.given) < 40


def in_order_only(y):
    shape = jax.ShapeDtypeStruct((), y.dtype)
    return jax.experimental.io_callback(lambda v: np.std(v), shape, y, ordered=True)


@pytest.mark.parametrize(
    ("data", "function", "ddof"),
    [
        (FRAME, lambda d: jnp.maximum(d["y"].std(), 0), 1),
        (Y, lambda y: jnp.std(y) if y[0] > 0 else jnp.nan, 0),
        (Y, in_order_only, 0),
    ],
    ids=["a pandas method", "a branch", "no vmap"],
)
def test_what_jax_cannot_compile_is_called(data, function, ddof):
    boot = run(data, function, n_resamples=9)
    assert_allclose(boot.replicates, Y[ROWS[:9]].std(axis=1, ddof=ddof), rtol=1e-8)


def test_a_function_needs_no_module():
    assert run(Y, eval("lambda y: y.std()", {})).value == Y.std()
