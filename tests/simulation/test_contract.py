"""What every estimator promises about `jit`, `vmap`, x64, batching, compiling and GPUs."""

import functools
import gc
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_gpu_ready
from simulation.models import KEY, assert_alike, call, normal, pair, tree, uniform

import halfwidth as hw
from halfwidth._running.workers import Workers
from halfwidth._simulation.loop import traced

pytestmark = pytest.mark.filterwarnings("ignore:TOLERANCE_MISSED")


def of_data(**options):
    def run(key, _):
        data = jax.random.normal(key, (400, 2)) + jax.random.normal(key, (400, 1))
        return hw.mean_interval(
            data > 0 if options.get("method") == "clopper-pearson" else data, **options
        )

    return run


def asian(z):
    return jnp.maximum(100 * jnp.exp(hw.brownian_path(z, [1, 2, 3, 4])).mean() - 100, 0) / 100


def to_tolerance(estimator, model, **fixed):
    return lambda key, atol, **options: estimator(key, model, atol=atol, **fixed, **options)


SIMULATIONS = {
    "simulate": lambda key, _, **options: hw.simulate(key, tree, 20_011, **options),
    "sequential": to_tolerance(hw.sequential, call),
    "two_stage": to_tolerance(hw.two_stage, call),
    "sequential, normal": to_tolerance(hw.sequential, call, method="normal"),
    "sequential, bernstein": to_tolerance(hw.sequential, uniform, bounds=(-1, 9)),
    "sequential, sup-t": to_tolerance(hw.sequential, tree, simultaneous="sup-t"),
    "sequential, ratio": to_tolerance(hw.sequential, pair, statistic=hw.stats.ratio()),
    "sequential, quantile": to_tolerance(
        hw.sequential, normal, statistic=hw.stats.quantile(0.9), max_samples=20_000
    ),
    "sequential, shortfall": to_tolerance(
        hw.sequential, normal, statistic=hw.stats.expected_shortfall(0.9), max_samples=20_000
    ),
    "sequential, nets": to_tolerance(hw.sequential, hw.quasi_model(asian, 4, normal=True)),
    "two_stage, normal": to_tolerance(hw.two_stage, call, method="normal"),
    "two_stage, kurtosis": to_tolerance(hw.two_stage, call, kurtosis_max=20),
}
ESTIMATORS = SIMULATIONS | {
    "mean_interval": of_data(),
    "mean_interval, exact": of_data(method="clopper-pearson"),
    "mean_interval, series": of_data(method="batch-means", simultaneous="sup-t"),
}
# Each case compiles for seconds, so the other combinations are left to the slow run.
QUICK = {
    False: ["sequential", "mean_interval"],
    True: ["simulate"],
}
KEYS, TOLERANCES = jax.random.split(KEY, 3), np.array([0.1, 0.25, 0.125])


def combinations(names):
    return [
        pytest.param(name, x64, marks=[] if name in QUICK[x64] else pytest.mark.slow)
        for name in names
        for x64 in (False, True)
    ]


@pytest.mark.parametrize(("name", "x64"), combinations(ESTIMATORS))
@pytest.mark.slow_but_every(9)
def test_jit_of_vmap_gives_each_concrete_result_and_compiles_once(name, x64, compilations):
    run = ESTIMATORS[name]
    with jax.enable_x64(x64):
        batched = jax.jit(jax.vmap(run))
        batch = batched(KEYS, TOLERANCES)
        assert {leaf.dtype for leaf in jax.tree.leaves(batch.value)} == {jnp.result_type(float)}
        keys = list(KEYS)
        run(keys[0], 0.5)
        compilations.clear()
        for lane, (key, atol) in enumerate(zip(keys, TOLERANCES, strict=True)):
            expected = run(key, atol)
            assert {leaf.dtype for leaf in jax.tree.leaves(expected.value)} == {np.dtype(float)}
            found = jax.tree.map(lambda leaf, lane=lane: np.asarray(leaf)[lane], batch)
            assert_alike(found, expected, rtol=1e-9 if x64 else 5e-5)
        batched(KEYS, 2 * TOLERANCES)
        assert compilations == []


@pytest.mark.parametrize("name", [pytest.param("simulate", marks=pytest.mark.slow), "two_stage"])
@pytest.mark.slow
def test_jit_alone(name):
    assert_alike(jax.jit(ESTIMATORS[name])(KEY, 0.1), ESTIMATORS[name](KEY, 0.1))


def test_vmap_alone_compiles_once(compilations):
    run = jax.vmap(SIMULATIONS["sequential"])
    run(KEYS, TOLERANCES)
    compilations.clear()
    assert run(KEYS, 2 * TOLERANCES).n[1] == SIMULATIONS["sequential"](KEYS[1], 0.5).n
    assert not any("platform" in name for name in compilations)


@pytest.mark.slow
def test_vmap_over_a_parameter_that_the_model_closes_over():
    def run(scale):
        return hw.sequential(KEY, lambda key: scale * call(key), atol=0.2)

    batch = jax.vmap(run)(jnp.array([1.0, 2.0]))
    assert batch.n.tolist() == [hw.sequential(KEY, call, atol=atol).n for atol in (0.2, 0.1)]


@pytest.mark.parametrize("block_size", [1, pytest.param(1_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["simulate", "sequential", "two_stage", "sequential, quantile"])
def test_the_block_size_changes_rounding_only(name, block_size):
    run = SIMULATIONS[name]
    assert_alike(run(KEY, 0.2, block_size=block_size), run(KEY, 0.2))


@pytest.mark.parametrize("name", ["sequential", "two_stage", "sequential, quantile"])
def test_the_wide_layout_gives_the_same_result(name, monkeypatch):
    expected = SIMULATIONS[name](KEY, 0.2)
    monkeypatch.setattr(Workers, "wide", True)
    assert_alike(SIMULATIONS[name](KEY, 0.2), expected)


@pytest.mark.slow
def test_the_wide_layout_gives_the_same_result_under_jit(monkeypatch):
    layouts, original = [], traced.TracedEngine.__init__

    def always_wide(self, study, mesh, wide, budget):
        layouts.append(wide)
        original(self, study, mesh, True, budget)

    monkeypatch.setattr(traced.TracedEngine, "__init__", always_wide)
    run = functools.partial(SIMULATIONS["sequential"], atol=0.2, max_samples=123_456)
    assert_alike(jax.jit(run)(KEY), run(KEY))
    assert sorted(layouts) == [False, True]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow_but_every(4)
def test_it_lowers_for_a_gpu(name):
    assert "stablehlo" in assert_gpu_ready(ESTIMATORS[name], KEY, 0.1)


def test_repeated_calls_agree_to_the_bit_on_any_number_of_threads(monkeypatch):
    expected = hw.sequential(KEY, call, atol=0.01)
    for threads in (1, 5):
        monkeypatch.setattr("halfwidth._running.workers.usable_cores", lambda n=threads: n)
        found = hw.sequential(KEY, call, atol=0.01)
        assert (found.n, found.low, found.high) == (expected.n, expected.low, expected.high)


@pytest.mark.slow
def test_memory_is_flat_over_calls_and_over_draws():
    def peak_and_kept(atol, calls):
        gc.collect()
        tracemalloc.start()
        for _ in range(calls):
            hw.sequential(KEY, call, atol=atol)
        gc.collect()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak, kept

    hw.sequential(KEY, call, atol=0.02)  # Long enough to compile every kernel.
    arrays = len(jax.live_arrays())
    assert peak_and_kept(0.2, calls=10)[1] < 50_000
    # Both runs tally their first draws in NumPy. The longer one's 7 million would take 28 MB.
    assert peak_and_kept(0.005, calls=1)[0] < peak_and_kept(0.02, calls=1)[0] + 1_000_000 < 4e6
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.slow
def test_a_traced_run_needs_no_memory_for_its_draws():
    def price(spot):
        return hw.simulate(KEY, lambda key: jnp.tanh(spot * call(key)), 10**9).value

    assert (
        jax.jit(jax.grad(price)).lower(1.0).compile().memory_analysis().temp_size_in_bytes < 2**20
    )


def test_the_default_dtype_is_left_alone(x64):
    before = jnp.zeros(()).dtype
    hw.sequential(KEY, pair, atol=0.1, statistic=hw.stats.ratio())
    hw.mean_interval(np.arange(5.0))
    with pytest.raises(ValueError, match="NaN"):
        hw.simulate(KEY, hw.host_model(lambda _: np.nan), 10)
    assert jnp.zeros(()).dtype == before == (np.float64 if x64 else np.float32)
