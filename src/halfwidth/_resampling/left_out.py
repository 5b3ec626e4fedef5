"""Leave-out values in bounded room, which a result keeps so that `map` still has BCa."""

from collections.abc import Iterable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.influence import InfluenceSums
from halfwidth._resampling.path import LeftOut
from halfwidth._resampling.schemes.stratified import centred_within

# For one sample: (units, components) shifts of the value, and how many units each row stands for.
KeptLeftOut: TypeAlias = tuple[Array, Array]

_MOST_UNITS, _FEWEST_UNITS, _MOST_CELLS = 2048, 64, 2**20
_GROUPING = Stream(*np.array([1, 0], np.uint32))  # Fixed: the acceleration depends on data alone.


def units_to_keep(width: int, groups: int = 1) -> int:
    """For each of `groups` results of `width` components."""
    return max(_FEWEST_UNITS, min(_MOST_UNITS, 4 * _MOST_UNITS // groups, _MOST_CELLS // width))


def kept(xp: Namespace, sample: LeftOut, most: int | None = None) -> KeptLeftOut:
    shifts, repeats = sample.shifts, sample.repeats
    if repeats is not None:
        return shifts, xp.asarray(repeats, shifts.dtype)
    if sample.strata is not None:
        shifts = centred_within(xp, sample.strata, shifts) + shifts.mean(axis=0)
    if isinstance(sample.used, int):
        shifts = shifts[: sample.used]
    used = xp.arange(len(shifts)) < sample.used
    shifts = xp.where(used[:, None], shifts, 0)
    if len(shifts) <= (most or units_to_keep(shifts.shape[1])):
        return shifts, used.astype(shifts.dtype)
    return kept(xp, condensed([shifts], most), most)


def condensed(parts: Iterable[Array], most: int | None = None) -> LeftOut:
    """Shifts, a run of units at a time, summed in fixed random groups of units.

    The sums of squares and of cubes of any linear function of them keep their expectations.
    """
    total: Array = np.zeros((), np.float32)
    start = 0
    for shifts in parts:
        xp, groups = namespace(shifts), most or units_to_keep(shifts.shape[1])
        codes = uniform_below(_GROUPING.words(0, start + xp.arange(len(shifts))), groups)
        counted = xp.concatenate([shifts, xp.ones_like(shifts[:, :1])], axis=1)
        total, start = total + _sums_by_code(counted, codes, groups), start + len(shifts)
    sums, sizes = total[:, :-1], total[:, -1:]
    return LeftOut(sums - sizes * (sums.sum(axis=0) / start), len(sums))


def _sums_by_code(values: Array, codes: Array, groups: int) -> Array:
    if namespace(values) is np:
        width = values.shape[1]
        cells = codes[:, None].astype(np.intp) * width + np.arange(width)
        return np.bincount(cells.ravel(), values.ravel(), groups * width).reshape(groups, width)
    order = jnp.argsort(codes)  # Adding by scatter is not reproducible on a GPU.
    running = jnp.pad(jnp.cumsum(values[order], axis=0), [(1, 0), (0, 0)])
    return jnp.diff(running[jnp.searchsorted(codes[order], jnp.arange(groups + 1))], axis=0)


def acceleration_sums(xp: Namespace, samples: list[KeptLeftOut]) -> Array:
    """`Path.influence_sums`, from kept leave-out values."""
    influences = []
    for shifts, repeats in samples:
        units, relative = repeats.sum(), shifts - shifts[0]  # Equal shifts give exactly 0.
        relative = xp.where(repeats[:, None] > 0, relative, 0)
        mean = (repeats[:, None] * relative).sum(axis=0) / units
        influences.append((mean - relative) * (units - 1) / units)
    repeats = xp.concatenate([repeats for _, repeats in samples])[:, None]
    return InfluenceSums.of(xp, xp.concatenate(influences), repeats).stacked()
