"""Giles' rule: what the levels of a multilevel run say together, and the draws that each needs.

Arrays have a row for every level that may be used, and a column for each component.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.tally import Evidence, Tally, unit_of
from halfwidth._results.status import Status, first_status
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.guarded import GuardedRule
from halfwidth._simulation.stopping.verdicts import Verdict, verdict_at

_RULE = GuardedRule()
_SHARE_FOR_BIAS = 0.2  # Of the tolerance. A further level costs far less than further draws.
_SLOWEST_DECAY = 0.9  # Of the mean correction, from one level to the next.
_MOST_GROWTH, _MARGIN = 16, 1.01
_STEEPEST_VARIANCE = 8  # A level is planned for as if its variance had fallen at most so much.
_ERRORS_TO_DISAGREE = 5


class Ladder(NamedTuple):
    """The evidence about each level's correction and its fine value. Unused levels hold zeros.

    Attributes:
        rounding: how large a correction may be from rounding alone.
    """

    corrections: Evidence
    fine: Evidence
    rounding: Array

    @classmethod
    def of(cls, xp: Namespace, tallies: Tally, eps: float) -> "Ladder":
        """From tallies whose columns are the corrections and then the fine values."""
        size, is_used = tallies.count.shape[-1] // 2, tallies.count[:, :1] > 0

        def evidence(columns: slice) -> Evidence:
            found = tallies.columns(columns).scaled_evidence(xp)
            names = ("value", "variance", "least", "most")
            zeroed = {name: xp.where(is_used, getattr(found, name), 0) for name in names}
            return found._replace(
                n=xp.maximum(found.n, 1), finite=found.finite | ~is_used, **zeroed
            )

        fine = evidence(slice(size, None))
        rounding = 64 * eps * (xp.abs(fine.value) + fine.deviation(xp)).max(axis=0)
        return cls(evidence(slice(size)), fine, rounding)


@dataclasses.dataclass(frozen=True)
class MultilevelRule:
    """`first` is the number of draws with which a level starts, and `n` those that each has."""

    costs: tuple[float, ...]
    alpha: float
    first: int
    budget: int

    def evidence(self, xp: Namespace, ladder: Ladder, n: Array) -> Evidence:
        """As if from one sample of all the draws, whose mean has the moments of the levels' sum."""
        each, finest = ladder.corrections, xp.sum(n > 0) - 1
        total, errors = n.astype(each.value.dtype).sum(keepdims=True), each.standard_error(xp)
        unit = unit_of(xp, errors.max(axis=0))
        variance = ((errors / unit) ** 2).sum(axis=0)
        shares = (errors / unit) ** 2 / unit_of(xp, variance)
        skewness = (shares**1.5 * xp.sqrt(each.squared_skewness / each.n)).sum(axis=0)
        value, (bias, decay) = each.value.sum(axis=0), self._bias(xp, ladder, finest)
        return Evidence(
            n=total,
            value=value,
            variance=total * variance,
            squared_skewness=total * skewness**2,
            kurtosis=1 + total * (shares**2 * (each.kurtosis - 1) / each.n).sum(axis=0),
            least=value,
            most=value,
            varied=each.varied.any(axis=0),
            finite=each.finite.all(axis=0),
            unit=unit,
            bias=bias,
            doubt=first_status(
                xp,
                (_levels_disagree(xp, ladder, n), Status.LEVELS_DISAGREE),
                (_is_weakly_coupled(xp, ladder, finest), Status.WEAK_COUPLING),
                (decay >= _SLOWEST_DECAY, Status.BIAS_NOT_FALLING),
            ),
        )

    def verdict(self, xp: Namespace, goal: Goal, evidence: Evidence) -> Verdict:
        return verdict_at(xp, _RULE, self.first, goal, evidence, self.alpha)

    def is_too_coarse(self, xp: Namespace, goal: Goal, evidence: Evidence) -> Array:
        return evidence.bias > _SHARE_FOR_BIAS * _RULE.target(xp, evidence.value, goal)

    def plan(self, xp: Namespace, goal: Goal, ladder: Ladder, n: Array) -> Array:
        """The draws that each level should have next. The run ends when they are `n`."""
        evidence, counts = self.evidence(xp, ladder, n), n.astype(ladder.rounding.dtype)
        needed, is_sampled = self._needed(xp, goal, ladder, evidence, counts)
        more = xp.maximum(_rounded_up(xp, xp.minimum(needed, _MOST_GROWTH * counts)) - counts, 0)
        room = (xp.asarray(self.budget, n.dtype) - xp.minimum(n.sum(), self.budget)).astype(
            more.dtype
        )
        more = xp.floor(more * xp.minimum(1, (1 - 1e-6) * room / xp.maximum(more.sum(), 1)))

        # The bias is judged last, when the finest corrections are as precise as they will be.
        # Finer levels cannot mend a faulty model, and would cost ever more.
        is_stalled = evidence.doubt == Status.BIAS_NOT_FALLING
        is_faulty = ((evidence.doubt != Status.OK) & ~is_stalled).any()
        refines = (self.is_too_coarse(xp, goal, evidence) | is_stalled).any() & ~is_faulty
        is_new = (xp.arange(len(n)) == (n > 0).sum()) & refines & (room >= self.first)
        more = xp.where(is_sampled, is_new * self.first, more)
        return n + xp.where(evidence.finite.all(), more, 0).astype(n.dtype)

    def _needed(
        self, xp: Namespace, goal: Goal, ladder: Ladder, evidence: Evidence, counts: Array
    ) -> tuple[Array, Array]:
        """Draws in proportion to √(variance / cost), and whether there are enough already."""
        target = _RULE.target(xp, evidence.value, goal)
        # At the finest level allowed, more draws can still make up for a modest bias.
        is_made_up_for = (counts[-1] > 0) & (evidence.bias < 0.7 * target)
        allowed = (1 - _SHARE_FOR_BIAS) * target
        allowed = xp.where(is_made_up_for, xp.minimum(allowed, target - evidence.bias), allowed)
        excess = _RULE.half_width(xp, evidence, self.alpha, goal) / allowed
        excess = xp.where(evidence.varied, excess, 0)

        deviations = _cautious_deviations(xp, ladder.corrections) * (counts > 0)[:, None]
        deviations = deviations / unit_of(xp, evidence.standard_error(xp))
        roots = np.sqrt(np.divide(self.costs, self.costs[0]))[:, None].astype(counts.dtype)
        needed = _MARGIN * excess**2 * deviations / roots * (deviations * roots).sum(axis=0)
        needed = xp.where(deviations > 0, needed, 0).max(axis=1)

        given_up = _RULE.gives_up(xp, evidence._replace(n=counts[0]), self.first, goal)
        is_trusted = xp.where(evidence.varied, _RULE.trusts(xp, evidence), given_up)
        needed = xp.where(
            (is_trusted | (target == xp.inf)).all(), needed, xp.maximum(needed, 2.5 * counts)
        )
        return needed, (excess <= 1).all() & (needed <= 2 * counts).all()

    def _bias(self, xp: Namespace, ladder: Ladder, finest: Array) -> tuple[Array, Array]:
        """The sum of the corrections beyond the finest level, and the ratio at which they fall."""
        sizes = xp.abs(ladder.corrections.value)
        noise = ladder.corrections.standard_error(xp) + ladder.rounding
        level = xp.arange(len(sizes))[:, None]
        is_recent = (level > finest - 3) & (level <= finest) & (level >= 1)
        # They are taken to fall as the cost grows, unless they are seen to fall more slowly.
        later = xp.where(is_recent & (level >= 2), xp.maximum(sizes - noise, 0), 0)[1:]
        earlier = xp.where((is_recent & (level >= 2))[1:], (sizes + noise)[:-1], 0)
        decay = later.sum(axis=0) / unit_of(xp, earlier.sum(axis=0))
        costs = xp.asarray(self.costs, sizes.dtype)
        ratio = xp.clip(
            decay, xp.clip(costs[finest - 1] / costs[finest], 0.25, 0.5), _SLOWEST_DECAY
        )
        # One correction may be small by chance, or as it changes sign.
        carried = sizes * ratio ** xp.clip(finest - level, 0, 2)
        return xp.where(is_recent, carried, 0).max(axis=0) * ratio / (1 - ratio), decay


def _cautious_deviations(xp: Namespace, corrections: Evidence) -> Array:
    """A level whose corrections are rare may have shown few or none of them."""
    seen, fall = corrections.deviation(xp), _STEEPEST_VARIANCE**0.5
    rows = [seen[0], xp.where(corrections.varied[1], seen[1], seen[0] / fall**2)]
    for row in seen[2:]:
        rows.append(xp.maximum(row, rows[-1] / fall))
    return xp.stack(rows)


def _is_weakly_coupled(xp: Namespace, ladder: Ladder, finest: Array) -> Array:
    """Whether the finest correction varies more than a plain draw, or as much as a coarse one."""
    each = ladder.corrections
    deviations, error = each.deviation(xp), xp.sqrt((each.kurtosis - 1) / each.n)
    least = deviations[finest] / (1 + error[finest]) - ladder.rounding
    coarser = (deviations * (1 + error))[xp.maximum(finest - 3, 0)]
    has_stalled = (finest > 3) & (coarser > 0) & (least > 0.8 * coarser)
    return has_stalled | (least > ladder.fine.deviation(xp).max(axis=0))


def _levels_disagree(xp: Namespace, ladder: Ladder, n: Array) -> Array:
    """Whether the mean of some level's coarse values is not that of the fine ones below."""
    each, fine = ladder.corrections, ladder.fine
    gaps = xp.abs(fine.value[1:] - each.value[1:] - fine.value[:-1])
    inverse = 1 / fine.n[1:] + 1 / fine.n[:-1]
    # The last term allows for rare draws that one level has seen and the other has not.
    errors = fine.deviation(xp).max(axis=0) * xp.sqrt(inverse) + each.standard_error(xp)[1:]
    errors = errors + (fine.most - fine.least).max(axis=0) * inverse / 3
    return ((n[1:, None] > 0) & (gaps > _ERRORS_TO_DISAGREE * errors + ladder.rounding)).any(axis=0)


def _rounded_up(xp: Namespace, counts: Array) -> Array:
    """To six binary digits, so that rounding seldom changes a plan."""
    step = xp.ldexp(xp.ones_like(counts), xp.maximum(xp.frexp(counts)[1] - 6, 0))
    return xp.ceil(counts / step) * step
