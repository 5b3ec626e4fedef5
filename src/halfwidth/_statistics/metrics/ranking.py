"""Metrics of how well scores rank the positive rows above the negative ones."""

import dataclasses
from typing import Self

import jax
import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.groups import Groups
from halfwidth._statistics.counter import Counter, at, real, runs_of, totals_before
from halfwidth._statistics.metrics.base import Metric

# Past this many clusters each is a small share of the data, and its rows' shifts add up.
_MOST_CLUSTERS_RECOUNTED = 256


@dataclasses.dataclass(frozen=True)
class RocAuc(Metric):
    name = "roc_auc()"
    reads_scores = True
    prefers_one = False

    def counter(self, xp: Namespace, truth: Array, output: Array) -> Counter:
        return _PairCounter.of(xp, xp.equal(truth, self.positive(xp, truth)), output)


@dataclasses.dataclass(frozen=True)
class AveragePrecision(Metric):
    name = "average_precision()"
    most_exact_clusters = _MOST_CLUSTERS_RECOUNTED
    reads_scores = True

    def counter(self, xp: Namespace, truth: Array, output: Array) -> Counter:
        return _PrecisionCounter.of(xp, xp.equal(truth, self.positive(xp, truth)), output)


@pytree
class _Members:
    """The rows of one class, best score first. `kept` marks them, if all rows are listed."""

    rows: Array
    kept: Array | None

    def weights(self, xp: Namespace, weights: Array) -> Array:
        own = at(xp, weights, self.rows)
        return own if self.kept is None else xp.where(self.kept, own, 0)


@pytree
class _Ranking:
    """Rows in descending order of score.

    Attributes:
        order, is_positive: the row at each rank, and its class.
        first, stop: the ranks over which each rank's score is tied.
        outscored_by, reached_by: for each of `positives`, how many of `negatives` score higher,
            and at least as high.
        hits: for each of `positives`, how many of them score at least as high.
    """

    order: Array
    is_positive: Array
    first: Array
    stop: Array
    positives: _Members
    negatives: _Members
    outscored_by: Array
    reached_by: Array
    hits: Array

    @classmethod
    def of(cls, xp: Namespace, is_positive: Array, scores: Array) -> Self:
        rising = xp.argsort(scores)
        stop, first = (len(scores) - end[::-1] for end in runs_of(xp, scores[rising]))
        order, first, stop = (x.astype(np.int32) for x in (rising[::-1], first, stop))
        ranked = is_positive[order]
        members = _Members(order, ranked), _Members(order, ~ranked)
        return cls(order, ranked, first, stop, *members, first, stop, stop)

    def trimmed(self) -> Self:
        positive = np.asarray(self.is_positive)
        if positive.all() or not positive.any():  # Nothing can be gathered from no rows.
            return self
        hits, misses = (totals_before(np, x).astype(np.int32) for x in (positive, ~positive))
        first, stop = self.first[positive], self.stop[positive]
        return dataclasses.replace(
            self,
            positives=_Members(self.order[positive], None),
            negatives=_Members(self.order[~positive], None),
            outscored_by=misses[first],
            reached_by=misses[stop],
            hits=hits[stop],
        )

    def by_unit(self, xp: Namespace, ranked: Array, clusters: Groups | None) -> Array:
        """An array with a row for each rank, summed over each cluster, or in the data's order."""
        rows = xp.empty_like(ranked)
        if xp is np:
            rows[self.order] = ranked
        else:
            ranks = xp.arange(len(ranked))
            rows = ranked[xp.zeros_like(ranks).at[self.order].set(ranks)]
        return rows if clusters is None else clusters.sums(xp, rows)

    def on_data(self, xp: Namespace) -> Array:
        return self.value(xp, xp.ones(len(self.order), np.int32))

    def value(self, xp: Namespace, weights: Array) -> Array:
        raise NotImplementedError


@pytree
class _PairCounter(_Ranking):
    """The AUC is the share of (positive, negative) pairs in the right order; a tie counts half."""

    def value(self, xp: Namespace, weights: Array) -> Array:
        own = real(xp, self.positives.weights(xp, weights))
        before = totals_before(xp, self.negatives.weights(xp, weights))
        lost = at(xp, before, self.outscored_by) + at(xp, before, self.reached_by)
        wins, losses = (
            (own * real(xp, x)).sum(axis=-1) for x in (2 * before[..., -1:] - lost, lost)
        )
        return (wins / (wins + losses))[..., None]

    def shifts(self, xp: Namespace, clusters: Groups | None) -> Array:
        """A unit takes its rows' pairs away. Those within a cluster must not go twice."""
        area, positive = self.on_data(xp), self.is_positive
        hits, misses = (real(xp, totals_before(xp, x)) for x in (positive, ~positive))
        surplus = xp.where(  # The pairs that a row wins, beyond the average row's.
            positive,
            (1 - area) * misses[-1] - (misses[self.first] + misses[self.stop]) / 2,
            (hits[self.first] + hits[self.stop]) / 2 - area * hits[-1],
        )

        def shift(surplus: Array, positives: Array, rows: Array | int) -> Array:
            pairs_left = (hits[-1] - positives) * (misses[-1] - (rows - positives))
            return (-surplus / xp.where(pairs_left > 0, pairs_left, np.nan))[:, None]

        if clusters is None:
            return self.by_unit(xp, shift(surplus, real(xp, positive), 1), None)
        surplus, own = self.by_unit(xp, xp.stack([surplus, real(xp, positive)], axis=1), clusters).T
        within = self._surplus_within(xp, clusters, area)
        return shift(surplus - within, xp.round(own), real(xp, clusters.sizes))

    def _surplus_within(self, xp: Namespace, clusters: Groups, area: Array) -> Array:
        codes = clusters.codes[self.order]
        regrouped = xp.argsort(codes, stable=True)
        codes, positive, tie = (x[regrouped] for x in (codes, self.is_positive, self.first))
        is_new = (codes[1:] != codes[:-1]) | (tie[1:] != tie[:-1])
        first, stop = runs_of(xp, totals_before(xp, is_new))
        misses, start = totals_before(xp, ~positive), clusters.starts[codes]
        rivals = misses[start + clusters.sizes[codes]] - misses[start]
        lost = misses[first] + misses[stop] - 2 * misses[start]
        surplus = xp.where(positive, (1 - area) * real(xp, rivals) - real(xp, lost) / 2, 0)
        return clusters.sorted_sums(xp, surplus[:, None])[:, 0]


@pytree
class _PrecisionCounter(_Ranking):
    """The mean, over the positive rows, of the precision with that row's score as the threshold."""

    def value(self, xp: Namespace, weights: Array) -> Array:
        own = self.positives.weights(xp, weights)
        before = totals_before(xp, self.negatives.weights(xp, weights))
        hits = at(xp, totals_before(xp, own), self.hits)
        flagged = hits + at(xp, before, self.reached_by)
        precision = real(xp, hits) / real(xp, xp.where(flagged > 0, flagged, 1))
        mean = (real(xp, own) * precision).sum(axis=-1) / real(xp, own).sum(axis=-1)
        return xp.where(before[..., -1] > 0, mean, np.nan)[..., None]

    def shifts(self, xp: Namespace, clusters: Groups | None) -> Array:
        summed = self.by_unit(xp, self._shifts_by_rank(xp)[:, None], clusters)
        if clusters is None or (xp is np and clusters.used > _MOST_CLUSTERS_RECOUNTED):
            return summed

        def without(cluster: Array) -> Array:
            return self.value(xp, (clusters.codes != cluster).astype(np.int32))

        few = xp.arange(min(len(summed), _MOST_CLUSTERS_RECOUNTED))
        values = np.stack(list(map(without, few))) if xp is np else jax.lax.map(without, few)
        exact = xp.concatenate([values - self.on_data(xp), summed[len(few) :]])
        return xp.where(clusters.used <= _MOST_CLUSTERS_RECOUNTED, exact, summed)

    def _shifts_by_rank(self, xp: Namespace) -> Array:
        """Leaving a row out changes the precision at its own score and at every lower one."""
        positive, flagged = self.is_positive, real(xp, self.stop)
        hits = real(xp, totals_before(xp, positive))
        precision = hits[self.stop] / flagged
        scale = xp.where(positive & (flagged > 1), 1 / xp.maximum(flagged - 1, 1), 0)
        rise, fall = precision * scale, (precision - 1) * scale
        risen, fallen = (xp.cumsum(x[::-1])[::-1][self.first] for x in (rise, fall))
        change = xp.where(positive, fallen - fall - precision + self.on_data(xp), risen)
        alone = xp.where(positive, hits[-1], len(positive) - hits[-1]) == 1
        return xp.where(alone, np.nan, change / (hits[-1] - real(xp, positive)))
