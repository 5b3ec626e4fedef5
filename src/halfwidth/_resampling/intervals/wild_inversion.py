"""How far from the estimate the wild test still accepts, found exactly.

A replicate is at least as extreme as the data between roots of a quartic in t. The number that
are is a step function, which need not fall steadily: so all of its steps are looked at.
"""

from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.bisection import least_where
from halfwidth._resampling.kernels.regression.curves import Curves

_FEW_CURVES = 128
_COMPONENTS_AT_ONCE = 16


class Search(NamedTuple):
    """One component's search: t is accepted where `needed` of these curves reach it.

    Every t below `low` is known to be accepted, and every t above `high` rejected.
    """

    curves: Curves
    needed: Numeric
    low: Numeric
    high: Numeric


def farthest(dtype: np.dtype) -> float:
    """The t that stands for infinity. Beyond it, a curve's rounding errors would decide."""
    return float(np.finfo(dtype).eps) ** (-1 / 3)


def slack(t: Array) -> Array:
    """Values of t closer than this are the same but for rounding."""
    return float(np.finfo(t.dtype).eps) ** (2 / 3) * (1 + namespace(t).abs(t))


def reaches(xp: Namespace, curves: Curves, t: Numeric, two_sided: bool) -> Array:
    """Which replicates are at least as extreme as the data."""
    own = curves.at(xp, t)
    return xp.abs(own) >= xp.abs(t) if two_sided else own >= t


def greatest_accepted(xp: Namespace, sides: list[Curves], needed: Array) -> tuple[Array, Array]:
    """The greatest t that `needed` curves reach, and whether a lesser one is rejected.

    Curves have the shape (components, replicates), and the results (sides, components). With two
    sides, sizes are compared and the search starts from 0.
    """
    far, two_sided = farthest(sides[0].shift.dtype), len(sides) == 2
    start = 0.0 if two_sided else -far

    def traced(curves: Curves, needed: Array) -> tuple[Array, Array]:
        window = Search(curves, needed, start, far)
        return _sweep(xp, window, *_changes(xp, window, two_sided))

    if xp is not np:
        joined = Curves(*map(xp.concatenate, zip(*sides, strict=True)))
        greatest, gaps = jax.vmap(traced)(joined, xp.tile(needed, len(sides)))
    else:
        windows = [
            _narrowed(Search(Curves(*own), int(count), start, far), two_sided)
            for curves in sides
            for *own, count in zip(*curves, needed, strict=True)
        ]
        found = [
            result
            for first in range(0, len(windows), _COMPONENTS_AT_ONCE)
            for result in _sweep_together(windows[first : first + _COMPONENTS_AT_ONCE], two_sided)
        ]
        greatest, gaps = map(np.array, zip(*found, strict=True))
    greatest = xp.where(greatest >= far, xp.inf, greatest)
    return greatest.reshape(len(sides), -1), gaps.reshape(len(sides), -1)


def _changes(xp: Namespace, window: Search, two_sided: bool) -> tuple[Array, Array]:
    """The ends of five stretches for each curve, and whether it reaches t on each of them."""
    shift, slope, constant, linear, quadratic = window.curves
    # t² times the variance, less the squared numerator. Highest power first.
    quartic = [quadratic, 2 * linear, constant - slope**2, -2 * shift * slope, -(shift**2)]
    cubic = [power * term for power, term in zip((4, 3, 2, 1), quartic, strict=False)]
    low, high = (xp.zeros_like(shift)[None] + end for end in (window.low, window.high))

    # Between the roots of its derivative a polynomial is monotone, and has at most one root.
    a, b, c = 3 * cubic[0], cubic[1], cubic[2]
    pivot = -(b + xp.where(b < 0, -1, 1) * xp.sqrt(xp.maximum(b * b - a * c, 0)))
    bends = xp.clip(xp.nan_to_num(xp.stack([pivot / a, c / pivot])), low, high)
    ends = xp.concatenate([low, xp.sort(bends, axis=0), high])
    for polynomial in (cubic, quartic):
        ends = xp.concatenate([low, _roots(xp, polynomial, ends[:-1], ends[1:]), high])
    return ends, reaches(xp, window.curves, (ends[:-1] + ends[1:]) / 2, two_sided)


def _roots(xp: Namespace, polynomial: list[Array], low: Array, high: Array) -> Array:
    """The root in each stretch on which the polynomial is monotone; `high` if it has none."""

    def is_positive(terms: list[Array], t: Array) -> Array:
        total = terms[0]
        for term in terms[1:]:
            total = total * t + term
        return total > 0

    def between(terms: list[Array], low: Array, high: Array) -> Array:
        at_first = is_positive(terms, low)
        return least_where(xp, lambda t: is_positive(terms, t) != at_first, low, high)

    if xp is not np:
        return between(polynomial, low, high).astype(low.dtype)
    stretch, curve = np.nonzero(is_positive(polynomial, low) != is_positive(polynomial, high))
    roots = np.array(high)
    if len(curve):
        terms = [term[curve] for term in polynomial]
        roots[stretch, curve] = between(terms, low[stretch, curve], high[stretch, curve])
    return roots


def _sweep(xp: Namespace, window: Search, ends: Array, reached: Array) -> tuple[Array, Array]:
    """Count along t, from one change to the next."""
    places, reached = ends[1:-1].ravel(), reached.astype(np.int32)
    order = xp.argsort(places)
    steps = (reached[1:] - reached[:-1]).ravel()[order]
    counts = xp.cumsum(xp.concatenate([reached[0].sum()[None], steps]))
    low, high = (xp.asarray([end], places.dtype) for end in (window.low, window.high))
    edges = xp.concatenate([low, places[order], high])
    is_wide, accepted = xp.diff(edges) > slack(edges[1:]) / 4, counts >= window.needed
    greatest = xp.where(is_wide & accepted, edges[1:], low).max()
    return greatest, (is_wide & ~accepted & (edges[1:] < greatest)).any()


def _sweep_together(windows: list[Search], two_sided: bool) -> list[tuple[Array, Array]]:
    """The host finds the roots of several components at once, since each has so few."""
    sizes = [len(window.curves.shift) for window in windows]
    curves, _, lows, highs = zip(*windows, strict=True)
    joined = Curves(*map(np.concatenate, zip(*curves, strict=True)))
    whole = Search(joined, 0, np.repeat(lows, sizes), np.repeat(highs, sizes))
    parts = (np.split(x, np.cumsum(sizes[:-1]), axis=1) for x in _changes(np, whole, two_sided))
    return [_sweep(np, *own) for own in zip(windows, *parts, strict=True)]


def _narrowed(window: Search, two_sided: bool) -> Search:
    """Shrink the window by the curves' ranges in it, and set aside those that cannot change."""
    curves, needed, low, high = window
    while 0 < needed <= len(curves.shift):
        least, most = _ranges(curves, low, high, two_sided)
        width, rank = high - low, len(least) - int(needed)
        low, high = (min(max(np.partition(x, rank)[rank], low), high) for x in (least, most))
        always = least > high
        undecided = np.flatnonzero(~always & (most >= low))
        curves = Curves(*(part[undecided] for part in curves))
        needed -= np.count_nonzero(always)
        if len(undecided) <= _FEW_CURVES or not high - low < 0.9 * width:
            return Search(curves, needed, low, high)
    end = high if needed <= 0 else low
    return Search(Curves(*(part[:0] for part in curves)), needed, end, end)


def _ranges(curves: Curves, low: Numeric, high: Numeric, two_sided: bool) -> tuple[Array, Array]:
    """The least and the greatest value of each curve, which turns once at most."""
    shift, slope, constant, linear, quadratic = curves
    turn = (shift * linear - slope * constant) / (slope * linear - shift * quadratic)
    first, last, inner = (curves.at(np, t) for t in (low, high, np.fmin(np.fmax(turn, low), high)))
    least, most = (pick(pick(first, last), inner) for pick in (np.minimum, np.maximum))
    if not two_sided:
        return least, most
    return np.maximum(np.maximum(least, -most), 0), np.maximum(most, -least)
