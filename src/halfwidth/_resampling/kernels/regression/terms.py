"""What each cluster adds, times its weight, to the sums behind a wild replicate."""

from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.loops import rows_from
from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._resampling.kernels.regression.fit import Fit


class Terms(NamedTuple):
    """Clusters run along the last axis, and components along the first. Axes of 1 broadcast.

    A cluster's new score is its weighted score, less its pull times the change in the fit. Summed
    over clusters, its square is `squares` plus that change times `from_residuals`. The null adds
    `shares` to the scores and `pulls` to the residuals, whence the other two pairs.

    Attributes:
        scores, shares: the products of a coefficient's direction with the residuals, and itself.
        residuals, pulls: those of the residuals, and of that direction, with the k basis vectors.
        squares: on a further first axis, scores², scores × shares and shares². These take the
            square of the weight.
    """

    scores: Array
    shares: Array
    residuals: Array
    pulls: Array
    from_residuals: Array
    from_pulls: Array
    squares: Array

    @classmethod
    def of(
        cls, xp: Namespace, directions: Array, residuals: Array, pulls: Array, outer_pulls: Array
    ) -> "Terms":
        """`outer_pulls` is the sum over all clusters of the outer products of their pulls."""
        scores, shares = ((directions[..., None] * x).sum(axis=1) for x in (residuals, pulls))
        return cls(
            scores,
            shares,
            residuals,
            pulls,
            outer_pulls @ residuals - 2 * scores[:, None] * pulls,
            outer_pulls @ pulls - 2 * shares[:, None] * pulls,
            xp.stack(xp.broadcast_arrays(scores * scores, scores * shares, shares * shares)),
        )


@pytree
class ByCluster:
    whole: Terms

    @classmethod
    def of(cls, xp: Namespace, fit: Fit) -> "ByCluster":
        pulls = xp.tensordot(fit.directions, fit.basis, 1)
        outer_pulls = pulls @ xp.swapaxes(pulls, 1, 2)
        return cls(Terms.of(xp, fit.directions, fit.residuals, pulls, outer_pulls))

    def terms(self, xp: Namespace, first: Integers, count: int) -> Terms:
        return Terms(*(rows_from(part, first, count, part.ndim - 1) for part in self.whole))

    def squared_scores(self) -> Array:
        return self.whole.squares[0].sum(axis=-1)


@pytree
class ByRow:
    """Rows as clusters. Their terms would take 3k times the data's memory, so are made in tiles."""

    fit: Fit
    outer_pulls: Array

    @classmethod
    def of(cls, xp: Namespace, fit: Fit) -> "ByRow":
        def outer(direction: Array) -> Array:
            pulls = (direction @ fit.basis) * fit.basis
            return pulls @ pulls.T

        if xp is np:
            return cls(fit, np.stack([outer(direction) for direction in fit.directions]))
        return cls(fit, jax.lax.map(outer, fit.directions))

    def terms(self, xp: Namespace, first: Integers, count: int) -> Terms:
        fit = self.fit
        basis, residuals = (rows_from(x, first, count, 1) for x in (fit.basis, fit.residuals))
        pulls = (fit.directions @ basis)[:, None] * basis
        return Terms.of(xp, fit.directions, residuals[:, None] * basis, pulls, self.outer_pulls)

    def squared_scores(self) -> Array:
        fit = self.fit
        return (((fit.directions @ fit.basis) * fit.residuals) ** 2).sum(axis=-1)
