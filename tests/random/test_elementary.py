"""The vectorised logarithms and inverse error function, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from halfwidth._random import elementary

EPS = np.finfo(np.float64).eps
GENERATOR = np.random.default_rng(0)
TINY = 10 ** GENERATOR.uniform(-15, 0, 20_000)
ANY_SIZE = 10 ** GENERATOR.uniform(-307, 308, 20_000)
INSIDE = GENERATOR.uniform(-1, 1, 20_000)

# The function, its reference, where they are compared, and by how many roundings they may differ.
CASES = {
    "log": (elementary.log, np.log, [ANY_SIZE, 1 + INSIDE, 1 + TINY, 1 - TINY], 2),
    "log1p": (elementary.log1p, np.log1p, [ANY_SIZE[ANY_SIZE > 1e-300], INSIDE, TINY - 1], 2),
    "erf_inv": (elementary.erf_inv, special.erfinv, [INSIDE, TINY, 1 - TINY, TINY - 1], 8),
}


@pytest.fixture(autouse=True)
def vectorised_on_any_jax(monkeypatch):
    monkeypatch.setattr(elementary, "has_slow_logarithm", lambda dtype: dtype == np.float64)
    functions = [case[0] for case in CASES.values()]
    for function in functions:
        function.clear_cache()
    with jax.enable_x64(True):
        yield
    for function in functions:
        function.clear_cache()


@pytest.mark.parametrize("name", CASES)
def test_values_are_right_to_a_few_roundings(name):
    function, reference, ranges, roundings = CASES[name]
    x = np.concatenate(ranges)
    assert_allclose(function(x), reference(x), rtol=roundings * EPS)


@pytest.mark.parametrize("name", CASES)
def test_the_ends_of_the_domain_and_beyond(name):
    function, reference, _, roundings = CASES[name]
    x = np.array([0, -0.0, 1, -1, 2, -2, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        assert_allclose(function(x), reference(x), rtol=roundings * EPS)


@pytest.mark.parametrize(
    ("function", "own"),
    [
        (elementary.log, jnp.log),
        (elementary.log1p, jnp.log1p),
        (elementary.erf_inv, jax.lax.erf_inv),
    ],
    ids=list(CASES),
)
def test_derivatives_and_narrow_types_are_jaxs_own(function, own):
    x = np.linspace(0.01, 0.99, 50)
    for derivative in (jax.grad, lambda f: jax.grad(jax.grad(f))):
        assert_allclose(jax.vmap(derivative(function))(x), jax.vmap(derivative(own))(x), rtol=1e-12)
    assert_array_equal(function(x.astype(np.float32)), own(x.astype(np.float32)), strict=True)
