"""Whether chains agree: the rank-normalised split R-hat of Vehtari and others (2021)."""

import importlib

import jax
import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._formulas.batch_means import alarming_score
from halfwidth._formulas.tally import constant

# Sound chains that are worth a few hundred draws pass 1.01 a quarter of the time. So up to the
# higher limit, the halves must also differ by more than the batches within them explain.
_DOUBTFUL, _TOO_HIGH = 1.01, 1.05
_BATCHES = 5


def agreement_of(xp: Namespace, rows: Array, chains: int, skipped: Integers) -> tuple[Array, Array]:
    """For each column R-hat, and whether it is too high. The chains follow `skipped` other rows."""
    rows, n = constant(xp, rows), len(rows) - skipped
    kept, length = xp.arange(len(rows))[:, None] >= skipped, n // chains
    half = length // 2
    starts = skipped + length * xp.arange(chains)
    starts = xp.concatenate([starts, starts + length - half])
    edges = starts[:, None] + xp.arange(_BATCHES + 1) * half // _BATCHES
    ordered = xp.sort(xp.where(kept, rows, xp.inf), axis=0)
    folded = abs(rows - (ordered[(n - 1) // 2] + ordered[n // 2]) / 2)
    (bulk, differs), (tails, differ) = (
        _between_halves(xp, _normal_scores(xp, column, kept, n), edges) for column in (rows, folded)
    )
    return xp.fmax(bulk, tails), differs | differ


def _normal_scores(xp: Namespace, rows: Array, kept: Array, n: Integers) -> Array:
    """Of the ranks within each column, with ties given their mean rank."""

    def twice_ranks(column: Array) -> Array:
        order = xp.argsort(column)
        ordered = column[order]
        ranks = xp.searchsorted(ordered, ordered) + xp.searchsorted(ordered, ordered, "right") + 1
        if xp is not np:
            return xp.zeros_like(ranks).at[order].set(ranks)
        placed = np.empty_like(ranks)
        placed[order] = ranks
        return placed

    columns = xp.where(kept, rows, xp.inf).T
    ranks = np.stack([*map(twice_ranks, columns)]) if xp is np else jax.vmap(twice_ranks)(columns)
    ndtri = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").ndtri
    shares = xp.minimum((ranks.T / 2 - 3 / 8) / (n + 1 / 4), 1 - np.finfo(rows.dtype).epsneg)
    return xp.where(kept, ndtri(shares), 0)


def _between_halves(xp: Namespace, scores: Array, edges: Array) -> tuple[Array, Array]:
    def sums(terms: Array) -> Array:
        totals = xp.concatenate([xp.zeros_like(terms[:1]), xp.cumsum(terms, axis=0)])
        return xp.diff(totals[edges], axis=1)

    sizes, half = xp.diff(edges)[..., None], edges[0, -1] - edges[0, 0]
    totals = sums(scores)
    means = totals.sum(axis=1) / half
    squares = 1 + sums(scores**2 - 1).sum(axis=1) / half  # A running total near 0 rounds less.
    within = xp.maximum(squares - means**2, 0).mean(axis=0) * half / (half - 1)
    between = means.var(axis=0, ddof=1)
    r_hat = xp.sqrt((half - 1) / half + between / within)
    # The normal score of the F ratio, by Paulson's approximation.
    ratio = xp.cbrt(_BATCHES * between / (totals / sizes).var(axis=1, ddof=1).mean(axis=0))
    a, b = 2 / (9 * (len(edges) - 1)), 2 / (9 * len(edges) * (_BATCHES - 1))
    score = ((1 - b) * ratio - (1 - a)) / xp.sqrt(a + b * ratio**2)
    return r_hat, (r_hat > _TOO_HIGH) | ((r_hat > _DOUBTFUL) & (score > alarming_score(len(score))))
