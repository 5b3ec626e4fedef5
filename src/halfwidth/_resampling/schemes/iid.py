"""Rows drawn uniformly with replacement: all n of them, or m."""

import dataclasses
import math
from typing import Any

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array
from halfwidth._inputs import checks
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._random.rows import rows_from_64_bits, uniform_rows
from halfwidth._resampling.schemes.design import Design, Scheme, Trait, taken


def iid() -> Scheme:
    """The ordinary bootstrap: n rows, uniformly with replacement. The default."""
    return Scheme("iid", Uniform)


def m_out_of_n(m: int, *, rate: float = 0.5) -> Scheme:
    """Resamples of m rows, for statistics such as a maximum on which the ordinary bootstrap fails.

    Replicates are rescaled to θ̂ + (m / n)^rate (θ* - θ̂), for a statistic whose error shrinks as
    n^-rate: 0.5 for most, 1 for the maximum of a bounded variable (Bickel, Götze and van Zwet,
    1997). Use `method="basic"` where the replicates are skewed.
    """
    exponent = checks.number("rate", rate, "a positive number")
    if not 0 < exponent < float("inf"):
        raise ValueError(f"rate must be a positive number, got {rate!r}")
    return Scheme("m_out_of_n", Shortened, (checks.count("m", m), exponent))


@pytree
class Uniform(Design):
    n: int = dataclasses.field(metadata=STATIC)
    # Results of release 0.1 spent 64 bits on every draw, and are resumed in the same way.
    spends_64_bits: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    traits = Trait.ACCELERATES | Trait.INDEPENDENT | Trait.NESTS

    @property
    def row_count(self) -> int:
        return self.n

    def draw(self, stream: Stream, number: Array) -> Any:
        return self._rows(stream, number, self.n)

    def draw_within(self, stream: Stream, number: Array, inner: Stream) -> Any:
        return taken(self.draw(stream, number), self._rows(inner, number, self.size))

    def _rows(self, stream: Stream, number: Array, n: int) -> Array:
        return (rows_from_64_bits if self.spends_64_bits else uniform_rows)(
            stream, number, n, self.size
        )


@pytree
class Packed(Design):
    """`count` groups of `n` rows each, end to end. Each is resampled as `Uniform` would."""

    count: int = dataclasses.field(metadata=STATIC)

    traits = Trait.ACCELERATES | Trait.INDEPENDENT
    LARGEST_GROUP, MOST_GROUPS, MOST_ROWS = 2048, 256, 2**15


@pytree
class Shortened(Uniform):
    factor: float

    traits = Trait.INDEPENDENT | Trait.NESTS | Trait.SHRINKS

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Design:
        m, rate = scheme.options
        if m > n:
            raise ValueError(f"m must be at most the number of rows, {n:,}, got {m:,}")
        return cls(n, m, (m / n) ** rate)

    @classmethod
    def fewest_rows(cls, scheme: Scheme) -> int:
        return max(2, math.ceil(scheme.options[0] or 0))

    @property
    def rescaling(self) -> Any:
        return self.factor
