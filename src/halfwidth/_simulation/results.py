"""From flat components to the `Estimate` that a user gets."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._formulas.mean_bounds import FORMULAS, Sample
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence
from halfwidth._inputs import checks
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, first_status
from halfwidth._simulation.stopping.base import Goal

_PER_COMPONENT = ("value", "standard_error", "low", "high", "half_width", "_ess", "_r_hat")


def flat_estimate(
    xp: Namespace,
    evidence: Evidence,
    reach: tuple[Numeric, Numeric],
    cases: Sequence[tuple[Array | bool, Status]],
    level: Level,
    method: str,
    alternative: str = "two-sided",
) -> Estimate:
    """`reach` is how far the interval goes below and above the value. `n` is left to fill in."""
    value, (below, above) = evidence.value, reach
    undefined = ~evidence.finite | ~xp.isfinite(value) | xp.isnan(below + above)
    error = evidence.standard_error(xp)
    lost = evidence.varied & (evidence.variance > 0) & (error < np.finfo(error.dtype).tiny)
    faults = [(undefined, Status.NON_FINITE), (lost, Status.UNDERFLOW)]
    if evidence.doubt is not None:
        faults.insert(1, (evidence.doubt != Status.OK, evidence.doubt))
    if evidence.settled is not None:
        faults.append((~evidence.settled, Status.NOT_STEADY))
    half_width = {"two-sided": (below + above) / 2, "less": above, "greater": below}[alternative]
    return Estimate(
        value=value,
        standard_error=error,
        low=value - (xp.inf if alternative == "less" else below),
        high=value + (xp.inf if alternative == "greater" else above),
        half_width=xp.where(evidence.finite, half_width, xp.nan),
        n=0,
        confidence=level.confidence,
        method=level.label(method),
        status=first_status(xp, *faults, *cases),
        warm_up=evidence.warm_up,
    )


def joined(xp: Namespace, parts: Sequence[Estimate]) -> Estimate:
    """Flat estimates as one, with the components of each in turn."""
    names = (name for name in (*_PER_COMPONENT, "status") if getattr(parts[0], name) is not None)
    fields: dict[str, PyTree] = {
        name: xp.concatenate([getattr(part, name) for part in parts]) for name in names
    }
    return dataclasses.replace(parts[0], **fields)


def shaped(estimate: Estimate, layout: Layout, **others: PyTree) -> Estimate:
    fields = {
        name: layout.unflatten(getattr(estimate, name))
        for name in _PER_COMPONENT
        if getattr(estimate, name) is not None
    }
    return dataclasses.replace(
        estimate, **fields, status=layout.unflatten_status(estimate.status), **others
    )


def check_fixed_method(method: str, bounds: PyTree, level: Level, *others: str) -> None:
    checks.choice("method", method, (*FORMULAS, *others))
    formula = FORMULAS.get(method, FORMULAS["t"])
    if formula.draws == "bounded" and bounds is None:
        raise ValueError(f"method={method!r} needs bounds=(lowest, highest) on a draw")
    if formula.draws != "bounded" and bounds is not None:
        raise ValueError(f"bounds is for method='bernstein' or 'hoeffding', not {method!r}")
    if not formula.is_asymptotic:
        level.refuse_sup_t(f"rests on the normal approximation, which method={method!r} avoids")


def fixed_size_estimate(
    xp: Namespace,
    evidence: Evidence,
    method: str,
    level: Level,
    goal: Goal,
    alternative: str = "two-sided",
    *,
    std_is_known: bool = False,
    df: Numeric | None = None,
) -> Estimate:
    """A flat estimate by one of `FORMULAS`."""
    formula, sides = FORMULAS[method], 2 if alternative == "two-sided" else 1
    error = evidence.standard_error(xp)
    df = evidence.n - 1 if df is None else df
    sample = Sample(evidence.n, evidence.value, error, df, goal.highest - goal.lowest, sides)
    reach = formula.reach(xp, sample, level.alpha(xp, evidence.covariance, sides) / sides)
    outside = not_binary(xp, evidence) if formula.draws == "binary" else goal.breached(evidence)
    needs_variation = formula.draws == "any" and not std_is_known
    cases = [
        (outside, Status.OUT_OF_BOUNDS),
        (~evidence.varied & needs_variation, Status.DEGENERATE),
    ]
    if method == "chebyshev" and not std_is_known:
        method = "chebyshev-approximate"
    return flat_estimate(xp, evidence, reach, cases, level, method, alternative)


def not_binary(xp: Namespace, evidence: Evidence) -> Array:
    """Draws in [0, 1] have the variance p (1 - p) only if each is 0 or 1."""
    least, most, share = evidence.least, evidence.most, evidence.value
    ends_fit = ((least == 0) | (least == 1)) & ((most == 0) | (most == 1))
    spread = evidence.unscaled(xp).variance * (evidence.n - 1) / evidence.n
    slack = 1e-4 * spread + 4 * np.finfo(np.float32).eps * share
    return ~ends_fit | (share * (1 - share) - spread > slack)
