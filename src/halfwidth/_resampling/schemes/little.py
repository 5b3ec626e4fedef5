"""The bag of little bootstraps."""

import dataclasses
import math
from typing import Any

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import checks
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._random.multinomial import EvenCells, cell_counts
from halfwidth._resampling.schemes.design import Design, Scheme, Trait

_COUNTS, _SUBSETS = 0, 1


def little_bootstraps(subset_size: int | None = None, n_subsets: int = 20) -> Scheme:
    """Resamples of n rows held as counts on small subsets (Kleiner et al., 2014), for huge data.

    A resample costs `subset_size` rows, n^0.7 by default. Replicates take the subsets in turn,
    and each is the estimate plus its own distance from its subset's. The statistic is evaluated
    on all rows once, for the estimate.
    """
    size = None if subset_size is None else checks.count("subset_size", subset_size, least=2)
    return Scheme(
        "little_bootstraps", Subsets, (size, checks.count("n_subsets", n_subsets, most=10_000))
    )


@pytree
class Subsets(Design):
    n_subsets: int = dataclasses.field(metadata=STATIC)

    gives = "weights"
    traits = Trait.FROM_SUBSETS

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Design:
        size, n_subsets = scheme.options
        if size is not None and size > n:
            raise ValueError(f"subset_size must be at most the number of rows, {n:,}, got {size:,}")
        return cls(n, size or max(2, round(n**0.7)), n_subsets)

    @classmethod
    def fewest_rows(cls, scheme: Scheme) -> int:
        return max(2, math.ceil(scheme.options[0] or 0))

    def rows(self, xp: Namespace, stream: Stream, subset: int) -> Any:
        """A subset's rows, drawn with replacement and sorted, so that a file is read in order."""
        return xp.sort(
            uniform_below(stream.child(_SUBSETS).words(subset, xp.arange(self.size)), self.n)
        )

    def draw(self, stream: Stream, number: Array) -> Any:
        shared = (stream.child(_COUNTS), self.n, EvenCells(self.size, 1), 0, self.size)
        numbers = namespace(stream, number).asarray(number).reshape(-1)
        counts = cell_counts((self.size, False), numbers, *shared).astype(float)
        return counts if np.ndim(number) else counts[0]
