"""`quasi_model` and `brownian_path`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from simulation.models import KEY, assert_alike

import halfwidth as hw
from halfwidth._random import nets
from halfwidth._random.draw_keys import stream_of
from halfwidth._random.generator import Stream

DATES = np.arange(1, 53) / 52
PRODUCT = hw.quasi_model(lambda u: u[0] * u[1], 2)
points = jax.jit(nets.points, static_argnums=2)


def step_at(edge):
    return hw.quasi_model(lambda u: u[0] < edge, 1)


def test_the_direction_numbers_are_scipys():
    ours = nets.direction_numbers(nets.MOST_DIMENSIONS)
    sobol = stats.qmc.Sobol(nets.MOST_DIMENSIONS, scramble=False, bits=32)
    assert_array_equal(ours.T, sobol._sv[:, : nets.INDEX_BITS])
    plain = nets.Nets(ours[:, :40], np.zeros(40, np.uint32))
    number = np.arange(64)
    found = np.asarray(points(plain, np.uint32(0), 64))[number ^ (number >> 1)] / 2**32
    assert_array_equal(found, stats.qmc.Sobol(40, scramble=False).random(64))


def test_a_point_depends_on_its_index_alone_and_a_scramble_is_a_net():
    narrow, wide = (nets.scrambled(Stream.of(KEY), 2, np.dtype(kind)) for kind in ("f4", "f8"))
    assert_array_equal(wide.directions >> np.uint64(32), narrow.directions)
    for start in (0, 37, 2**27 - 30):
        index = start + np.arange(64)
        bits = (index[:, None] >> np.arange(nets.INDEX_BITS) & 1).astype(np.uint32)
        expected = np.bitwise_xor.reduce(bits[..., None] * narrow.directions, axis=1) ^ narrow.shift
        assert_array_equal(points(narrow, np.uint32(start), 64), expected)
    digits = np.asarray(points(narrow, np.uint32(64), 64), np.uint64).reshape(64, 16, 2)
    for across in range(7):
        cells = (digits[..., 0] >> 32 - across << 6 - across) + (digits[..., 1] >> 26 + across)
        assert (np.sort(cells, axis=0) == np.arange(64)[:, None]).all()


def test_a_scrambled_point_is_uniform():
    scrambles = nets.scrambled(Stream.of(KEY), 500, np.dtype("f4"))
    for digits in (scrambles.shift, scrambles.shift ^ scrambles.directions[3]):
        assert stats.kstest(digits / 2**32, "uniform").pvalue > 1e-3


def test_no_point_is_on_the_boundary(x64):
    word = np.dtype("u8" if x64 else "u4")
    ends = np.array([0, np.iinfo(word).max], word)
    low, high = jax.jit(nets.on_unit_interval)(ends).tolist()
    assert low > 0 and low == 1 - high
    low, high = jax.jit(nets.about_zero)(ends).tolist()
    assert low > -1 and low == -high


def test_a_smooth_integral_needs_few_points(x64):
    found = hw.sequential(KEY, PRODUCT, atol=1e-4)
    assert (found.n, found.status, found.method) == (32_768, hw.Status.OK, "quasi-guarded")
    assert abs(found.value - 0.25) < 5 * found.standard_error < 1e-5
    unguarded = hw.sequential(KEY, PRODUCT, atol=1e-4, method="t")
    assert unguarded.n < found.n
    assert unguarded.half_width == pytest.approx(
        stats.t.isf(0.025, 15) * unguarded.standard_error, 1e-4
    )


def test_the_result_is_that_of_the_scrambles_means():
    scrambles = nets.scrambled(Stream(*stream_of(KEY, 2)), 2, np.dtype("f4"))
    u = np.asarray(points(scrambles, np.uint32(0), 64)).reshape(64, 16, 2) / 2**32
    means = u.prod(axis=-1)[:62].mean(axis=0)
    with jax.enable_x64(False):
        found = hw.simulate(KEY, PRODUCT, 1_000)
    assert found.n == 992
    assert_allclose([found.value, found.standard_error], [means.mean(), stats.sem(means)], 1e-4)


def test_scrambles_that_agree_on_a_step_are_not_believed():
    edge = 0.5 + 2**-16
    fixed = hw.simulate(KEY, step_at(edge), 4_096)
    assert fixed.value == 0.5 and fixed.low < edge < fixed.high
    found = hw.sequential(KEY, step_at(edge), atol=0.9 * 2**-16)
    assert found.low < edge < found.high and found.value != 0.5


def test_a_rare_event_is_waited_for_and_a_constant_is_reported():
    found = hw.sequential(KEY, step_at(1e-4), atol=0.01)
    assert found.n * found.value >= 12 and found.low < 1e-4 < found.high
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert hw.sequential(KEY, step_at(2.0), atol=0.01, min_samples=32).value == 1


def test_a_tolerance_below_rounding_is_not_met():
    model = hw.quasi_model(lambda u: 1e4 + u[0], 1)
    with jax.enable_x64(False), pytest.warns(hw.StatusWarning, match="BUDGET_SPENT"):
        found = hw.sequential(KEY, model, atol=1e-4, max_samples=100_000)
    assert found.n == 65_536 and found.half_width > 1e4 * np.finfo(np.float32).eps


def test_a_run_goes_on_from_a_result_or_a_checkpoint(tmp_path):
    expected = hw.sequential(KEY, PRODUCT, atol=2e-5)
    rough = hw.sequential(KEY, PRODUCT, atol=1e-3, checkpoint=tmp_path / "run")
    for state in ({"resume": rough}, {"checkpoint": tmp_path / "run"}):
        assert hw.sequential(KEY, PRODUCT, atol=2e-5, **state).to_dict() == expected.to_dict()
    odd = hw.sequential(KEY, PRODUCT, atol=2e-5, resume=hw.simulate(KEY, PRODUCT, 5_000))
    assert (odd.n, odd.value) == (expected.n, pytest.approx(expected.value, rel=1e-9))
    for other in (hw.quasi_model(PRODUCT.function, 2, normal=True), lambda key: PRODUCT(key)):
        with pytest.raises(ValueError, match="another model"):
            hw.sequential(KEY, other, atol=1e-3, resume=rough)


def asian(z):
    logs = 0.03 * DATES + 0.2 * hw.brownian_path(z, DATES)
    averages = {"arithmetic": jnp.exp(logs).mean(), "geometric": jnp.exp(logs.mean())}
    return {name: math.exp(-0.05) * 100 * jnp.maximum(a - 1, 0) for name, a in averages.items()}


def test_two_asian_calls_at_once():
    model = hw.quasi_model(asian, 52, normal=True)
    found = hw.sequential(KEY, model, rtol=0.001, simultaneous="sup-t")
    assert found.n <= 65_536
    for name, price in {"arithmetic": 5.85387, "geometric": 5.6374316204}.items():
        assert abs(found.value[name] - price) < 5 * found.standard_error[name] + 1e-4


@pytest.mark.slow
def test_jit_vmap_and_grad():
    model = hw.quasi_model(lambda z: {"a": jnp.exp(z[0, 0]), "b": z[1] > 0.3}, (2, 2), normal=True)

    def run(key):
        return hw.sequential(key, model, atol=0.005, simultaneous="sup-t")

    keys = jax.random.split(KEY, 2)
    found = jax.tree.map(lambda leaf: np.asarray(leaf)[1], jax.jit(jax.vmap(run))(keys))
    assert_alike(found, run(keys[1]), 2e-3)

    def moment(end):
        def square(z):
            return hw.brownian_path(z, end * jnp.array([0.5, 1.0]))[-1] ** 2

        return hw.simulate(KEY, hw.quasi_model(square, 2, normal=True), 2**14).value

    assert jax.grad(moment)(3.0) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hw.two_stage(KEY, PRODUCT, atol=1), "two_stage.*quasi_model"),
        (lambda: hw.sequential(KEY, PRODUCT, atol=1, statistic=np.median), "statistic.*quasi"),
        (lambda: hw.sequential(KEY, PRODUCT, atol=1, bounds=(0, 1)), "bounds.*quasi_model"),
        (lambda: hw.simulate(KEY, PRODUCT, 64, method="wilson"), "method.*quasi_model"),
        (lambda: hw.simulate(KEY, PRODUCT, 31), "n_samples must be .* 32"),
        (lambda: hw.quasi_model(jnp.sum, 0), "dimension must be"),
        (lambda: hw.quasi_model(jnp.sum, (200, 200)), "dimension must be at most 21,201"),
        (lambda: hw.quasi_model(2, jnp.sum), "function must"),
        (lambda: hw.quasi_model(hw.host_model(float), 2), "host_model"),
        (lambda: hw.simulate(KEY, hw.quasi_model(np.exp, 2), 64), "quasi_model.*jax.numpy"),
        (lambda: hw.brownian_path(np.ones(2), [2, 1]), "times must be finite and increasing"),
        (lambda: hw.brownian_path(np.ones(2), [[1, 2]]), "times must be a sequence"),
        (lambda: hw.brownian_path(np.ones(3), [1, 2]), "z must have a normal for each"),
        (lambda: hw.brownian_path(np.ones(1), [1], construction="walk"), "construction must"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=f"(?s){message}"):
        call()


@pytest.mark.parametrize("construction", ["pca", "bridge"])
def test_a_path_has_the_covariances_of_brownian_motion(construction):
    rng = np.random.default_rng(0)
    for count in (1, 2, 7, 52):
        for times in (gaps := rng.exponential(size=count).cumsum(), gaps - gaps[0]):
            loadings = hw.brownian_path(np.eye(count), times, construction=construction)
            assert_allclose(loadings.T @ loadings, np.minimum.outer(times, times), atol=1e-10)
    shares = (loadings**2).sum(axis=1) / times.sum()
    assert shares[0] == shares.max() > 0.6
    traced = jax.jit(hw.brownian_path, static_argnames="construction")
    found = traced(np.eye(3), DATES[:3], construction=construction)
    assert_allclose(
        found, hw.brownian_path(np.eye(3), DATES[:3], construction=construction), atol=1e-6
    )


@pytest.mark.slow
def test_the_rule_keeps_its_promise_at_a_step_anywhere():
    def procedure(key):
        key, own = jax.random.split(key)
        edge = 0.5 + 2**-11 * jax.random.uniform(own)
        return hw.sequential(key, hw.quasi_model(lambda u: (u[0] < edge) - edge, 1), atol=4e-4)

    assert hw.coverage(KEY, procedure, 0.0, 1_000).value > 0.95 - 3 * (0.95 * 0.05 / 1_000) ** 0.5
