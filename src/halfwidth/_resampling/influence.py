"""The sums of powers of the units' influence, from which BCa's acceleration follows."""

import dataclasses

from halfwidth._arrays.types import Array, Namespace, Numeric


@dataclasses.dataclass(frozen=True)
class InfluenceSums:
    """For each component, the sums of squares and of cubes of influence / `scale`.

    The cubes themselves would overflow or vanish for data near 10¹²⁰ or 10⁻¹²⁰. Sums of
    independent samples, or of parts of one, are joined by `+`.
    """

    xp: Namespace
    scale: Array
    squares: Array
    cubes: Array

    @classmethod
    def of(cls, xp: Namespace, influence: Array, repeats: Numeric = 1) -> "InfluenceSums":
        """From a row for each unit, or for each `repeats` alike units."""
        scale = xp.abs(influence).max(axis=0)
        units = influence / xp.where(scale > 0, scale, 1)
        squares = units * units * repeats
        return cls(xp, scale, squares.sum(axis=0), (squares * units).sum(axis=0))

    def __add__(self, other: "InfluenceSums | int") -> "InfluenceSums":
        if isinstance(other, int):  # The start of `sum`.
            return self
        xp = self.xp
        scale = xp.maximum(self.scale, other.scale)
        mine, theirs = (part.scale / xp.where(scale > 0, scale, 1) for part in (self, other))
        squares = self.squares * mine**2 + other.squares * theirs**2
        return InfluenceSums(xp, scale, squares, self.cubes * mine**3 + other.cubes * theirs**3)

    __radd__ = __add__

    def times(self, slope: Array) -> "InfluenceSums":
        """Those of a function of the statistic with this derivative."""
        cubes = self.cubes * self.xp.sign(slope)
        return InfluenceSums(self.xp, self.scale * self.xp.abs(slope), self.squares, cubes)

    def may_be_zero(self, value: Array) -> Array:
        """Whether the statistic is within two of the jackknife's standard errors of 0."""
        return abs(value) < 2 * self.scale * self.xp.sqrt(self.squares)

    def stacked(self) -> Array:
        """What `Path.influence_sums` returns: the three fields along axis 0."""
        return self.xp.stack([self.squares, self.cubes, self.scale])

    @classmethod
    def unstacked(cls, xp: Namespace, rows: Array) -> "InfluenceSums":
        return cls(xp, rows[2], rows[0], rows[1])
