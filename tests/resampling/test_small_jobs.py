"""A small job compiles nothing, and draws what a compiled kernel and the first release do."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.means import tile_draws
from halfwidth._running import backend, workers

KEY = jax.random.key(1)
Y = np.sin(np.arange(40_000.0) ** 2) + 2
FIFTY = Y[:15_000].reshape(300, 50)
CASES = {
    "one tile": (Y[:3000], stats.mean(), None),
    "tiles": (Y[:9001], stats.mean(), None),
    "products": (Y[:9000].reshape(-1, 2), stats.correlation(), None),
    "wide table": (FIFTY, stats.mean(), None),
    "few values": (np.round(3 * Y), stats.mean(), None),
    "m out of n": (Y[:9001], stats.mean(), schemes.m_out_of_n(30)),
    "strata": (Y[:501], stats.variance(), schemes.stratified(np.arange(501) % 7)),
    "clusters": (Y[:501], stats.mean(), schemes.cluster(np.arange(501) % 77)),
    "blocks": (Y[:501], stats.mean(), schemes.moving_block(7)),
    "stationary": (Y[:501], stats.mean(), schemes.stationary(7.5)),
    "poisson": (Y[:4091], stats.mean(), schemes.poisson()),
    "bayesian": (Y[:501], stats.mean(), schemes.bayesian()),
    "quantiles": (Y[:501], stats.quantile([0.01, 0.5]), None),
    "shortfall": (Y[:2001], stats.expected_shortfall(0.9), None),
}
# The sum of the 77 replicates of each case, from version 0.1.0.
RELEASED = {
    "one tile": 154.08111045111,
    "tiles": 153.94376168273,
    "products": -0.32262223305219,
    "wide table": 7698.431300954,
    "few values": 461.85045,
    "m out of n": 153.95199482046,
    "strata": 38.719650362931,
    "clusters": 153.59094367057,
    "blocks": 154.49513053554,
    "stationary": 153.66877538803,
    "poisson": 153.92504134369,
    "bayesian": 154.24471633948,
    "quantiles": 231.72383238463,
    "shortfall": 229.62594469378,
}
QUICK = {"tiles", "strata", "stationary", "poisson", "shortfall"}


def replicates(name, **options):
    data, statistic, scheme = CASES[name]
    options = {"n_resamples": 77} | options
    return hw.bootstrap(KEY, data, statistic, scheme=scheme, **options).replicates


@pytest.mark.parametrize("name", CASES)
def test_a_small_job_compiles_nothing_and_keeps_the_released_draws(name, monkeypatch, compilations):
    monkeypatch.setattr(workers.Workers, "launch", None)  # A kernel may be compiled already.
    drawn = replicates(name)
    assert not compilations
    assert drawn.sum() == pytest.approx(RELEASED[name], rel=1e-11)
    np.testing.assert_allclose(replicates(name, batch_size=30), drawn, rtol=1e-11)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_a_compiled_job_has_the_same_replicates(name, monkeypatch):
    small = replicates(name)
    monkeypatch.setattr(backend, "SMALL_JOB", 3 * 256 * 32 * (name == "tiles"))
    np.testing.assert_allclose(replicates(name), small, rtol=1e-11)


def test_a_job_that_outgrows_numpy_keeps_its_replicates(compilations):
    """These are 1.8e8 draws: one kernel, with the tiles' counts from NumPy."""
    data, statistic, _ = CASES["tiles"]
    first = hw.bootstrap(KEY, data, statistic, n_resamples=500)
    more = hw.bootstrap(KEY, data, statistic, n_resamples=20_000, resume=first).replicates
    plain = replicates("tiles", n_resamples=20_000)
    assert not [name for name in compilations if "cell_counts" in name]
    np.testing.assert_allclose(more, plain, rtol=1e-12)
    automatic = replicates("tiles", n_resamples="auto", mc_rtol=0.05)
    np.testing.assert_allclose(automatic, plain[: len(automatic)], rtol=1e-12)


@given(st.integers(1, 4096), st.lists(st.integers(0, 300), min_size=1, max_size=5))
def test_numpy_reads_the_words_as_the_kernel_does(rows, counts):
    stream, counts = Stream.of(KEY), np.array(counts, np.int32)
    numbers, blocks = np.arange(len(counts), dtype=np.uint32), np.arange(76, dtype=np.int32)
    words = tile_draws.paired_draws(stream, rows, numbers[:, None], blocks)
    words = tile_draws.first_draws(words, counts[:, None] - 4 * blocks)
    single, lost = zip(*tile_draws.single_draws(stream, rows, numbers, blocks, counts), strict=True)
    halves = [grid[:, half::2].T for grid in single for half in (0, 1)]
    np.testing.assert_array_equal(np.minimum(halves, 4096), tile_draws.places_of(words))
    assert (tile_draws.joined_halves(sum(lost)) == tile_draws.rejections(words)).all()


@pytest.mark.parametrize("n", [51, 140_000])
@pytest.mark.parametrize("statistic", [stats.mean(), stats.expected_shortfall(0.9)], ids=repr)
def test_the_acceleration_is_the_same_at_any_scale(statistic, n):
    y = np.random.default_rng(0).lognormal(size=n)
    plain, *scaled = (
        hw.bootstrap(KEY, y * scale, statistic, n_resamples=9).acceleration
        for scale in (1, 1e-120, 1e120)
    )
    assert plain > 0
    np.testing.assert_allclose(scaled, plain, rtol=1e-7)


def test_infinite_rows_outside_the_window_change_nothing():
    times = np.r_[Y[:80], np.full(20, np.inf)]
    for sign, statistic in [(1, stats.median()), (-1, stats.expected_shortfall(0.7))]:
        infinite, finite = (
            hw.bootstrap(KEY, sign * data, statistic, n_resamples=999)
            for data in (times, np.minimum(times, 99))
        )
        np.testing.assert_allclose(infinite.replicates, finite.replicates, rtol=1e-12)
        assert infinite.interval().low == pytest.approx(finite.interval().low)


@pytest.mark.parametrize("batch_size", [None, 7])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_job_on_the_host_takes_the_same_rows(request, compilations, batch_size, dtype):
    samples = tuple(np.random.default_rng(0).normal(size=n).astype(dtype) for n in (5000, 30))

    def replicates():
        def gap(a, b):
            return float(a.mean()) - float(b.mean())

        options = {"paired": False, "n_resamples": 30, "batch_size": batch_size}
        return hw.bootstrap(jax.random.key(0), samples, gap, **options).replicates

    small = replicates()
    request.getfixturevalue("compiling")
    jax.clear_caches()
    np.testing.assert_array_equal(replicates(), small)
    assert sum("_rows" in name for name in compilations) == 1
