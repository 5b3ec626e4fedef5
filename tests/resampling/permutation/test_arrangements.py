import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from halfwidth._random.generator import Stream
from halfwidth._resampling.schemes.arrangements import Orders, Partitions, Swaps

STREAM = Stream(np.uint32(3), np.uint32(4))
CASES = [
    (Partitions, (3, 4), 35),
    (Partitions, (5, 2), 21),
    (Partitions, (3, 1, 2), 60),
    (Swaps, (5, 5), 32),
    (Swaps, (2, 2, 2), 36),
    (Orders, (4,), 24),
    (Orders, (3, 3), 36),
]


def joined(arrangements, count):
    rows = arrangements.draw(STREAM, np.arange(count, dtype=np.uint32)[:, None])
    return np.hstack(
        [np.sort(part) if isinstance(arrangements, Partitions) else part for part in rows]
    )


def by_brute_force(kind, lengths):
    n, k = lengths[0], len(lengths)
    if kind is Orders:
        return {
            sum(each, ()) for each in itertools.product(itertools.permutations(range(n)), repeat=k)
        }
    if kind is Swaps:
        orders = itertools.product(itertools.permutations(range(k)), repeat=n)
        return {tuple((np.array(each).T * n + np.arange(n)).ravel()) for each in orders}
    everything = np.array(list(itertools.permutations(range(sum(lengths)))))
    parts = np.split(everything, np.cumsum(lengths)[:-1], axis=1)
    return set(map(tuple, np.hstack([np.sort(part) for part in parts])))


@pytest.mark.parametrize(("kind", "lengths", "count"), CASES)
def test_each_is_listed_once_and_drawn_as_often_as_any(kind, lengths, count):
    listed = joined(kind.over(lengths).listed_if_few(np.inf), count)
    assert kind.over(lengths).count() == count == len(by_brute_force(kind, lengths))
    assert set(map(tuple, listed)) == by_brute_force(kind, lengths)
    assert np.array_equal(listed[0], np.arange(sum(lengths)) % (99 if kind.pools else lengths[0]))
    drawn, counts = np.unique(joined(kind.over(lengths), 10_000), axis=0, return_counts=True)
    assert np.array_equal(drawn, np.unique(listed, axis=0))
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.slow
def test_jax_gives_the_rows_that_numpy_does(x64):
    every = [
        kind.over(lengths).listed_if_few(most) for kind, lengths, _ in CASES for most in (0, np.inf)
    ]
    numbers = np.arange(21, dtype=np.uint32)
    traced = jax.jit(jax.vmap(lambda number: [each.draw(STREAM, number) for each in every]))(
        numbers
    )
    for each, rows in zip(every, traced, strict=True):
        assert np.array_equal(np.hstack(rows), np.hstack(each.draw(STREAM, numbers[:, None])))


def test_the_last_of_very_many_is_right():
    arrangements = Partitions.over((4000, 2)).listed_if_few(np.inf)
    first, second = arrangements.draw(STREAM, arrangements.count() - 1)
    assert second.tolist() == [0, 1] and first.tolist() == list(range(2, 4002))
    assert Partitions.over((10**9, 10**9)).count() == Orders.over((10**9,)).count() == np.inf
