"""Row numbers drawn uniformly, from as few random bits as an exact draw allows."""

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array
from halfwidth._random.generator import Stream, uniform_below

MOST_ROWS_IN_16_BITS = 2**12  # At most one draw in sixteen is then rejected.
_SECOND_TRIES = np.uint32(2**31)  # The positions of their random words start here.


def uniform_rows(stream: Stream, number: Array, n: int, count: int) -> Array:
    """`count` rows below `n`, on a last axis. On the host `number` may be a column of numbers.

    A row of a small table takes 16 bits, by Lemire's method, and 64 more if those are rejected.
    """
    if n > MOST_ROWS_IN_16_BITS:
        return rows_from_64_bits(stream, number, n, count)
    xp = namespace(stream, number)
    words = stream.words(number, xp.arange(ceil_div(count, 4), dtype=np.uint32))
    bits = xp.concatenate(words, axis=-1).view(np.uint16)[..., :count]
    rejected = bits * np.uint16(n) < np.uint16(2**16 % n)
    rows = bits.astype(np.int32)
    rows *= n
    rows >>= 16
    if xp is not np:
        again = stream.words(number, _SECOND_TRIES + xp.arange(count, dtype=np.uint32))
        return xp.where(rejected, uniform_below(again, n), rows)
    places = np.flatnonzero(rejected)
    if not len(places):
        return rows
    lane, position = np.divmod(places, count)
    lanes = (np.broadcast_to(x, (*rows.shape[:-1], 1)).ravel()[lane] for x in (*stream, number))
    first, second, numbers = lanes
    again = Stream(first, second).words(numbers, _SECOND_TRIES + position)
    rows.reshape(-1)[places] = uniform_below(again, n)
    return rows


def rows_from_64_bits(stream: Stream, number: Array, n: int, count: int) -> Array:
    """`uniform_rows`, with 64 bits for every row."""
    xp = namespace(stream, number)
    return uniform_below(stream.words(number, xp.arange(count, dtype=np.uint32)), n)
