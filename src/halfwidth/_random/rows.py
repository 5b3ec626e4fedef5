"""Row numbers drawn uniformly, from as few random bits as an exact draw allows."""

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Numeric
from halfwidth._random.generator import Stream, uniform_below


def lavish_rows(stream: Stream, number: Numeric, n: int, count: int) -> Array:
    """`count` rows below `n`, on a last axis. On the host `number` may be a column of numbers."""
    xp = namespace(stream, number)
    return uniform_below(stream.words(number, xp.arange(count)), n)


uniform_rows = lavish_rows
