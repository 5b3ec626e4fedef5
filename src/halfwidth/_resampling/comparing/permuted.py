"""P-values that keep their level where the bootstrap's do not, as with a handful of events."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.types import Array, Key
from halfwidth._inputs import samples, tables
from halfwidth._resampling.comparing.experiment import Experiment, Label
from halfwidth._resampling.permutation.permutation_test import permutation_test
from halfwidth._resampling.splitting import label_words
from halfwidth._results.components import Layout
from halfwidth._statistics import factories


@dataclasses.dataclass(frozen=True)
class PermutedArms:
    """`metrics` holds each statistic, with the number of its components."""

    key: Key
    experiment: Experiment
    sides: tuple[Label, Label]
    metrics: list[tuple[Any, int]]
    options: dict[str, Any]

    def pvalues(self, is_wanted: np.ndarray, alternative: str) -> np.ndarray:
        """Those of the wanted components, and 0 for the rest."""
        found, start = np.zeros(len(is_wanted)), 0
        for statistic, size in self.metrics:
            own = slice(start, start := start + size)
            if is_wanted[own].any():
                found[own] = self._of_metric(statistic, alternative)
        return np.where(is_wanted, np.nan_to_num(found), 0)

    def _of_metric(self, statistic: Any, alternative: str) -> Array:
        experiment, data = self.experiment, samples.own_sample(self.experiment.data)
        rows = list(map(experiment.rows_of, self.sides))
        clusters = None
        if experiment.clusters is not None:
            clusters = tuple(experiment.clusters[own] for own in rows)
        with warnings.catch_warnings(action="ignore"):  # The bootstrap has given them.
            test = permutation_test(
                jax.random.fold_in(self.key, label_words(self.sides[0])[1]),
                tuple(tables.take_rows(data, own) for own in rows),
                factories.difference(statistic),
                alternative=alternative,
                cluster=clusters,
                # A cluster that is in both arms swaps its two parts.
                strata=_shared(clusters) if clusters and experiment.shares_clusters else None,
                **self.options,
            )
        return Layout.of(test.pvalue).flatten(np, test.pvalue)


def _shared(clusters: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """A stratum for each cluster that is in both arms, and one for all the others."""
    in_both = np.intersect1d(clusters[0], clusters[1])
    return tuple(np.where(np.isin(own, in_both), own, -1) for own in clusters)
