"""Sums of powers of draws, and what they say about a mean."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from halfwidth._arrays.types import Array, Namespace, PyTree

_FOLDS = 8


class Evidence(NamedTuple):
    """What n draws say about each component, on a last axis. Leading axes are batch axes.

    Attributes:
        n: a float that broadcasts against the components.
        variance: n times the squared standard error; for a mean, the sample variance.
        unit: the variance is in squares of this, since that of tiny draws would underflow.
        squared_skewness, kurtosis: of one draw's contribution to the value.
        least, most: the extreme draws.
        varied: whether `variance` rests on draws that differ.
        finite: whether every draw was finite.
        covariance: of the components, up to a scale for each; None unless it was asked for.
        warm_up, settled: only of Markov chains: the steps dropped from each, and whether they
            have then forgotten their start.
        doubt: a status for each component that the kind of model has found, or None.
        bias: an estimated bound on the value's bias, which the interval adds, or None.
    """

    n: Array
    value: Array
    variance: Array
    squared_skewness: Array
    kurtosis: Array
    least: Array
    most: Array
    varied: Array
    finite: Array
    unit: Array
    covariance: PyTree = None
    warm_up: PyTree = None
    settled: PyTree = None
    doubt: PyTree = None
    bias: PyTree = None

    def deviation(self, xp: Namespace) -> Array:
        return self.unit * root(xp, self.variance)

    def standard_error(self, xp: Namespace) -> Array:
        return self.unit * root(xp, self.variance / self.n)

    def unscaled(self, xp: Namespace) -> "Evidence":
        """The same, with a unit of 1."""
        variance = self.variance * self.unit * self.unit
        return self._replace(variance=variance, unit=xp.ones_like(variance))


class Tally(NamedTuple):
    """Sums over rows, for each column, of d = row - origin and of the powers of u = d / scale.

    An origin near the mean keeps the powers from cancelling, and a scale near the range keeps
    them inside float32. Leading axes are batch axes. A column of equal values has scale 0.

    Attributes:
        count: the number of rows, as a float, repeated for each column.
        first: the sum of d. It corrects the rounding of the origin, so the mean cannot drift.
        cross: the sums of products of u between columns, or None.
    """

    count: Array  # type: ignore[assignment]  # Stored by this name, which hides `tuple.count`.
    origin: Array
    scale: Array
    first: Array
    second: Array
    third: Array
    fourth: Array
    least: Array
    most: Array
    cross: Array | None = None

    @classmethod
    def empty(cls, width: int, dtype: DTypeLike, crossed: bool) -> "Tally":
        zero = np.zeros(width, dtype)
        cross = np.zeros((width, width), dtype) if crossed else None
        return cls(zero, zero, zero, zero, zero, zero, zero, zero + np.inf, zero - np.inf, cross)

    @classmethod
    def of(
        cls, xp: Namespace, rows: Array, crossed: bool, used: Array | int | None = None
    ) -> "Tally":
        """The tally of a (rows, width) array, or of its first `used` rows."""

        def total(terms: Array) -> Array:
            return _folded(xp, xp.add, terms).sum(axis=0)

        def inside(terms: Array, beyond: float) -> Array:
            if used is None:
                return terms
            return xp.where(xp.arange(len(rows))[:, None] < used, terms, beyond)

        count = xp.asarray(len(rows) if used is None else used, rows.dtype)
        fixed = constant(xp, rows)
        least = _folded(xp, xp.minimum, inside(fixed, xp.inf)).min(axis=0)
        most = _folded(xp, xp.maximum, inside(fixed, -xp.inf)).max(axis=0)
        mean = total(inside(fixed, 0)) / xp.maximum(count, 1)
        origin = xp.where(count > 0, xp.clip(mean, least, most), 0)
        scale = xp.maximum(most - least, 0)
        offsets = inside(rows - origin, 0)
        units = offsets * _inverse(xp, scale)
        squares = units * units
        return cls(
            xp.broadcast_to(count, mean.shape),
            origin,
            scale,
            total(offsets),
            total(squares),
            total(squares * units),
            total(squares**2),
            least,
            most,
            matrix_product(xp, units.T, units) if crossed else None,
        )

    def columns(self, chosen: slice | np.ndarray) -> "Tally":
        cross = None if self.cross is None else self.cross[..., chosen][..., chosen, :]
        of_each = jax.tree.map(lambda field: field[..., chosen], self._replace(cross=None))
        return of_each._replace(cross=cross)

    def rebased(self, xp: Namespace, origin: Array, scale: Array) -> "Tally":
        """The same rows, measured from another origin in another scale."""
        inverse = _inverse(xp, scale)
        # Exactly 1 for an unchanged scale, or its rounding would compound over many merges.
        ratio = xp.where(self.scale == scale, 1, self.scale * inverse)
        gap = xp.where(self.count > 0, self.origin - origin, 0)
        shift, first = gap * inverse, self.first * inverse
        square = ratio * ratio  # NumPy computes higher powers slowly.
        second, third = self.second * square, self.third * (square * ratio)
        moved = self.count * shift
        cross = self.cross
        if cross is not None:
            cross = cross * _outer(ratio, ratio) + _outer(first + moved, shift)
            cross = cross + _outer(shift, first)
        fourth = shift * (4 * third + shift * (6 * second + shift * (4 * first + moved)))
        return self._replace(
            origin=xp.broadcast_to(origin, gap.shape),
            scale=xp.broadcast_to(scale, gap.shape),
            first=self.first + self.count * gap,
            second=second + shift * (2 * first + moved),
            third=third + shift * (3 * second + shift * (3 * first + moved)),
            fourth=self.fourth * square**2 + fourth,
            cross=cross,
        )

    def merge(self, xp: Namespace, other: "Tally") -> "Tally":
        least, most = xp.minimum(self.least, other.least), xp.maximum(self.most, other.most)
        count = self.count + other.count
        step = (other.origin - self.origin) * other.count + (self.first + other.first)
        mean = xp.clip(self.origin + step / xp.maximum(count, 1), least, most)
        origin = constant(xp, xp.where(count > 0, mean, 0))
        scale = xp.maximum(most - least, 0)
        a, b = self.rebased(xp, origin, scale), other.rebased(xp, origin, scale)
        total = jax.tree.map(xp.add, a, b)
        return total._replace(origin=origin, scale=scale, least=least, most=most)

    def running(self, later: "Tally") -> "Tally":
        """On the host, the totals after each of a batch of later tallies.

        The first rows fix the origin and the sums are taken in order, so the totals are the same
        to the last bit however the tallies were batched.
        """
        frame = self if self.count.any() else jax.tree.map(lambda field: field[0], later)
        origin, scale = frame.origin, np.where(frame.scale > 0, frame.scale, 1)
        start, later = self.rebased(np, origin, scale), later.rebased(np, origin, scale)
        totals = jax.tree.map(lambda a, b: np.concatenate([a[None], b]).cumsum(0)[1:], start, later)
        return totals._replace(
            origin=later.origin,
            scale=later.scale,
            least=np.minimum(self.least, np.minimum.accumulate(later.least)),
            most=np.maximum(self.most, np.maximum.accumulate(later.most)),
        )

    def evidence(self, xp: Namespace) -> Evidence:
        """What the rows say about the mean of each column, with a unit of 1."""
        return self.scaled_evidence(xp).unscaled(xp)

    def scaled_evidence(self, xp: Namespace) -> Evidence:
        n = self.count
        offset = self.first / n
        mean = offset * _inverse(xp, self.scale)
        raw2, raw3, raw4 = self.second / n, self.third / n, self.fourth / n
        varied = self.most > self.least
        second = xp.where(varied, xp.maximum(raw2 - mean**2, np.finfo(mean.dtype).tiny), 1)
        third = raw3 - mean * (3 * raw2 - 2 * mean**2)
        fourth = raw4 - mean * (4 * raw3 - mean * (6 * raw2 - 3 * mean**2))
        finite = xp.isfinite(self.origin + offset)
        variance = xp.where(varied, second * n / xp.maximum(n - 1, 1), 0)
        return Evidence(
            n=n[..., :1],
            value=xp.where(finite, self.origin + offset, xp.nan),
            variance=xp.where(finite, variance, xp.nan),
            squared_skewness=xp.where(varied, (third / second) ** 2 / second, 0),
            kurtosis=xp.where(varied, xp.maximum(fourth / second / second, 1), 1),
            least=self.least,
            most=self.most,
            varied=varied & finite,
            finite=finite,
            unit=self.scale,
            covariance=(
                None if self.cross is None else self.cross / n[..., None] - _outer(mean, mean)
            ),
        )


def matrix_product(xp: Namespace, left: Array, right: Array) -> Array:
    """At full precision: a GPU would otherwise round float32 to TF32."""
    return left @ right if xp is np else jnp.matmul(left, right, precision="highest")


def root(xp: Namespace, variance: Array) -> Array:
    """A square root whose derivative at zero is zero, so that it cannot spoil a gradient."""
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def _folded(xp: Namespace, operation: Callable[..., jax.Array], rows: Array) -> Array:
    """Fewer rows with the same reduction. XLA vectorises this on a CPU, but not a reduction."""
    if xp is np or len(rows) % (32 * _FOLDS):
        return rows
    return functools.reduce(operation, jnp.split(rows, _FOLDS))


def unit_of(xp: Namespace, size: Array) -> Array:
    """A size to divide by: never zero, and with no derivative."""
    return constant(xp, xp.where(size > 0, size, 1))


def constant(xp: Namespace, array: Array) -> Array:
    return array if xp is np else jax.lax.stop_gradient(array)


def _inverse(xp: Namespace, scale: Array) -> Array:
    return 1 / xp.where(scale > 0, scale, xp.inf)


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]
