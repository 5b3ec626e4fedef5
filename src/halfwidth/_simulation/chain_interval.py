"""An interval from the dependent draws of several chains."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Literal

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._formulas.batch_means import FEWEST_ROWS
from halfwidth._formulas.r_hat import agreement_of
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.warm_up import warm_up_length
from halfwidth._inputs import tables
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status, warn_about, warn_caller
from halfwidth._simulation import given, results, steady_state
from halfwidth._simulation.influence import influence_of
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._simulation.stopping.quantities import Quantity, quantity_of
from halfwidth._simulation.stopping.several import SeveralQuantities, one_or_several

_AXES = "draws must have the axes (chain, draw, ...)"
_SWAP = "if the draws come first, as from lax.scan, pass np.swapaxes(draws, 0, 1)"


@own_settings()
def chain_interval(
    draws: PyTree,
    *,
    statistic: object = None,
    confidence: float = 0.95,
    simultaneous: str | None = None,
    warm_up: int | Literal["auto"] | None = None,
) -> Estimate:
    """A confidence interval for a mean, or another statistic, of the law that chains draw from.

    It measures the Monte Carlo error, and is not a credible interval. The chains are laid end to
    end and given to batch means, so any difference between them widens it. The result also has
    `ess`, the effective sample size of each component, and `r_hat`, the rank-normalised split
    R-hat of Vehtari and others (2021).

    Args:
        draws: an array with the axes (chain, draw, ...), or a dict or a tuple of them.
        statistic: from `halfwidth.stats`: a function of means, a quantile or an expected
            shortfall, or a dict of them.
        simultaneous: "bonferroni" or "sup-t", for intervals that cover all components at once.
        warm_up: the number of first draws to drop from each chain, or "auto" to find it by MSER-5.

    >>> import halfwidth as hw, numpy as np
    >>> estimate = hw.chain_interval(np.random.default_rng(0).normal(size=(4, 1000)))
    >>> estimate.status, round(float(estimate.r_hat), 2)
    (Status.OK, 1.0)
    """
    warm_up = steady_state.checked_warm_up(warm_up)
    xp: Namespace = jnp if is_traced() else np
    shape, chains = _checked(xp, draws, warm_up)
    quantity = one_or_several(statistic, functools.partial(quantity_of, shape=shape), simultaneous)
    level = Level.checked(confidence, simultaneous, quantity.layout.size)
    with np.errstate(all="ignore"):
        found: Integers = warm_up_length(xp, chains)[0] if warm_up == "auto" else 0
        rows, skipped = _end_to_end(xp, chains, found)
        parts = quantity.parts if isinstance(quantity, SeveralQuantities) else (quantity,)
        each = [_flat_estimate(xp, part, level, rows, len(chains), skipped) for part in parts]
    flat = results.joined(xp, each)
    n, found = chains.shape[0] * (chains.shape[1] - found), int(found) if xp is np else found
    if xp is np:
        warn_about(flat.status)
    return results.shaped(
        flat,
        quantity.layout,
        n=int(n) if xp is np else n,
        warm_up=found if warm_up == "auto" else warm_up,
    )


def _flat_estimate(
    xp: Namespace, quantity: Quantity, level: Level, rows: Array, chains: int, skipped: Integers
) -> Estimate:
    influence = influence_of(xp, quantity, rows, skipped)
    evidence, batches = steady_state.evidence_of(xp, influence.series, level.crossed, skipped)
    reach = steady_state.reach_of(xp, evidence, batches, level)
    ess = steady_state.effective_size(xp, influence.series, evidence, skipped)
    evidence, reach = influence.carried_over(evidence, reach)
    r_hat, disagree = agreement_of(xp, influence.compared, chains, skipped)
    degenerate, too_short = steady_state.doubts_of(evidence, batches)
    unbounded = xp.isinf(reach[0] + reach[1]), Status.SERIES_TOO_SHORT
    cases = [degenerate, (disagree, Status.CHAINS_DISAGREE), too_short, unbounded]
    flat = results.flat_estimate(xp, evidence, reach, cases, level, steady_state.BATCH_MEANS)
    return dataclasses.replace(flat, _ess=ess, _r_hat=r_hat)


def _checked(xp: Namespace, draws: PyTree, warm_up: int | str | None) -> tuple[DrawShape, Array]:
    """The shape of a draw, and a (chain, draw, component) array without any fixed warm-up."""
    arrays = given.as_arrays(_chains_first(draws), "draws")
    leading = {array.shape[:2] for array in tables.arrays_of(arrays)}
    if len(leading) != 1 or len(min(leading)) < 2:
        hint = "for a single chain, pass draws[None]" if len(leading) == 1 else "they must agree"
        raise ValueError(f"{_AXES}, got the leading axes {sorted(leading)}; {hint}")
    (count, length), start = min(leading), warm_up if isinstance(warm_up, int) else 0
    least = start + FEWEST_ROWS * (2 if warm_up == "auto" else 1)
    if count < 1 or length < least:
        raise ValueError(
            f"{_AXES}, with at least {least:,} draws{' for this warm_up' * bool(warm_up)}, got "
            f"{count:,} chains of {length:,}" + f"; {_SWAP}" * (count > length)
        )
    like = given.one_draw(arrays, 2)
    shape = given.shape_of(like, draws)
    chains = given.flat(xp, shape.layout, given.leaves_in(like, arrays) or [])[:, start:]
    if not isinstance(chains, np.ndarray):
        return shape, chains
    if fault := given.first_non_finite(chains, shape.layout):
        what, (chain, draw) = fault
        raise ValueError(f"draws has {what} at draw {start + draw} of chain {chain} (from 0)")
    if count > length and not _follows_axis_1(chains):
        warn_caller(
            f"{_AXES}, and these look swapped: {count:,} chains of {length:,}; {_SWAP}", UserWarning
        )
    return shape, chains


def _chains_first(draws: PyTree) -> PyTree:
    """Arrays that name their axes, as those of ArviZ do, are read by those names."""
    if isinstance(draws, Mapping):
        return tables.mapping_like(draws, [(k, _chains_first(v)) for k, v in draws.items()])
    if {"chain", "draw"} <= set(getattr(draws, "dims", ())):
        return np.asarray(draws.transpose("chain", "draw", ...))
    return draws


def _follows_axis_1(chains: np.ndarray) -> bool:
    """Whether neighbouring draws are tied to each other more than neighbouring chains are."""
    spread = chains.var(axis=(0, 1))
    steps = (np.mean(np.diff(chains, axis=axis) ** 2, axis=(0, 1)) for axis in (0, 1))
    across, along = (np.sum(abs(1 - step[spread > 0] / spread[spread > 0] / 2)) for step in steps)
    return bool(along > 2 * across)


def _end_to_end(xp: Namespace, chains: Array, dropped: Integers) -> tuple[Array, Integers]:
    """The rows, and how many of the first to pass over, since a trace cannot drop them."""
    count, length, width = chains.shape
    if xp is np or isinstance(dropped, int):
        return chains[:, dropped:].reshape(-1, width), 0
    place = xp.maximum(xp.arange(count * length) - count * dropped, 0)
    return chains[
        place // (length - dropped), dropped + place % (length - dropped)
    ], count * dropped
