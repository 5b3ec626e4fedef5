"""How many arrangements a test takes, and whether they are all that there are."""

import dataclasses
import math

from halfwidth._inputs import checks
from halfwidth._resampling.permutation.arrangements import Arrangements
from halfwidth._resampling.summarising import MOST_RESAMPLES


def checked_resamples(n_resamples: object) -> float:
    """A count, or infinity for all of the arrangements."""
    if isinstance(n_resamples, float) and n_resamples == math.inf:
        return math.inf
    return checks.count("n_resamples", n_resamples)


def planned(arrangements: Arrangements, most: float) -> tuple[Arrangements, int]:
    """The arrangements, listed if they are no more than `most`, and how many to take."""
    total = arrangements.count()
    if min(total, most) > MOST_RESAMPLES:
        raise ValueError(
            f"n_resamples must be at most {MOST_RESAMPLES:,} where the arrangements are too many "
            f"to list, as they are here, got {most:,}; use a smaller count, or 'auto'"
        )
    return dataclasses.replace(arrangements, exact=total <= most), int(min(total, most))
