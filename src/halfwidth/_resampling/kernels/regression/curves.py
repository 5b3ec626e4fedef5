"""Each replicate's t statistic as a function of the null, from sums over clusters.

Imposing a null adds a multiple of one fixed vector to the residuals. A replicate's coefficient is
therefore linear in the null, and its robust variance quadratic (Roodman, MacKinnon, Nielsen and
Webb, 2019). Five numbers describe it for every null.
"""

import functools
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.loops import counted_loop
from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace, Numeric
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.regression.terms import ByCluster, ByRow, Terms
from halfwidth._resampling.schemes.residuals import WildWeights
from halfwidth._resampling.steps import product


class Curves(NamedTuple):
    """Under the null at which the data's statistic is t, a replicate's is

    (shift + slope t) / sqrt(constant + 2 linear t + quadratic t²).
    """

    shift: Array
    slope: Array
    constant: Array
    linear: Array
    quadratic: Array

    def at(self, xp: Namespace, t: Numeric) -> Array:
        variance = self.constant + t * (2 * self.linear + t * self.quadratic)
        least = np.finfo(variance.dtype).eps ** 2
        return (self.shift + self.slope * t) / xp.sqrt(xp.maximum(variance, least))

    def mirrored(self) -> "Curves":
        """Those of the negated coefficient."""
        return self._replace(shift=-self.shift, linear=-self.linear)


@pytree
class WildSums:
    """All that a replicate needs.

    Attributes:
        error: the robust standard error in units of the fit's `scale`; 0 if the scores vanish.
        correction: the factor by which the robust variance is raised in a small sample (CR1).
    """

    design: WildWeights
    stream: Stream
    units: ByRow | ByCluster
    error: Array
    correction: Numeric

    @classmethod
    def of(
        cls, xp: Namespace, units: ByRow | ByCluster, k: int, design: WildWeights, stream: Stream
    ) -> "WildSums":
        n, squares = design.size, units.squared_scores()
        correction = design.used / (design.used - 1) * (n - 1) / (n - k)
        # Independent errors of one size would give squares of 1 / n.
        vanish = n * squares <= np.finfo(squares.dtype).eps ** 1.25
        return cls(
            design, stream, units, xp.where(vanish, 0, xp.sqrt(correction * squares)), correction
        )

    def curves(self, numbers: Array, tile: int) -> Curves:
        """Arrays of shape (components, replicates)."""
        xp = namespace(self, numbers)
        sums = self._sums(xp, numbers, tile)
        dot = functools.partial(xp.einsum, "...kb,...kb->...b")
        constant = sums.squares[0] + dot(sums.residuals, sums.from_residuals)
        mixed = dot(sums.residuals, sums.from_pulls) + dot(sums.pulls, sums.from_residuals)
        linear = sums.squares[1] + mixed / 2
        quadratic = sums.squares[2] + dot(sums.pulls, sums.from_pulls)

        inverse = 1 / xp.where(self.error > 0, self.error, xp.inf)[:, None]
        factor = self.correction
        variance = (
            constant * (factor * inverse**2),
            linear * (factor * inverse),
            quadratic * factor,
        )
        parts = (sums.scores * inverse, sums.shares, *variance)
        return _with_exact_ties(xp, Curves(*xp.broadcast_arrays(*parts)))

    def _sums(self, xp: Namespace, numbers: Array, tile: int) -> Terms:
        def of_tile(first: Integers, count: int) -> Terms:
            *linear, squares = self.units.terms(xp, first, count)
            weights = self.design.weights(self.stream, numbers, first, count).astype(squares.dtype)
            squared = xp.ones((count, 1), squares.dtype) if self.design.are_signs else weights**2
            return Terms._make(
                [*(_product(x, weights) for x in linear), _product(squares, squared)]
            )

        def add(step: Integers, sums: Terms) -> Terms:
            return Terms(*map(xp.add, sums, of_tile(step * tile, tile)))

        steps = ceil_div(self.design.slots, tile) - 1
        sums = of_tile(steps * tile, self.design.slots - steps * tile)
        return counted_loop(xp, steps, add, sums) if steps else sums


def _with_exact_ties(xp: Namespace, curves: Curves) -> Curves:
    """Equal weights on all clusters that matter give ±t at every null, but for rounding."""
    squared = curves.slope**2
    departure = xp.abs(curves.shift) + xp.abs(curves.linear) + xp.abs(curves.quadratic)
    tie = departure + abs(curves.constant - squared) < np.finfo(squared.dtype).eps ** 0.5 * squared
    if xp is np and not tie.any():
        return curves
    exact = (0, xp.sign(curves.slope), 1, 0, 0)
    return Curves(*(xp.where(tie, *pair) for pair in zip(exact, curves, strict=True)))


def _product(terms: Array, weights: Array) -> Array:
    """`terms @ weights`, as one product of matrices and not a stack of them."""
    return product(terms.reshape(-1, len(weights)), weights).reshape(*terms.shape[:-1], -1)
