"""Every path against the bootstrap distribution itself."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from sampling import SIGMAS, assert_centre, assert_frequencies, assert_same_law, assert_spread

import halfwidth as hw
from halfwidth import stats
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.means.summer import FeatureRows
from halfwidth._resampling.kernels.means.uniform_sums import UniformSums
from halfwidth._running.backend import Backend
from halfwidth._running.workers import Workers

KEY = jax.random.key(0)
Y = np.array([0.3, 1.1, 2.9, 4.2, 9.7])
XY = np.column_stack([Y, [2.0, 0.4, 3.3, 1.9, 6.1]])

pytestmark = pytest.mark.filterwarnings(
    "ignore::halfwidth.StatusWarning", "ignore:JAX cannot trace"
)


def correlation(table):
    return np.corrcoef(table.T)[0, 1] if np.ptp(table[:, 0]) else np.nan


TINY = {
    "mean": (Y, stats.mean(), np.mean),
    "variance": (Y, stats.variance(), lambda y: y.var(ddof=1)),
    "correlation": (XY, stats.correlation(), correlation),
    "tail mean": (Y, stats.tail_mean(4), lambda y: y[y >= 4].mean() if y.max() >= 4 else np.nan),
    "median": (Y[:4], stats.median(), np.median),
    "joint quantiles": (
        Y,
        stats.quantile([0.9, 0.1, 0.6]),
        lambda y: np.quantile(y, [0.9, 0.1, 0.6]),
    ),
    "shortfall": (Y, stats.expected_shortfall(0.3), lambda y: np.sort(y) @ [0, 0.5, 1, 1, 1] / 3.5),
    "short tail": (
        Y,
        stats.expected_shortfall(0.7),
        lambda y: np.sort(y) @ [0, 0, 0, 0.5, 1] / 1.5,
    ),
    "joint medians": (XY, stats.median(), lambda t: np.median(t, axis=0)),
    "order of rows": (Y, lambda y: y[0] - 2 * y[-1], lambda y: y[0] - 2 * y[-1]),
    "on the host": (Y, lambda y: np.asarray(y)[1:3], lambda y: y[1:3]),
}


@pytest.mark.parametrize(("data", "statistic", "formula"), TINY.values(), ids=TINY)
def test_matches_enumeration(data, statistic, formula):
    resamples = itertools.product(range(len(data)), repeat=len(data))
    outcomes = np.array([formula(data[list(rows)]) for rows in resamples])
    assert_same_law(hw.bootstrap(KEY, data, statistic, n_resamples=20_000).replicates, outcomes)


@pytest.mark.parametrize("n", [4095, 4096, 4097, 16_385, 100_003, 300_001])
def test_the_mean_has_its_exact_error_at_awkward_sizes(n):
    # Sorted and with an outlier last, so that a slip in the tiles' counts would show.
    y = np.sort(np.random.default_rng(n).lognormal(size=n))
    y[-1] = 2 * n**0.5
    boot = hw.bootstrap(KEY, y, stats.mean(), n_resamples=4000)
    assert_centre(boot.replicates, y.mean())
    assert_spread(boot.replicates, y.std() / n**0.5)
    assert boot.mse == pytest.approx(y.var() / n, rel=SIGMAS * (2.5 / 4000) ** 0.5)
    centred = (boot.replicates - boot.replicates.mean()) / boot.standard_error
    for lag in (1, 2, 128, 512):
        assert abs(centred[lag:] @ centred[:-lag]) < SIGMAS * 4000**0.5


def test_rows_are_counted_binomially_in_every_tile():
    n, marked = 8195, [0, 4095, 4096, 8194]
    indicators = np.zeros((n, len(marked)))
    indicators[marked, range(len(marked))] = n
    counts = (
        hw.bootstrap(KEY, indicators, stats.mean(), n_resamples=8000).replicates.round().astype(int)
    )
    for column in counts.T:
        assert_frequencies(
            np.bincount(column, minlength=15), scipy.stats.binom.pmf(range(15), n, 1 / n)
        )


def test_the_fused_kernel_sums_exactly_its_n_draws():
    n, numbers = 9001, np.arange(128, dtype=np.uint32)
    table = np.random.default_rng(0).normal(size=(n, 2))
    with jax.enable_x64(True), Workers() as workers:
        summer = UniformSums(Backend(workers), Stream.of(KEY), FeatureRows.of(table), n, n)
        sums, weights = (
            summer(numbers)[0],
            np.asarray(jax.jit(jax.vmap(summer.weights))(numbers[:8])),
        )
    assert (weights.sum(axis=1) == n).all()
    np.testing.assert_allclose(sums[:8], weights @ table, atol=1e-10)


@pytest.mark.parametrize("n", [300, 9001])
def test_a_wide_table_gets_the_draws_of_a_narrow_one(n):
    table = np.random.default_rng(0).normal(size=(n, 50))
    wide, narrow = (
        hw.bootstrap(KEY, t, stats.mean(), n_resamples=99) for t in (table, table[:, :1])
    )
    np.testing.assert_allclose(wide.replicates[:, :1], narrow.replicates, atol=1e-14)


def test_many_regressors_match_least_squares_on_the_same_resamples():
    table = np.random.default_rng(0).normal(size=(200, 30))
    built_in, plain = (
        hw.bootstrap(KEY, table, statistic, n_resamples=20)
        for statistic in (
            stats.ols(intercept=False),
            lambda t: np.linalg.lstsq(t[:, :-1], t[:, -1])[0],
        )
    )
    np.testing.assert_allclose(built_in.replicates, plain.replicates, atol=1e-12)


@pytest.mark.parametrize("n", [16_385, 100_003, 300_001])
def test_an_order_statistic_has_its_beta_law_at_awkward_sizes(n):
    ranks = np.random.default_rng(0).permutation(n).astype(float)
    drawn = hw.bootstrap(KEY, ranks, stats.median(), n_resamples=20_000).replicates
    law = scipy.stats.beta((n + 1) // 2, (n + 1) // 2)
    edges = np.unique(np.floor(n * law.ppf(np.linspace(0.001, 0.999, 60))))
    counts = np.bincount(np.searchsorted(edges, drawn, side="right"))
    assert_frequencies(counts, np.diff(law.cdf(edges / n), prepend=0, append=1))
    assert abs(np.corrcoef(drawn[1:], drawn[:-1])[0, 1]) < SIGMAS / 20_000**0.5


def test_expected_shortfall_matches_plain_resampling():
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=2001)
    plain = (
        np.sort(y[rng.integers(2001, size=(4000, 2001))])[:, -101:]
        @ np.r_[0.05, np.ones(100)]
        / 100.05
    )
    drawn = hw.bootstrap(KEY, y, stats.expected_shortfall(0.95), n_resamples=20_000).replicates
    assert scipy.stats.ks_2samp(drawn, plain).pvalue > 1e-5


def test_few_distinct_values_are_drawn_by_their_counts():
    n = 100_003
    hits = np.zeros(n)
    hits[:7] = n
    drawn = hw.bootstrap(KEY, hits, stats.mean(), n_resamples=8000).replicates.round().astype(int)
    assert_frequencies(np.bincount(drawn, minlength=40), scipy.stats.binom.pmf(range(40), n, 7 / n))
    y = np.random.default_rng(0).geometric(0.05, n)
    boot = hw.bootstrap(KEY, y, stats.mean(), n_resamples=4000)
    assert_centre(boot.replicates, y.mean())
    assert_spread(boot.replicates, y.std() / n**0.5)


def test_a_plain_function_has_the_exact_error_at_an_awkward_size():
    y = np.sort(np.random.default_rng(0).lognormal(size=100_003))
    boot = hw.bootstrap(KEY, y, lambda y: y.mean(), n_resamples=1000)
    assert_centre(boot.replicates, y.mean())
    assert_spread(boot.replicates, y.std() / len(y) ** 0.5)


@pytest.mark.slow
def test_sorting_on_the_host_changes_nothing():
    def trimmed(y):
        ordered = jnp.sort(y)
        return ordered[20:-20].mean(), jnp.median(abs(y - jnp.median(y))), jnp.quantile(y, 0.9)

    def in_numpy(y):
        return np.sort(y)[20:-20].mean(), scipy.stats.median_abs_deviation(y), np.quantile(y, 0.9)

    y = np.random.default_rng(0).lognormal(size=300)
    staged, plain = (hw.bootstrap(KEY, y, f, n_resamples=50) for f in (trimmed, in_numpy))
    np.testing.assert_allclose(staged.replicates, plain.replicates, rtol=1e-12)
    np.testing.assert_allclose(staged.acceleration, plain.acceleration, atol=1e-9)
