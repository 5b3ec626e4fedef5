"""Applying a rule to the evidence at a look."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.types import Array, Integers, Namespace, Numeric, PyTree
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence
from halfwidth._results.status import Status
from halfwidth._simulation.stopping.base import Goal, Plan, Rule
from halfwidth._simulation.stopping.normal import NormalRule


class Verdict(NamedTuple):
    """`half_width`, `target` and `met` are per component; `stop` and `forecast` are per look.

    `forecast` is about how many draws the run will take in all.
    """

    half_width: Array
    target: Array
    met: Array
    stop: Array
    forecast: Array


Judge = Callable[[Evidence], Verdict]


def verdict_at(
    xp: Namespace, rule: Rule, min_samples: int, goal: Goal, evidence: Evidence, alpha: Numeric
) -> Verdict:
    """A sequential rule's verdict, with each component's interval at the error rate `alpha`."""
    half_width = rule.half_width(xp, evidence, alpha, goal)
    if evidence.bias is not None:
        half_width = half_width + evidence.bias
    target = rule.target(xp, evidence.value, goal)
    informed = evidence.varied | rule.needs_bounds
    met = (informed & rule.trusts(xp, evidence) & (half_width <= target)) | (target == xp.inf)
    if evidence.doubt is not None:  # More draws may dispel this one.
        met = met & ((evidence.doubt != Status.FEW_RATIOS) | (target == xp.inf))
    settled = met | (~informed & rule.gives_up(xp, evidence, min_samples, goal))
    failed = ~evidence.finite | goal.breached(evidence)
    growth = xp.maximum((half_width / target) ** (1 / rule.order), 1)
    growth = xp.where(informed & (half_width < xp.inf), growth, 2)
    forecast = (evidence.n * xp.where(settled, 1, growth)).max(axis=-1)
    return Verdict(half_width, target, met, settled.all(axis=-1) | failed.any(axis=-1), forecast)


def sequential_verdict(
    xp: Namespace, rule: Rule, level: Level, min_samples: int, goal: Goal, evidence: Evidence
) -> Verdict:
    """On the host, `evidence` is a batch of looks in order."""
    at = functools.partial(verdict_at, xp, rule, min_samples, goal)
    verdict = at(evidence, level.least_alpha)
    if not level.crossed:
        return verdict

    def exact(evidence: Evidence) -> Verdict:
        return at(evidence, level.alpha(xp, evidence.covariance))

    # The sup-t rate is costly, so it is found only where the uncorrected one would stop the run.
    may_stop = at(evidence, 1 - level.confidence).stop
    if xp is not np:
        found = jax.lax.cond(in_any_lane(may_stop), exact, lambda _: verdict, evidence)
        return jax.tree.map(lambda a, b: xp.where(may_stop, a, b), found, verdict)
    for look in np.flatnonzero(may_stop):
        found = exact(take(evidence, look))
        for field, value in zip(verdict, found, strict=True):
            field[look] = value
        if found.stop:
            break
    return verdict


def fixed_size_verdict(
    xp: Namespace, level: Level, goal: Goal, size: Integers, evidence: Evidence
) -> Verdict:
    """Stops early only for a draw that is not finite. The widths are just for showing progress."""
    rule = NormalRule()
    half_width = rule.half_width(xp, evidence, level.least_alpha, goal)
    stop = ~xp.all(evidence.finite, axis=-1)
    target = rule.target(xp, evidence.value, goal)
    forecast = xp.full(stop.shape, size, half_width.dtype)
    return Verdict(half_width, target, half_width <= target, stop, forecast)


def pilot_verdict(
    xp: Namespace, plan: Plan, level: Level, goal: Goal, budget: int, evidence: Evidence
) -> Verdict:
    ready = plan.is_ready(xp, evidence, level.least_alpha, goal, budget)
    given_up = plan.rule.gives_up(xp, evidence, plan.pilot, goal)
    verdict = fixed_size_verdict(xp, level, goal, 0, evidence)
    stop = verdict.stop | (ready | given_up | (verdict.target == xp.inf)).all(axis=-1)
    return verdict._replace(stop=stop, forecast=2 * evidence.n[..., 0])


def take(tree: PyTree, index: Integers | slice | None) -> PyTree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
