"""One table of bootstraps, held to the same promises. A new kernel or scheme adds a row."""

import functools
import gc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_gpu_ready

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._running.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEYS = jax.random.split(jax.random.key(0), 2)
FIRST, SECOND = KEYS
RESAMPLES = 40


class Case(NamedTuple):
    statistic: object
    shape: tuple = (60,)
    options: dict = {}  # noqa: RUF012
    decimals: int = 4

    def data(self, seed=0):
        values = np.random.default_rng(seed).lognormal(size=self.shape).round(self.decimals)
        return values.astype(np.float32).astype(np.float64)

    def run(self, key, data, **more):
        data = (data[:25], data[25:]) if "paired" in self.options else data
        boot = hw.bootstrap(
            key, data, self.statistic, n_resamples=RESAMPLES, **self.options, **more
        )
        method = "studentized" if "studentize" in self.options else None
        return boot.replicates, boot.mse, boot.acceleration, boot.interval(0.5, method=method).high


def summary(y):
    return {"spread": y.std(), "ends": jnp.sort(y)[jnp.array([3, -4])]}


def normal_like(key, y):
    return y.mean() + y.std() * jax.random.normal(key, y.shape)


weighted_mean = stats.weighted(lambda y, w: (w * y).sum() / w.sum())
LABELS = np.arange(60) % 11
QUICK_UNDER_JIT = {False: ["moving", "cluster"], True: ["quantiles"]}
CASES = {
    "tiles": Case(stats.correlation(), (9000, 2)),
    "few values": Case(stats.mean(), (40_000,), decimals=0),
    "wide table": Case(stats.mean(), (60, 50)),
    "ols": Case(stats.ols(), (60, 3)),
    "of_means": Case(stats.of_means(jnp.log, jnp.exp)),
    "quantiles": Case(stats.quantile([0.2, 0.5])),
    "shortfall": Case(stats.expected_shortfall(0.8)),
    "function": Case(summary, (70,)),
    "two samples": Case(stats.difference(np.mean), options={"paired": False}),
    "stratified": Case(stats.std(), options={"scheme": schemes.stratified(LABELS)}),
    "cluster": Case(stats.mean(), options={"scheme": schemes.cluster(LABELS)}),
    "cluster median": Case(stats.median(), options={"scheme": schemes.cluster(LABELS)}),
    "moving": Case(summary, options={"scheme": schemes.moving_block(4)}),
    "stationary": Case(stats.mean(), options={"scheme": schemes.stationary()}),
    "poisson": Case(stats.variance(), options={"scheme": schemes.poisson()}),
    "bayesian": Case(weighted_mean, options={"scheme": schemes.bayesian()}),
    "m of n": Case(stats.mean(), options={"scheme": schemes.m_out_of_n(20)}),
    "parametric": Case(stats.mean(), options={"scheme": schemes.parametric(normal_like)}),
    "little": Case(weighted_mean, options={"scheme": schemes.little_bootstraps(20, 2)}),
    "studentized": Case(stats.mean(), options={"studentize": True}),
}


def cases_quick_for(*names):
    """Each case compiles for seconds, so most are left to the slow set."""
    marks = {name: [] if name in names else pytest.mark.slow for name in CASES}
    cases = [pytest.param(case, id=name, marks=marks[name]) for name, case in CASES.items()]
    return pytest.mark.parametrize("case", cases)


def assert_alike(actual, expected, tolerance):
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance),
        actual,
        expected,
    )


@pytest.mark.parametrize(
    ("x64", "name"),
    [
        pytest.param(x64, name, marks=[] if name in QUICK_UNDER_JIT[x64] else pytest.mark.slow)
        for name in CASES
        for x64 in (False, True)
    ],
    indirect=["x64"],
)
@pytest.mark.slow_but_every(9)
def test_jit_and_vmap_give_the_concrete_result(x64, name, compilations):
    case = CASES[name]
    transformed = jax.jit(jax.vmap(case.run))
    results = transformed(KEYS, np.stack([case.data(0), case.data(1)]))
    assert jax.tree.leaves(results)[0].dtype == (np.float64 if x64 else np.float32)
    for i, key in enumerate([FIRST, SECOND]):
        compilations.clear()
        concrete = case.run(key, case.data(i))
        assert_alike(
            jax.tree.map(lambda x, i=i: np.asarray(x)[i], results), concrete, 1e-9 if x64 else 1e-4
        )
        assert jax.tree.leaves(concrete)[0].dtype == np.float64
    transformed(KEYS, np.stack([case.data(2), case.data(3)]))
    assert compilations == []


@cases_quick_for("ols", "shortfall", "moving", "stratified", "poisson", "stationary")
@pytest.mark.slow_but_every(3)
def test_small_compiled_and_wide_jobs_give_the_same_replicates(case, monkeypatch, request):
    expected = case.run(FIRST, case.data())
    request.getfixturevalue("compiling")
    assert_alike(case.run(FIRST, case.data()), expected, 1e-9)
    monkeypatch.setattr(Workers, "wide", True)
    assert_alike(case.run(FIRST, case.data(), batch_size=7), expected, 1e-9)


@pytest.mark.parametrize(
    "name", sorted(CASES.keys() - {"function", "moving", "of_means", "parametric", "studentized"})
)
def test_a_small_job_compiles_nothing_and_repeats_its_bits(name, compilations):
    case = CASES[name]
    first = case.run(FIRST, case.data())
    case.run(SECOND, case.data(1))
    jax.tree.map(np.testing.assert_array_equal, case.run(FIRST, case.data()), first)
    assert compilations == []


@pytest.mark.parametrize("name", ["tiles", "shortfall", "function", "stationary"])
@pytest.mark.slow_but_every(2)
def test_any_batch_size_gives_the_same_replicates(name):
    case = CASES[name]
    assert_alike(case.run(FIRST, case.data(), batch_size=3), case.run(FIRST, case.data()), 1e-12)


@pytest.mark.parametrize("n", [100, 9000])
def test_a_new_number_of_resamples_compiles_nothing(n, compiling, compilations):
    run = functools.partial(hw.bootstrap, FIRST, np.arange(n) ** 0.5, stats.mean())
    longest = run(n_resamples=20_000).replicates
    compilations.clear()
    for count in (2, 257, 3000):
        np.testing.assert_allclose(run(n_resamples=count).replicates, longest[:count], rtol=1e-14)
    assert compilations == []


@cases_quick_for("tiles", "quantiles", "function", "cluster")
def test_lowers_for_cuda(case):
    assert_gpu_ready(case.run, FIRST, case.data())


@pytest.mark.slow
def test_the_jackknife_keeps_the_contract(x64):
    for name in ("ols", "quantiles", "function"):
        jackknife = functools.partial(hw.jackknife, statistic=CASES[name].statistic)
        data = CASES[name].data()
        traced = jax.jit(jax.vmap(jackknife))(data[None])
        assert_alike(
            jax.tree.map(lambda x: x[0], traced.influence),
            jackknife(data).influence,
            1e-9 if x64 else 1e-3,
        )
        assert_gpu_ready(jackknife, data)


@pytest.mark.parametrize(
    "name",
    ["bayesian"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("shortfall", "stationary", "tiles", "few values")
    ],
)
def test_gradients_match_finite_differences(name):
    case = CASES[name]
    data = case.data()
    direction = np.sin(data)  # Tied values move together, and so stay tied.
    options = {"scheme": schemes.stationary(3)} if name == "stationary" else case.options

    def error(data):
        return hw.bootstrap(
            FIRST, data, case.statistic, n_resamples=RESAMPLES, **options
        ).standard_error

    with jax.enable_x64(True):
        slope = np.vdot(jax.jit(jax.grad(error))(data), direction)
    assert slope == pytest.approx(
        (error(data + 1e-6 * direction) - error(data - 1e-6 * direction)) / 2e-6, rel=1e-5
    )


@pytest.mark.parametrize(
    "scheme", [schemes.cluster, pytest.param(schemes.stratified, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_labels_may_be_traced(scheme):
    def run(labels):
        return Case(stats.mean(), options={"scheme": scheme(labels)}).run(
            FIRST, CASES["cluster"].data()
        )

    assert_alike(jax.jit(run)(LABELS), run(LABELS), 1e-4)


def test_a_vmapped_result_gives_each_of_its_intervals():
    data = CASES["cluster"].data()
    run = functools.partial(hw.bootstrap, data=data, statistic=np.median, n_resamples=200)
    batched = jax.vmap(run)(KEYS).interval(0.8, method="basic")
    assert_alike(
        batched.low, np.array([run(key).interval(0.8, method="basic").low for key in KEYS]), 1e-5
    )


@pytest.mark.parametrize(
    ("statistic", "columns"),
    [
        (np.mean, ()),
        (np.median, ()),
        (stats.correlation(), (2,)),
        (stats.median(), (2,)),
        (stats.expected_shortfall(0.9), ()),
    ],
)
@pytest.mark.slow_but_every(3)
def test_fifty_lengths_share_a_few_compilations(statistic, columns, compiling, compilations):
    for n in range(300, 1300, 20):
        hw.bootstrap(
            FIRST, np.random.default_rng(n).normal(size=(n, *columns)), statistic, n_resamples=20
        )
    assert len(compilations) <= 5


def test_designs_of_one_shape_are_different_keys_to_jit():
    moving, circular = (
        jax.tree.structure(scheme.design.of(scheme, (np.arange(60.0),), 60))
        for scheme in (schemes.moving_block(4), schemes.circular_block(4))
    )
    assert moving != circular


def test_repeated_calls_keep_no_arrays():
    def live_after(seeds):
        for seed in seeds:
            CASES["function"].run(FIRST, CASES["function"].data(seed))
        gc.collect()
        return len(jax.live_arrays())

    assert live_after(range(2)) >= live_after(range(2, 10))
