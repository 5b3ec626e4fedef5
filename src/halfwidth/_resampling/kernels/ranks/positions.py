"""Order statistics of a resample, drawn without making the resample.

The k-th smallest of m uniform draws is the sum of k exponential spacings over the sum of all
m + 1, and the spacings between the ranks that are wanted add up to gamma variates.
"""

import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream, multiply_high, scale
from halfwidth._random.variates import centred_gamma
from halfwidth._resampling import steps


def rank_positions(
    stream: Stream, numbers: Array, ranks: list[int], draws: int, n: int
) -> tuple[Array, Array]:
    """Where the given increasing ranks (from 0) of `draws` uniform points on [0, n) fall.

    Returns the whole parts, which index the sorted data, and the fractional parts.
    """
    xp = namespace(stream, numbers)
    gaps = np.diff([0, *(rank + 1 for rank in ranks), draws + 1]).astype(np.float64)
    excess = centred_gamma(stream.child(np.arange(len(gaps))), numbers[:, None], gaps)
    excess = xp.cumsum(excess, axis=1)
    before, total = excess[:, :-1], excess[:, -1:]
    # Offsets from the expected positions keep their precision in float32.
    base, rest = np.array([divmod((rank + 1) * n, draws + 1) for rank in ranks]).T
    base_float, rest_float = (part.astype(excess.dtype) for part in (base, rest))
    offset = (rest_float + float(n) * before - base_float * total) / (float(draws + 1) + total)
    whole = xp.floor(offset)
    return xp.clip(base + whole.astype(int), 0, n - 1), offset - whole


def likely_ranks(rank: int, draws: int, n: int) -> tuple[int, int]:
    """The data ranks outside which a resample's `rank` falls with probability below 1e-30."""
    share = (rank + 1) / (draws + 1)
    margin = 4 + n * (12 * (share * (1 - share) / draws) ** 0.5 + 80 / draws)
    return max(0, int(n * share - margin)), min(n, int(n * share + margin))


def tail_sums(
    wide: bool, lanes: tuple[Array, ...], stream: Stream, tail: Array, draws: Integers
) -> Array:
    """Sums of `draws` uniform draws from the top `whole + fraction` rows of each replicate.

    `tail` holds the largest values in descending order, and a zero in its last place.
    """
    xp = namespace(lanes)
    numbers, whole, fraction = map(steps.by_lane, lanes)
    fraction = xp.clip(fraction, 0, 1 - np.finfo(fraction.dtype).epsneg)
    fraction_bits = (fraction * 2.0**32).astype(np.uint32)

    def term(positions: Array) -> Array:
        position = steps.by_position(positions)
        words = stream.words(numbers, position)
        row, (rest, _) = scale(words, whole)
        row = row + (rest + multiply_high(words[0], fraction_bits) < rest).astype(np.uint32)
        row = xp.where(position < draws, row.astype(np.int32), len(tail) - 1)
        rows = steps.halves(steps.stored(wide, row))
        return steps.gathered_sums(wide, tail[:, None], rows)[:, 0]

    depth = 2 * steps.step_depth(wide, lanes[0], 2, len(tail))
    return steps.summed_steps(xp, term, draws, depth)
