"""Subsets and orders by their rank, so that any of them can be had without the ones before.

`rank` has a last axis of length 1, and is below 2**31. Rank 0 leaves everything in its place.
"""

import functools
import math

import numpy as np

from halfwidth._arrays.types import Array, Namespace

_MOST_RANK = 2**31 - 1


def ranked_subset(xp: Namespace, rank: Array, n: int, size: int) -> Array:
    """Whether each of `n` places is in the subset, by the combinatorial number system."""
    if 2 * size > n:
        return ~ranked_subset(xp, rank, n, n - size)[..., ::-1]
    chosen = xp.zeros((*rank.shape[:-1], n), bool)
    for counts in map(xp.asarray, _binomials(n, size)[::-1]):
        place = xp.searchsorted(counts, rank, side="right") - 1
        chosen, rank = chosen | (xp.arange(n) == place), rank - counts[place]
    return chosen


def ranked_partition(xp: Namespace, rank: Array, lengths: tuple[int, ...]) -> tuple[Array, ...]:
    """The places of each part, in increasing order."""
    parts = []
    left = xp.broadcast_to(xp.arange(sum(lengths)), (*rank.shape[:-1], sum(lengths)))
    for size in lengths[:-1]:
        n = left.shape[-1]
        rank, own = xp.divmod(rank, math.comb(n, size))
        order = xp.argsort(~ranked_subset(xp, own, n, size), axis=-1, stable=True)
        part, left = xp.split(xp.take_along_axis(left, order, axis=-1), [size], axis=-1)
        parts.append(part)
    return (*parts, left)


def ranked_orders(xp: Namespace, rank: Array, count: int, n: int) -> Array:
    """`count` orders of `n` places, on two last axes, from Lehmer's code."""
    each = math.factorial(n)
    ranks = (rank // (each ** np.arange(count)).astype(np.int32) % each)[..., None]
    order = xp.zeros_like(ranks)
    for length in range(2, n + 1):
        ranks, first = xp.divmod(ranks, length)
        order = xp.concatenate([first, order + (order >= first)], axis=-1)
    return order


@functools.lru_cache(maxsize=16)
def _binomials(n: int, size: int) -> np.ndarray:
    """Row j - 1 holds the number of ways to choose j of i, for each i below n."""
    ways = [[min(math.comb(i, j), _MOST_RANK) for i in range(n)] for j in range(1, size + 1)]
    return np.array(ways, np.int32)
