"""Each replicate's t statistic as a function of the null, from sums over clusters.

Imposing a null adds a multiple of one fixed vector to the residuals. A replicate's coefficient is
therefore linear in the null, and its robust variance quadratic (Roodman, MacKinnon, Nielsen and
Webb, 2019). Five numbers describe it for every null.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.loops import counted_loop, rows_from
from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace, Numeric
from halfwidth._random.generator import Stream
from halfwidth._resampling.schemes.residuals import WildWeights
from halfwidth._resampling.wild.fit import Fit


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


class Terms(NamedTuple):
    """Each cluster's part, along a last axis, in four products. Axis 0 runs over components.

    Attributes:
        residuals: (r, k, clusters), of the residuals with the basis.
        pulls: (k, k, clusters), of each coefficient's direction with the basis.
        scores, shares: of that direction with the residuals, and with itself.
    """

    residuals: Array
    pulls: Array
    scores: Array
    shares: Array


@pytree
class ByRow:
    """Rows as clusters. Their terms would take k times the data's memory, so are made in tiles."""

    basis: Array
    residuals: Array
    directions: Array

    def terms(self, xp: Namespace, first: Integers, count: int) -> Terms:
        basis, residuals = (rows_from(x, first, count, 1) for x in (self.basis, self.residuals))
        along = self.directions @ basis
        return Terms(
            residuals[:, None] * basis, along[:, None] * basis, along * residuals, along * along
        )

    def totals(self, xp: Namespace) -> tuple[Array, Array]:
        """Over all clusters: the squared scores, and the outer products of the pulls."""
        along = self.directions @ self.basis

        def outer(one: Array) -> Array:
            return (one * self.basis) @ (one * self.basis).T

        return ((along * self.residuals) ** 2).sum(axis=1), _each(xp, outer, along)


@pytree
class ByCluster:
    whole: Terms

    @classmethod
    def of(cls, xp: Namespace, fit: Fit) -> "ByCluster":
        residuals, pulls = fit.residuals, xp.tensordot(fit.directions, fit.basis, 1)
        scores, shares = ((fit.directions[..., None] * x).sum(axis=1) for x in (residuals, pulls))
        return cls(Terms(residuals, pulls, scores, shares))

    def terms(self, xp: Namespace, first: Integers, count: int) -> Terms:
        return Terms(*(rows_from(part, first, count, part.ndim - 1) for part in self.whole))

    def totals(self, xp: Namespace) -> tuple[Array, Array]:
        pulls = self.whole.pulls
        return (self.whole.scores**2).sum(axis=1), pulls @ xp.swapaxes(pulls, 1, 2)


@pytree
class WildSums:
    """All that a replicate needs.

    Attributes:
        error: the robust standard error in units of the fit's `scale`; 0 if the scores vanish.
        correction: the factor by which the robust variance is raised in a small sample (CR1).
    """

    plan: WildWeights
    stream: Stream
    units: ByRow | ByCluster
    outer_pulls: Array
    error: Array
    correction: Numeric

    @classmethod
    def of(cls, xp: Namespace, fit: Fit, plan: WildWeights, stream: Stream) -> "WildSums":
        by_row = ByRow(fit.basis, fit.residuals, fit.directions)
        units = by_row if plan.groups is None else ByCluster.of(xp, fit)
        k, n, (squares, outer_pulls) = len(fit.basis), plan.size, units.totals(xp)
        correction = plan.clusters / (plan.clusters - 1) * (n - 1) / (n - k)
        # Independent errors of one size would give squares of 1 / n.
        vanish = n * squares <= np.finfo(squares.dtype).eps ** 1.25
        error = xp.where(vanish, 0, xp.sqrt(correction * squares))
        return cls(plan, stream, units, outer_pulls, error, correction)

    def curves(self, numbers: Array, tile: int) -> Curves:
        """Arrays of shape (components, replicates)."""
        xp = namespace(self, numbers)
        shift, slope, residuals, pulls, *rest = self._sums(xp, numbers, tile)
        scored, shared, score_squares, mixed, share_squares = rest
        dot = functools.partial(xp.einsum, "...kb,...kb->...b")

        # A cluster's new score is its weighted score less its pull on the refitted coefficients.
        from_scores = self.outer_pulls @ residuals - scored
        from_shares = self.outer_pulls @ pulls - shared
        constant = score_squares + dot(residuals, from_scores - scored)
        linear = mixed + dot(residuals, from_shares) - dot(pulls, scored)
        quadratic = share_squares + dot(pulls, from_shares - shared)

        inverse = 1 / xp.where(self.error > 0, self.error, xp.inf)[:, None]
        variance = (constant * inverse**2, linear * inverse, quadratic)
        parts = (shift * inverse, slope, *(self.correction * part for part in variance))
        return _with_exact_ties(xp, Curves(*xp.broadcast_arrays(*parts)))

    def _sums(self, xp: Namespace, numbers: Array, tile: int) -> list[Array]:
        def of_tile(first: Integers, count: int) -> list[Array]:
            residuals, pulls, scores, shares = self.units.terms(xp, first, count)
            weights = self.plan.weights(self.stream, numbers, first, count).astype(scores.dtype)
            squared = xp.ones((count, 1), scores.dtype) if self.plan.are_signs else weights**2
            once = (scores, shares, residuals, pulls, scores[:, None] * pulls)
            twice = (scores * scores, scores * shares, shares * shares)
            return [
                *_products(xp, (*once, shares[:, None] * pulls), weights),
                *_products(xp, twice, squared),
            ]

        def add(step: Integers, sums: list[Array]) -> list[Array]:
            return [a + b for a, b in zip(sums, of_tile(step * tile, tile), strict=True)]

        steps = ceil_div(self.plan.clusters, tile) - 1
        sums = of_tile(steps * tile, self.plan.clusters - steps * tile)
        return counted_loop(xp, steps, add, sums) if steps else sums


def _with_exact_ties(xp: Namespace, curves: Curves) -> Curves:
    """Equal weights on all clusters that matter give ±t at every null, but for rounding."""
    squared = curves.slope**2
    departure = abs(curves.shift) + abs(curves.linear) + abs(curves.quadratic)
    tie = departure + abs(curves.constant - squared) < np.finfo(squared.dtype).eps ** 0.5 * squared
    exact = (0, xp.sign(curves.slope), 1, 0, 0)
    return Curves(*(xp.where(tie, *pair) for pair in zip(exact, curves, strict=True)))


def _products(xp: Namespace, parts: tuple[Array, ...], weights: Array) -> list[Array]:
    """`part @ weights` for each part, by one product of matrices."""
    flat = [part.reshape(-1, len(weights)) for part in parts]
    sums = xp.split(xp.concatenate(flat) @ weights, np.cumsum([len(x) for x in flat[:-1]]))
    return [total.reshape(*part.shape[:-1], -1) for total, part in zip(sums, parts, strict=True)]


def _each(xp: Namespace, function: Callable[[Array], Array], rows: Array) -> Array:
    return np.stack([function(row) for row in rows]) if xp is np else jax.lax.map(function, rows)
