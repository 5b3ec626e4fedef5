"""From flat replicates to a `PermutationTest`."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._inputs import calls, tables
from halfwidth._inputs.calls import Data
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.counting import Tails
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.permutation.ties import Rounding
from halfwidth._resampling.summarising import require_room
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.metrics.base import Metric


class Question(NamedTuple):
    """What is asked, and of how many rows. `alpha` is None unless it may stop early. Hashable."""

    permutation_type: str
    alternative: str
    exact: bool
    resamples: int
    alpha: float | None
    risk: float
    n: int
    n_omitted: int
    names: tuple[str, ...] | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observed:
    """All of a result that does not depend on the replicates. `value` runs over components."""

    xp: Namespace
    question: Question
    layout: Layout
    value: Array
    rounding: Rounding
    names: tuple[str, ...] | None

    @classmethod
    def of(cls, path: NullPath, comparison: Comparison, question: Question) -> "Observed":
        require_room(question.resamples, path.layout.size)
        return cls(
            xp=path.runner.xp,
            question=question,
            layout=path.layout,
            value=path.value,
            rounding=_rounding(path, comparison),
            names=question.names or path.names,
        )

    def is_settled(self, drawn: Array) -> Array:
        """Whether every component's decision is."""
        return self.xp.all(self._settled(self._counted(drawn)[1]))

    def summarise(
        self, drawn: Array, count: Integers, ending: Status = Status.OK
    ) -> PermutationTest:
        """`drawn` has a row for each of `count` arrangements, and then any rows of NaN."""
        xp, layout, question = self.xp, self.layout, self.question
        replicates, tails = self._counted(drawn)
        unknown = xp.isnan(self.value)
        pvalue, error = tails.pvalue(xp, question.alternative, question.exact)
        alike = (tails.below == tails.defined) & (tails.above == tails.defined)
        status = first_status(
            xp,
            (unknown, Status.NON_FINITE),
            (tails.defined < count, Status.UNDEFINED_PERMUTATIONS),
            (alike, Status.DEGENERATE),
            (ending != Status.OK, ending),
            (question.alpha is not None and ~self._settled(tails), Status.UNDECIDED),
        )
        return PermutationTest(
            value=layout.unflatten(self.value),
            pvalue=layout.unflatten(xp.where(unknown, xp.nan, pvalue)),
            pvalue_error=layout.unflatten(xp.where(unknown, xp.nan, error)),
            replicates=layout.unflatten(replicates),
            n_undefined=layout.unflatten(count - tails.defined),
            status=layout.unflatten_status(status),
            n=question.n,
            n_omitted=question.n_omitted,
            n_resamples=int(count) if xp is np else count,
            exact=question.exact,
            permutation_type=question.permutation_type,
            alternative=question.alternative,
            names=self.names,
        )

    def _counted(self, drawn: Array) -> tuple[Array, Tails]:
        replicates = self.rounding.with_ties(self.value, drawn, self.question.exact)
        return replicates, Tails.of(self.xp, self.value, replicates)

    def _settled(self, tails: Tails) -> Array:
        question = self.question
        assert question.alpha is not None
        hopeless = self.xp.isnan(self.value) | (tails.defined == 0)
        return hopeless | tails.settled(
            self.xp, question.alternative, question.alpha, question.risk
        )


def _rounding(path: NullPath, comparison: Comparison) -> Rounding:
    xp, statistic, data = path.runner.xp, comparison.statistic, comparison.data
    if path.evaluator is not None and innermost(statistic).reads_own_objects:
        return Rounding(xp, path.evaluator.data, path.dtype, path.evaluator.on)

    def on(data: Data) -> Array | None:
        if isinstance(innermost(statistic), Metric):  # Its floats may be labels.
            return None
        value = calls.attempt(functools.partial(statistic.evaluate, xp), tables.as_floats(data, xp))
        return None if value is None else path.layout.flatten(xp, value)

    return Rounding(xp, data if xp is np else tables.as_floats(data, xp), path.dtype, on)
