"""An empirical-Bernstein confidence sequence: it holds at every n at once.

Scale the draws to [0, 1], and let S be the sum of their errors about θ and V the sum of their
squared distances from the mean of the draws before them. By the inequality of Fan, Grama and Liu,

    exp(±λ S - ψ(λ) V),   ψ(λ) = -log(1 - λ) - λ,

is a supermartingale for each λ in (0, 1), and so is its average over a fixed set of λ. By Ville's
inequality, each sign's average ever reaches 2 / α with probability at most α / 2.

V depends on the order of the draws, but has a bound that does not. With M the centred sum of
squares and d(i) those distances, V = d(1)² + M + Σ d(i)² / i. Take 1/2 as the first guess, so that
d(1)² ≤ 1/4. The terms of the sum up to i = ⌈M⌉ add at most log(1 + M), and the rest at most 1.
"""

import dataclasses

import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.tally import Evidence
from halfwidth._simulation.stopping.base import Goal, Rule

_RATES = 0.8 * 0.5 ** np.arange(20)  # The smallest suits V near 10¹³.
_PENALTIES = -np.log1p(-_RATES) - _RATES


@dataclasses.dataclass(frozen=True)
class BernsteinRule(Rule):
    name = "bernstein"
    min_samples = 16
    needs_bounds = True
    holds_at_any_time = True

    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        span = goal.highest - goal.lowest
        squares = evidence.variance * (evidence.unit / span) ** 2 * (evidence.n - 1)
        rates, penalties = (xp.asarray(array, squares.dtype) for array in (_RATES, _PENALTIES))
        bound = squares + 1.25 + xp.log1p(squares)
        offsets = penalties * bound[..., None] + xp.log(2 * len(rates) / alpha)
        # Newton's steps on a convex function stay above its root, so any of them is valid.
        limit = (offsets / rates).min(axis=-1)
        for _ in range(3):
            terms = xp.exp(rates * limit[..., None] - offsets)
            total = terms.sum(axis=-1)
            limit = limit - xp.log(total) * total / (rates * terms).sum(axis=-1)
        return span * limit / evidence.n
