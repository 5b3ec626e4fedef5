"""The parts under the estimators, each against a plain calculation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from simulation.models import KEY, draws_of, key_words, normal

import halfwidth as hw
from halfwidth._formulas.tally import Tally
from halfwidth._random.draw_keys import advanced
from halfwidth._simulation.loop import kept_draws
from halfwidth._simulation.stopping.looks import Looks


def test_a_draws_number_carries_into_the_high_word(x64):
    base = np.array([2**32 - 2, 7], np.uint32)
    expected = [[2**32 - 1, 7], [0, 8], [3, 8]]
    assert advanced(base, [1, 2, 5]).tolist() == expected
    assert jax.jit(advanced)(base, np.array([1, 2, 5])).tolist() == expected
    assert advanced(base, 2**33 + 2).tolist() == [0, 10]


def test_no_key_is_used_twice():
    keys = [KEY, jax.random.key(1), *jax.random.split(KEY)]
    words = np.concatenate([key_words(key, 10_000, stream) for key in keys for stream in (0, 1)])
    assert len(np.unique(words.view(np.uint64))) == len(words)


def test_consecutive_draws_are_independent_normals():
    draws = draws_of(KEY, normal, 2**17)
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    correlations = [np.mean(draws[lag:] * draws[:-lag]) for lag in (1, 2, 3, 256, 2**16)]
    assert np.max(np.abs(correlations)) < 4 / 2**8


@given(st.integers(0, 1000), st.integers(1, 59), st.sampled_from([1e-30, 1, 1e30]))
def test_tallies_merge_to_the_sample_moments(seed, cut, scale):
    rows = np.random.default_rng(seed).lognormal(size=(60, 2)) + np.array([0, 1e4])
    first, second = (Tally.of(np, scale * part, crossed=True) for part in np.split(rows, [cut]))
    batch = jax.tree.map(lambda *fields: np.stack(fields), first, second)
    running = jax.tree.map(lambda field: field[-1], Tally.empty(2, float, True).running(batch))
    for tally in (first.merge(np, second), running) if cut > 1 else (first.merge(np, second),):
        found = tally.evidence(np)
        assert_allclose(found.value, scale * rows.mean(axis=0), rtol=1e-13)
        assert_allclose(found.variance, scale**2 * rows.var(axis=0, ddof=1), rtol=1e-9)
        assert_allclose(found.squared_skewness, stats.skew(rows) ** 2, rtol=1e-8)
        assert_allclose(found.kurtosis, stats.kurtosis(rows, fisher=False), rtol=1e-8)
        covariance = found.covariance * np.outer(tally.scale, tally.scale) / scale**2
        assert_allclose(covariance, np.cov(rows.T, ddof=0), rtol=1e-7)


@pytest.mark.slow
def test_float32_draws_of_extreme_size_stop_where_plain_ones_do():
    def model(key):
        return jax.random.bernoulli(key, 0.001) * jnp.array([1e-15, 1, 1e15], np.float32)

    with jax.enable_x64(False):
        for run in (hw.sequential, jax.jit(hw.sequential, static_argnums=1)):
            found = run(KEY, model, rtol=0.5)
            assert_allclose(
                found.half_width / found.value, found.half_width[1] / found.value[1], rtol=1e-4
            )
            assert not np.any(found.status)


def test_selection_under_jit_matches_a_sort(x64):
    generator = np.random.default_rng(0)
    buffer = generator.normal(size=(3 * kept_draws.CHUNK, 2)).astype(jnp.result_type(float))
    buffer[:, 1] = np.round(buffer[:, 1])
    n, ranks = 5_000, np.array([0, 1, 2_499, 2_500, 4_999])
    found = jax.jit(lambda *arguments: kept_draws.at_ranks(jnp, *arguments))(buffer, n, ranks)
    assert_array_equal(found, np.sort(buffer[:n], axis=0)[ranks])


@pytest.mark.parametrize(
    "looks", [Looks(480, 4 * 10**9), Looks(50, 1_003, every=7), Looks(3, 99, 1)]
)
def test_looks_are_the_same_on_the_host_and_under_jit(looks):
    sizes = [0]
    while sizes[-1] < looks.last:
        sizes.append(looks.after(sizes[-1]))
    assert (sizes[1], sizes[-1]) == (looks.first, looks.last)
    probes = sorted({*sizes, *(n + 1 for n in sizes)})
    for method in (looks.after, looks.at_or_after):
        assert jax.jit(method)(np.uint32(probes)).tolist() == [method(n) for n in probes]
