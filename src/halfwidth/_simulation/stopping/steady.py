"""The evidence of independent chains about their steady state, and the rule that judges it.

The chains' means are independent, so they give the interval. But they all share the bias of the
start, which more chains do not shrink. So the warm-up is found with all chains at once, at the
precision of the interval itself: a stretch from c / 2 to c is biased if it differs significantly
from all that follows it. Half as much again as the last such c is dropped, and at least twice the
chains' correlation time. The run has settled if that c is in its first third, and if it is at
least ten correlation times long.
"""

import dataclasses

import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Integers, Namespace, Numeric
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.student import t_from_normal
from halfwidth._formulas.tally import Evidence, Tally, constant, unit_of
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.guarded import GuardedRule
from halfwidth._simulation.stopping.quantities import Quantity, by_delta_method

BATCHES = 64  # A chain keeps this many sums, of which more than half are in use.
FEWEST_STEPS, MOST_STEPS = BATCHES // 2, 2**30
_STEPS_BEFORE_A_LOOK = 1024
_FALSE_BIAS = 0.001  # The chance that a steady stretch is taken for a biased one.
_CORRELATION_TIMES = 10


def batch_size(xp: Namespace, steps: Integers) -> Array:
    """The least power of two for which so many steps fit the batches."""
    sizes = xp.asarray(2 ** np.arange(25), np.int32)
    return sizes[(BATCHES * sizes[:-1] < xp.asarray(steps).astype(np.int32)).sum()]


@pytree
class SteadyMeans(Quantity):
    """Keeps a (chain, batch, column) array of sums. `rounding` is that of their arithmetic."""

    rounding: float = dataclasses.field(metadata=STATIC)
    keeps = "sums"
    looks_per_doubling = 4

    def evidence(
        self, xp: Namespace, kept: Array, n: Integers, origin: Array | None, crossed: bool
    ) -> Evidence:
        chains = len(kept)
        steps = xp.asarray(n // chains).astype(np.int32)
        size = batch_size(xp, steps)
        counts = xp.clip(steps - size * xp.arange(BATCHES), 0, size).astype(kept.dtype)[:, None]
        centre = constant(xp, kept[:, steps // size - 1].mean(axis=0) / size)
        centred = kept - counts * centre
        noise = 4 * self.rounding * xp.abs(centre)
        cut, settled = _warm_up(xp, constant(xp, centred), counts, steps // size, noise)

        is_kept, dropped = xp.arange(BATCHES)[:, None] >= cut, (cut * size).astype(np.int32)
        length = (steps - dropped).astype(kept.dtype)
        means = xp.where(is_kept, centred, 0).sum(axis=1) / length
        tally = Tally.of(xp, means, crossed or self.features is not None)
        tally = tally._replace(origin=tally.origin + centre)
        if self.features is None:
            found = tally.scaled_evidence(xp)
            floor = chains * (noise / unit_of(xp, found.unit)) ** 2
            found = found._replace(variance=found.variance + xp.where(found.varied, floor, 0))
        else:
            found = by_delta_method(xp, self.features, tally, length * chains, origin, crossed)
        # A chain counts as `length` draws, with the moments that give their mean those of its own.
        return found._replace(
            n=found.n * length,
            variance=found.variance * length,
            squared_skewness=found.squared_skewness * length,
            kurtosis=1 + (found.kurtosis - 1) * length,
            finite=found.finite & xp.isfinite(kept).all(),
            warm_up=dropped,
            settled=xp.broadcast_to(settled, found.value.shape),
        )


def _warm_up(
    xp: Namespace, sums: Array, counts: Array, full: Array, noise: Array
) -> tuple[Array, Array]:
    """How many of the `full` batches to drop, and whether the chains have settled."""
    chains, _, width = sums.shape
    unit = unit_of(xp, xp.abs(sums).max(axis=(0, 1)) / counts[0])
    sums, noise = sums / unit, noise / unit
    # Summed from the end, so that the start, however far off, blurs no later total.
    after, steps = (xp.cumsum(x[..., ::-1, :], axis=-2)[..., ::-1, :] for x in (sums, counts))
    ends = np.arange(1, BATCHES // 2 + 1)
    starts = ends // 2
    stretch = (after[:, starts] - after[:, ends]) / (steps[starts] - steps[ends])
    gaps = stretch - after[:, ends] / steps[ends]
    critical = t_from_normal(-normal_quantile(_FALSE_BIAS / 2 / width), chains - 1)
    limit = critical * gaps.std(axis=0, ddof=1) / chains**0.5 + noise
    is_biased = (xp.abs(gaps.mean(axis=0)) > limit).any(axis=-1) & (ends <= full // 2)
    last = xp.where(is_biased, ends, 0).max()
    cut = xp.minimum(ceil_div(3 * last, 2), full // 2)

    # The variance of a chain's total over that of its batches is their correlation time.
    number = xp.arange(BATCHES)[:, None]
    late = xp.where((number >= cut) & (number < full), sums, 0)
    apart = late.var(axis=0).sum(axis=0)
    time = (late.sum(axis=1).var(axis=0) / xp.where(apart > 0, apart, xp.inf)).max()
    cut = xp.clip(xp.ceil(2 * xp.nan_to_num(time)).astype(cut.dtype), cut, full // 2)
    return cut, (3 * last <= full) & (_CORRELATION_TIMES * time <= full)


@dataclasses.dataclass(frozen=True)
class SteadyRule(GuardedRule):
    """The default rule, with each chain's mean as a draw."""

    n_chains: int
    name = "markov-guarded"

    @property
    def first_look(self) -> int:
        return _STEPS_BEFORE_A_LOOK * self.n_chains

    def degrees_of_freedom(self, xp: Namespace, evidence: Evidence) -> Numeric:
        return self.n_chains - 1

    def trusts(self, xp: Namespace, evidence: Evidence) -> Array:
        return evidence.settled & super().trusts(xp, evidence)

    def gives_up(self, xp: Namespace, evidence: Evidence, first: int, goal: Goal) -> Array:
        return evidence.settled & super().gives_up(xp, evidence, first, goal)


def rule_for_chains(method: object, bounds: object, n_chains: int) -> SteadyRule:
    if bounds is not None:
        raise ValueError("bounds needs independent draws, which a markov_model does not make")
    if method not in (None, "guarded"):
        raise ValueError(f"method must be 'guarded' for a markov_model, got {method!r}")
    return SteadyRule(n_chains)
