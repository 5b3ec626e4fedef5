"""From flat replicates to a `PermutationTest`."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._inputs import calls, tables
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Problem, Replicator
from halfwidth._resampling.kernels.general.evaluator import Evaluated
from halfwidth._resampling.loop import Summary
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.permutation.tails import Tails
from halfwidth._resampling.permutation.ties import Rounding
from halfwidth._resampling.running import Procedure
from halfwidth._resampling.tracing import is_usable
from halfwidth._results.grouped import ColumnNames, TooFewRows, joined_results, with_blanks
from halfwidth._results.status import Status, first_status


@dataclasses.dataclass(frozen=True)
class Permuting(Procedure[PermutationTest]):
    """`alpha` is None unless the test may stop early."""

    alternative: str
    alpha: float | None
    risk: float

    name = "permutation_test"

    def summary(self, replicator: Replicator, stream: Stream, problem: Problem) -> "_TestSummary":
        return _TestSummary(self, replicator, problem)

    def joined(
        self,
        results: Mapping[Hashable, PermutationTest | TooFewRows],
        by: ColumnNames,
        n_unlabelled: int,
        shares_clusters: bool,
    ) -> PermutationTest:
        groups = with_blanks(results)
        longest = max(len(jax.tree.leaves(group.replicates)[0]) for group in groups.values())

        def filled(replicates: Array) -> Array:
            widths = [(0, longest - len(replicates))] + [(0, 0)] * (replicates.ndim - 1)
            return namespace(replicates).pad(replicates, widths, constant_values=np.nan)

        groups = {
            label: dataclasses.replace(group, replicates=jax.tree.map(filled, group.replicates))
            for label, group in groups.items()
        }
        exact = all(group.exact for group in results.values() if not isinstance(group, TooFewRows))
        return joined_results(groups, by, n_unlabelled, exact=exact)


class _TestSummary(Summary[PermutationTest]):
    def __init__(self, test: Permuting, replicator: Replicator, problem: Problem) -> None:
        self._test, self._xp, self._point = test, replicator.backend.xp, replicator.point
        self._description, self._listed = problem.description, problem.designs[0].listed_count
        self._value, self._rounding = self._point.value, _rounding(replicator, problem)
        if replicator.backend.is_traced:
            self._value = self._xp.where(is_usable(problem), self._value, np.nan)

    def is_enough(self, columns: Columns, count: Integers) -> Array | bool:
        """Whether every component's decision is settled, or the list is complete."""
        if self._listed:
            return bool(count >= self._listed)
        return self._xp.all(self._settled(self._counted(columns)[1]))

    def result(
        self, columns: Columns, count: Integers, ending: Status = Status.OK
    ) -> PermutationTest:
        xp, layout, test, exact = self._xp, self._point.layout, self._test, bool(self._listed)
        count, unknown = self._listed or count, xp.isnan(self._value)
        replicates, tails = self._counted(columns)
        pvalue, error = tails.pvalue(xp, test.alternative, exact)
        status = first_status(
            xp,
            (unknown, Status.NON_FINITE),
            (tails.defined < count, Status.UNDEFINED_PERMUTATIONS),
            ((tails.below == tails.defined) & (tails.above == tails.defined), Status.DEGENERATE),
            (ending == Status.INTERRUPTED, ending),
            (test.alpha is not None and not exact and ~self._settled(tails), Status.UNDECIDED),
        )
        return PermutationTest(
            value=layout.unflatten(self._value),
            pvalue=layout.unflatten(xp.where(unknown, xp.nan, pvalue)),
            pvalue_error=layout.unflatten(xp.where(unknown, xp.nan, error)),
            replicates=layout.unflatten(replicates),
            n_undefined=layout.unflatten(count - tails.defined),
            status=layout.unflatten_status(status),
            n=self._description.n,
            n_omitted=self._description.n_omitted,
            n_resamples=int(count) if xp is np else count,
            exact=exact,
            permutation_type=self._description.scheme,
            alternative=test.alternative,
            names=self._description.component_names(self._point),
        )

    def _counted(self, columns: Columns) -> tuple[Array, Tails]:
        drawn = columns["values"][: self._listed]
        replicates = self._rounding.with_ties(self._value, drawn, bool(self._listed))
        return replicates, Tails.of(self._xp, self._value, replicates)

    def _settled(self, tails: Tails) -> Array:
        test = self._test
        assert test.alpha is not None
        hopeless = self._xp.isnan(self._value) | (tails.defined == 0)
        return hopeless | tails.settled(self._xp, test.alternative, test.alpha, test.risk)


def _rounding(replicator: Replicator, problem: Problem) -> Rounding:
    xp, statistic, data, point = (
        replicator.backend.xp,
        problem.statistic,
        problem.data,
        replicator.point,
    )
    dtype = np.dtype(np.float32 if point.eps > 1e-10 else np.float64)
    if isinstance(replicator, Evaluated) and statistic.reads_own_objects:
        return Rounding(xp, replicator.evaluator.data, dtype, replicator.evaluator.on)

    def on(data: Data) -> Array | None:
        if statistic.counts_rows:  # A metric, whose floats may be labels.
            return None
        value = calls.attempt(functools.partial(statistic.evaluate, xp), tables.as_floats(data, xp))
        return None if value is None else point.layout.flatten(xp, value)

    return Rounding(xp, data if xp is np else tables.as_floats(data, xp), dtype, on)
