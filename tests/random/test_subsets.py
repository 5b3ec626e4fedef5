import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from halfwidth._random import subsets
from halfwidth._random.generator import Stream

STREAM = Stream(np.uint32(1), np.uint32(2))
NUMBERS = np.arange(20_000, dtype=np.uint32)[:, None]


def chosen(xp, numbers, n, size, room):
    rows = subsets.first_rows(xp, n, room)
    return subsets.members(subsets.subset(STREAM, numbers, rows, size))


def assert_uniform(outcomes, kinds):
    _, counts = np.unique(outcomes, axis=0, return_counts=True)
    assert len(counts) == kinds
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize(("n", "size"), [(4, 2), (9, 3), (9, 7), (70, 1), (65, 64)])
def test_every_subset_is_equally_likely(n, size):
    members = chosen(np, NUMBERS, n, size, 128)
    assert np.all(members[:, :n].sum(axis=1) == size) and not members[:, n:].any()
    assert_uniform(np.packbits(members, axis=1), math.comb(n, size))


def test_a_part_of_a_large_subset_is_hypergeometric():
    counts = chosen(np, NUMBERS[:4000], 1000, 300, 1024)[:, 17:417].sum(axis=1)
    law = stats.hypergeom(1000, 300, 400)
    assert abs(counts.mean() - law.mean()) < 4 * law.std() / 4000**0.5
    assert abs(counts.var() / law.var() - 1) < 4 * (2 / 4000) ** 0.5


def test_every_order_is_equally_likely():
    assert_uniform(subsets.shuffled(STREAM, NUMBERS, (2, 3)).reshape(-1, 6), 36)


def test_keys_that_agree_in_their_first_bits_are_ordered_by_the_rest():
    class Close(Stream):
        def words(self, number, position):
            return np.zeros(8, np.uint32), np.arange(8, dtype=np.uint32)[::-1]

    assert subsets.shuffled(Close(0, 0), 0, (8,)).tolist() == list(range(8))[::-1]


def test_jax_draws_what_numpy_does_in_any_room(x64):
    def draws(xp, numbers, room):
        return chosen(xp, numbers, 100, 37, room)[:, :100], subsets.shuffled(STREAM, numbers, (50,))

    traced = jax.jit(lambda numbers: draws(jnp, numbers, 256))(NUMBERS[:8])
    for ours, theirs in zip(draws(np, NUMBERS[:8], 128), traced, strict=True):
        assert np.array_equal(ours, theirs)
