"""The faster forms of a model on a CPU, against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulation.models import KEY, key_words

from halfwidth._inputs.programs import equations
from halfwidth._simulation.models import JaxSource
from halfwidth._simulation.models.cpu_rewrites import for_models, rewritten


def walked(key, shape):
    def step(key, _):
        key, own = jax.random.split(key)
        return key, jax.random.uniform(own, shape)

    return jax.lax.scan(step, key, length=2)[1]


def by_mode(key, shape):
    options = {"mode": "highest"} if jax.__version_info__ >= (0, 12) else {}
    return jax.random.normal(key, shape, **options)


PARTS = [
    jax.random.normal,
    by_mode,
    walked,
    lambda key, shape: jax.random.bits(key, shape, np.uint8),
    lambda key, shape: jax.random.bits(key, shape, np.uint16),
    lambda key, shape: jax.random.key_data(jax.random.split(key, (2, *shape))) % 1000,
    lambda key, shape: jax.vmap(jax.random.uniform)(jax.random.split(key, 3)),
    lambda key, shape: jnp.cumsum(jax.random.uniform(key, (*shape, 5)), axis=-1),
    lambda key, shape: jax.lax.cumsum(jax.random.uniform(key, (4, *shape)), 0, reverse=True),
    lambda key, shape: jax.random.poisson(key, 3.0, shape),
    lambda key, shape: jax.lax.cond(
        jax.random.bernoulli(key), jax.random.uniform, jax.random.gumbel, key
    ),
]


def assert_same_draws(parts, seed):
    rng = np.random.default_rng(seed)
    shapes = [tuple(rng.integers(1, 4, rng.integers(3)).tolist()) for _ in parts]

    def model(key):
        keys = (jax.random.fold_in(key, number) for number in range(len(parts)))
        return jnp.hstack(
            [jnp.ravel(f(*given)) * 1.0 for f, *given in zip(parts, keys, shapes, strict=True)]
        )

    words = key_words(jax.random.key(seed), 16)
    found = jax.jit(lambda base: JaxSource.of(model).drawer(wide=False)(base, 16, 16))(words[0])
    expected = jax.jit(jax.vmap(model))(jax.random.wrap_key_data(words))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_a_rewritten_model_gives_jaxs_draws():
    assert_same_draws([PARTS[number] for number in (0, 1, 7)], seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("partitionable", [True, False])
def test_so_do_all_kinds_of_model(partitionable, x64):
    order = np.random.default_rng(x64).permutation(len(PARTS))
    chosen = order[::2] if partitionable else order[1::2]
    with jax.threefry_partitionable(partitionable):
        assert_same_draws([PARTS[number] for number in chosen], seed=1 + x64)


def test_the_rules_apply_and_leave_what_they_do_not_know():
    program = jax.make_jaxpr(lambda key: jnp.cumsum(jax.random.normal(key, (5,))))(KEY)
    names = {step.primitive.name for step in equations(rewritten(program, for_models).jaxpr)}
    assert not names & {"random_bits", "threefry2x32", "cumsum"}
    taken = [step for step in equations(program.jaxpr) if for_models(step)]
    assert len(taken) == 3
    for step in taken:
        assert for_models(step.replace(params={**step.params, "new_option": 2})) is None
    assert rewritten(program, lambda step: for_models(step) and (lambda *_: 0)) is program
