"""The jackknife's leave-out values, and the summaries of them that BCa and `map` need."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._inputs.groups import Groups
from halfwidth._random.generator import Stream, uniform_below

# For one sample: (units, components) shifts of the value, and how many units each row stands for.
KeptLeftOut: TypeAlias = tuple[Array, Array]

_MOST_UNITS, _FEWEST_UNITS, _MOST_CELLS = 2048, 64, 2**20
# From measured coverage and false alarms: see docs/small-samples.md.
_FEWEST_CARRIERS, _MOST_TAKING_PART, _SPARSE_SHARE = 10, 64, 1 / 6
_LEAST_WIDENING = 1.05
_GROUPING = Stream(*np.array([1, 0], np.uint32))  # Fixed: the acceleration depends on data alone.


class LeftOut(NamedTuple):
    """How far each component moves when each unit of one sample is left out.

    Attributes:
        used: how many of the first rows of `shifts` count.
        repeats: how many units each row stands for. Only `quick_leave_out` gives it.
        eps: the relative rounding error of the values that were subtracted, if any were.
    """

    shifts: Array
    used: Numeric
    strata: Groups | None = None
    repeats: Array | None = None
    eps: float = 0.0

    def mean_shift(self, xp: Namespace) -> Array:
        return self._used_only(xp, self.shifts).sum(axis=0) / self.used

    def influence(self, xp: Namespace) -> Array:
        """Each unit's share of the estimate's error."""
        if self.strata is not None:
            centred = self.strata.centred(xp, self.shifts)
        else:
            relative = self._replace(shifts=self.shifts - self.shifts[0])  # Equal shifts give 0.
            centred = self._used_only(xp, relative.shifts - relative.mean_shift(xp))
        return -centred * ((self.used - 1) / self.used)

    def _used_only(self, xp: Namespace, values: Array) -> Array:
        if isinstance(self.used, int):
            return values[: self.used]
        return xp.where(xp.arange(len(values))[:, None] < self.used, values, 0)


class InfluenceSums(NamedTuple):
    """For each component, the sums of powers of the units' influence, measured in `scale`.

    Without that unit, the powers would overflow or vanish for data near 10¹²⁰ or 10⁻¹²⁰.
    """

    scale: Array
    units: Array
    sizes: Array  # The sum of the absolute values.
    squares: Array
    cubes: Array
    fourths: Array

    @classmethod
    def of(cls, xp: Namespace, influence: Array, repeats: Array | None = None) -> "InfluenceSums":
        """From a row for each unit, or for each `repeats` alike units."""
        scale = xp.abs(influence).max(axis=0)
        scaled = influence / xp.where(scale > 0, scale, 1)
        squared = scaled * scaled
        powers = (xp.abs(scaled), squared, squared * scaled, squared * squared)
        if repeats is None:
            return cls(scale, xp.full_like(scale, len(scaled)), *(x.sum(axis=0) for x in powers))
        units = xp.full_like(scale, repeats.sum())
        return cls(scale, units, *((x * repeats).sum(axis=0) for x in powers))

    @classmethod
    def of_kept(cls, xp: Namespace, samples: Iterable[KeptLeftOut]) -> "InfluenceSums":
        def of_sample(shifts: Array, repeats: Array) -> InfluenceSums:
            units, repeats = repeats.sum(), repeats[:, None]
            relative = xp.where(repeats > 0, shifts - shifts[0], 0)  # Equal shifts give exactly 0.
            mean = (repeats * relative).sum(axis=0) / units
            sums = cls.of(xp, (mean - relative) * (units - 1) / units, repeats)
            # A group that a component does not read has no units among those of that component.
            return sums._replace(units=xp.where(sums.scale > 0, sums.units, 0))

        return cls.joined(xp, [of_sample(*sample) for sample in samples])

    @classmethod
    def joined(cls, xp: Namespace, parts: list["InfluenceSums"]) -> "InfluenceSums":
        """The sums of independent samples, or of the parts of one, taken together."""
        if len(parts) == 1:
            return parts[0]
        scales, *sums = map(xp.stack, zip(*parts, strict=True))
        scale = scales.max(axis=0)
        shares = scales / xp.where(scale > 0, scale, 1)
        return cls(scale, *((own * shares**k).sum(axis=0) for k, own in enumerate(sums)))

    def times(self, xp: Namespace, slope: Array) -> "InfluenceSums":
        """Those of a function of the statistic that has this derivative."""
        return self._replace(scale=self.scale * xp.abs(slope), cubes=self.cubes * xp.sign(slope))

    def carriers(self, xp: Namespace) -> Array:
        """How many equal units would share the variance as evenly as these do."""
        return xp.where(
            self.fourths > 0, self.squares**2 / xp.where(self.fourths > 0, self.fourths, 1), np.inf
        )

    def are_few(self, xp: Namespace) -> Array:
        """Whether a few units carry the variance and the others next to none, as rare events do.

        One large value in a skewed sample carries much of it too, but leaves the others their part.
        """
        taking_part = self.sizes**2 / xp.where(self.squares > 0, self.squares, 1)
        is_sparse = taking_part < xp.minimum(_MOST_TAKING_PART, _SPARSE_SHARE * self.units)
        return is_sparse & (self.carriers(xp) < _FEWEST_CARRIERS)

    def may_be_zero(self, value: Array) -> Array:
        """Whether the statistic is within two of the jackknife's standard errors of 0."""
        return namespace(value).abs(value) < 2 * self.scale * self.squares**0.5


def units_to_keep(width: int, groups: int = 1) -> int:
    """For each of `groups` results of `width` components."""
    return max(_FEWEST_UNITS, min(_MOST_UNITS, 4 * _MOST_UNITS // groups, _MOST_CELLS // width))


def kept(xp: Namespace, sample: LeftOut, most: int | None = None) -> KeptLeftOut:
    """Leave-out values in bounded room. A result keeps them so that `map` still has BCa."""
    shifts, repeats = sample.shifts, sample.repeats
    if repeats is not None:
        return shifts, xp.asarray(repeats, shifts.dtype)
    if sample.strata is not None:
        shifts = sample.strata.centred(xp, shifts) + shifts.mean(axis=0)
    if isinstance(sample.used, int):
        shifts = shifts[: sample.used]
    used = xp.arange(len(shifts)) < sample.used
    shifts = xp.where(used[:, None], shifts, 0)
    if len(shifts) <= (most or units_to_keep(shifts.shape[1])):
        return shifts, used.astype(shifts.dtype)
    return kept(xp, condensed([shifts], most), most)


def condensed(parts: Iterable[Array], most: int | None = None) -> LeftOut:
    """Shifts, given a run of units at a time, summed in fixed random groups of units.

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


def widening(xp: Namespace, samples: list[LeftOut], strata: list[Groups | None]) -> Array:
    """The factor that restores the spread that small strata lose, or 1 where they lose little.

    Resampling a stratum of m rows gives (m - 1) / m of its variance.
    """
    drawn, right = [], []
    unit = xp.stack([xp.abs(sample.shifts).max(axis=0) for sample in samples]).max(axis=0)
    for sample, own in zip(samples, strata, strict=True):
        squares = (sample.influence(xp) / xp.where(unit > 0, unit, 1)) ** 2
        sizes = xp.full(1, np.inf) if own is None else xp.asarray(own.sizes, float)[own.codes]
        factors = 1 + 1 / xp.maximum(sizes - 1, 1)
        drawn.append(squares.sum(axis=0))
        # Where rows were left out in groups, each stratum is taken to vary alike.
        is_by_row = sample.strata is not None and len(factors) == len(squares)
        right.append(((factors[:, None] if is_by_row else factors.mean()) * squares).sum(axis=0))
    factor = xp.sqrt(sum(right) / sum(drawn))
    return xp.where(factor > _LEAST_WIDENING, factor, 1)
