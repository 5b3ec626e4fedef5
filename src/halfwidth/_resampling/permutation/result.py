"""The result of a permutation test."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.types import PyTree
from halfwidth._results.components import Layout
from halfwidth._results.exporting import exported
from halfwidth._results.summary import Tabular


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PermutationTest(Tabular, kind="permutation test"):
    """A statistic, its distribution under the null hypothesis, and p-values. An immutable pytree.

    Attributes:
        value: the statistic on the data.
        pvalue: for each component, how often a rearrangement is at least as extreme.
        pvalue_error: how much `pvalue` would vary with another key; 0 if `exact`.
        replicates: the statistic on each rearrangement, along a new axis 0. With
            `n_resamples="auto"` under `jit`, NaN fills it up to `max_resamples`. Under `by`, NaN
            fills a group's up to the length of the longest.
        n_undefined: how many replicates are NaN. The p-value is a share of the others.
        status: a `Status` for each component.
        n: the number of rows, over all independent samples.
        n_omitted: the rows that `nan_policy="omit"` dropped.
        n_resamples: the number of replicates.
        exact: whether the replicates are those of every arrangement, once each.
        names: a name for each component, where the data had column names.
        n_unlabelled: under `by`, the rows that `nan_policy="omit"` dropped for a missing label.

    Under `by`, the fields from `value` to `n_resamples` are dicts by label. `exact` then says
    whether every group's test is, and a group's `pvalue_error` of 0 that its own is.
    """

    value: PyTree
    pvalue: PyTree
    pvalue_error: PyTree
    replicates: PyTree
    n_undefined: PyTree
    status: PyTree
    n: PyTree
    n_omitted: PyTree
    n_resamples: PyTree
    exact: bool = dataclasses.field(metadata=STATIC)
    permutation_type: str = dataclasses.field(metadata=STATIC)
    alternative: str = dataclasses.field(metadata=STATIC)
    names: tuple[str, ...] | None = dataclasses.field(metadata=STATIC)
    n_unlabelled: int = dataclasses.field(default=0, metadata=STATIC)
    _by: tuple[str | None, ...] | None = dataclasses.field(
        default=None, repr=False, metadata=STATIC
    )

    _per_component = ("value", "pvalue", "pvalue_error", "n_undefined", "status")
    _overall = ("permutation_type", "alternative", "exact", "n_resamples", "n", "n_omitted")

    def _cells(self) -> list[list[str]]:
        """A p-value is only a bound if no rearrangement was as extreme as the data."""
        header, *rows = super()._cells()
        place = header.index("pvalue")
        for row, is_bound in zip(rows, self._are_bounds(), strict=False):
            row[place] = "≤ " * bool(is_bound and row[place]) + row[place]
        return [header, *rows]

    def _are_bounds(self) -> np.ndarray:
        layout, sides = Layout.of(self.value), 2 if self.alternative == "two-sided" else 1
        pvalue, error, undefined = (
            layout.flatten(np, x) for x in (self.pvalue, self.pvalue_error, self.n_undefined)
        )
        defined = layout.broadcast(np, self.n_resamples) - undefined
        return np.asarray((error > 0) & (pvalue * (defined + 1) < 1.5 * sides))

    def _drawn_columns(self) -> dict[str, PyTree]:
        return {"values": self.replicates}
