import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from sampling import SIGMAS, assert_frequencies

from halfwidth._random.binomial import binomial
from halfwidth._random.generator import Stream, scale, threefry, uniform_below
from halfwidth._random.multinomial import EvenCells, cell_counts
from halfwidth._random.variates import centred_gamma, exponential, poisson_one

STREAM = Stream.of(jax.random.key(0))
NUMBERS = np.arange(200_000, dtype=np.uint32)
words = st.integers(0, 2**32 - 1)

# From the kat_vectors file of Random123: rounds, then the counter, the key and the output.
KNOWN_ANSWERS = [
    (13, "00000000 00000000 00000000 00000000 9d1c5ec6 8bd50731"),
    (13, "ffffffff ffffffff ffffffff ffffffff fd36d048 2d17272c"),
    (13, "243f6a88 85a308d3 13198a2e 03707344 ba3e4725 f27d669e"),
    (20, "00000000 00000000 00000000 00000000 6b200159 99ba4efe"),
    (20, "ffffffff ffffffff ffffffff ffffffff 1cb996fc bb002be7"),
    (20, "243f6a88 85a308d3 13198a2e 03707344 c4923a9c 483df7a0"),
]
jitted_threefry = jax.jit(threefry, static_argnums=2)


def on_arrays(key, counter, rounds):
    return [word[0] for word in threefry(key, tuple(np.array([c]) for c in counter), rounds)]


@pytest.mark.parametrize("run", [threefry, on_arrays, jitted_threefry])
@pytest.mark.parametrize(("rounds", "line"), KNOWN_ANSWERS)
def test_threefry_gives_the_published_answers(run, rounds, line):
    values = [np.uint32(int(word, 16)) for word in line.split()]
    assert list(run(tuple(values[2:4]), tuple(values[:2]), rounds)) == values[4:]


@pytest.mark.parametrize("step", [(1, 0), (0, 1)], ids=["replicate", "position"])
def test_neighbouring_counters_share_no_bit(step):
    first, second = (
        STREAM.words((2 * NUMBERS + i) * step[0], (2 * NUMBERS + i) * step[1]) for i in (0, 1)
    )
    flips = np.unpackbits(
        np.stack([a ^ b for a, b in zip(first, second, strict=True)], 1).view(np.uint8), axis=1
    )
    assert abs(flips.mean(axis=0) - 0.5).max() < 5 * 0.5 / len(NUMBERS) ** 0.5


@given(words, words, st.integers(1, 2**31 - 1))
def test_an_index_is_the_exact_product_of_a_64_bit_fraction(high, low, bound):
    fraction = (np.array([high], np.uint32), np.array([low], np.uint32))
    expected = ((high << 32 | low) * bound) >> 64
    assert uniform_below(fraction, bound)[0] == expected
    for x64 in (False, True):
        with jax.enable_x64(x64):
            assert jax.jit(uniform_below)(fraction, bound)[0] == expected
            assert jax.jit(scale)(fraction, bound)[0][0] == expected


def test_keys_of_every_kind_give_streams():
    assert Stream.of(jax.random.key(3, impl="rbg")) != Stream.of(jax.random.key(4, impl="rbg"))


jitted_binomial = jax.jit(binomial)
jitted_counts = jax.jit(cell_counts, static_argnums=0)


@pytest.mark.parametrize(
    ("trials", "part", "whole"),
    [
        (5, 1, 3),
        (20, 1, 2),
        (21, 19, 20),
        (4000, 1, 4097),
        (45, 1, 4),
        (16_385, 4096, 16_385),
        (10**8, 3, 7),
        (10**8, 1, 10**8),
    ],
)
def test_binomial_has_its_law(x64, trials, part, whole):
    drawn = jitted_binomial(
        STREAM, NUMBERS, jnp.full(len(NUMBERS), trials), jnp.array(part), jnp.array(whole)
    )
    law = scipy.stats.binom(trials, part / whole)
    edges = np.unique(law.ppf(np.linspace(1e-4, 1 - 1e-4, 200)))
    counts = np.bincount(np.searchsorted(edges, drawn), minlength=len(edges) + 1)
    assert_frequencies(counts, np.diff(law.cdf(edges), prepend=0, append=1))


@pytest.mark.parametrize("shape", [1, 2, 30, 10**6, 10**9])
def test_gamma_has_its_law_and_is_the_same_in_float32(shape):
    drawn = centred_gamma(STREAM, NUMBERS, np.array(float(shape)))
    assert scipy.stats.kstest(drawn + shape, scipy.stats.gamma(shape).cdf).pvalue > 1e-5
    with jax.enable_x64(False):
        narrow = jax.jit(lambda n: centred_gamma(STREAM, n, np.array(float(shape))))(NUMBERS)
    assert np.mean(abs(narrow - drawn) > 1e-3 * shape**0.5) < 1e-4


def test_weights_have_their_laws():
    counts = np.bincount(poisson_one(STREAM.words(NUMBERS, 0)[0]), minlength=13)
    assert_frequencies(counts, scipy.stats.poisson.pmf(np.arange(13), 1))
    assert scipy.stats.kstest(exponential(STREAM, NUMBERS, 0), "expon").pvalue > 1e-5


@pytest.mark.parametrize(
    ("draws", "cells"),
    [
        (10**5, EvenCells(10**5, 4096)),
        (40, EvenCells(25, 1)),
        (5 * 10**9, EvenCells(10**10, 4 * 10**8)),
    ],
)
def test_numpy_draws_the_cell_counts_that_a_compiled_kernel_does(draws, cells, compilations):
    calls = [
        ((32, False), NUMBERS[:3000], STREAM, draws, cells, *run)
        for run in [(0, 25), (7, 9), (24, 1)]
    ]
    on_host = [cell_counts(*call) for call in calls]
    assert not compilations
    with jax.enable_x64(True):
        np.testing.assert_array_equal(on_host, [jitted_counts(*call) for call in calls])


def test_cell_counts_are_multinomial_and_any_run_agrees_with_the_whole():
    counts = cell_counts
    shared = ((16, True), NUMBERS[:20_000], STREAM, 1000, EvenCells(1030, 100))
    whole = np.asarray(counts(*shared, 0, 11))
    chances = np.array([100] * 10 + [30]) / 1030
    covariance = 1000 * (np.diag(chances) - np.outer(chances, chances))
    spread = np.sqrt(np.diag(covariance))
    assert (whole.sum(axis=1) == 1000).all()
    assert (abs(whole[:, :11].mean(axis=0) - 1000 * chances) < SIGMAS * spread / 20_000**0.5).all()
    assert (abs(np.cov(whole[:, :11].T) - covariance) < 5 * np.outer(spread, spread) / 100).all()
    for first, count in [(3, 5), (7, 4), (10, 1)]:
        np.testing.assert_array_equal(
            counts(*shared, first, count)[:, :count], whole[:, first : first + count]
        )
