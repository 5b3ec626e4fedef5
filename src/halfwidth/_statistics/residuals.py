"""How a simulation sums a controlled mean, and what the sums say of its residual.

A good control leaves a residual whose variance is a tiny difference of large sums, which float32
cannot hold. So each draw is first reduced by slopes fitted to the first draws. The slopes of the
result still come from all draws, and the result does not depend on the first fit.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.tally import Evidence, Tally, matrix_product
from halfwidth._inputs.tables import Table
from halfwidth._statistics.means import Features

if TYPE_CHECKING:
    from halfwidth._statistics.controlled import ControlledMean

_EPS_32 = float(np.finfo(np.float32).eps)
_FEWEST_HITS = 4  # A control that has fired less often fits its own hits, and hides their error.


class _FirstFit(NamedTuple):
    """What the flat origin holds. `eps` is the rounding error of the draws."""

    centres: Array
    slopes: Array
    eps: Array


@dataclasses.dataclass(frozen=True)
class ResidualFeatures(Features):
    statistic: "ControlledMean"

    @property
    def draws_for_origin(self) -> int:
        return 64 + 8 * self._controls

    def origin(self, xp: Namespace, data: tuple[Table, ...]) -> Array:
        centres, columns = super().origin(xp, data), self._columns(xp, data)
        narrow = (columns.astype(np.float32) == columns).all()
        eps = xp.where(narrow, _EPS_32, np.finfo(columns.dtype).eps).astype(columns.dtype)
        offsets, covariances = self.centred(xp, super().of_rows(xp, centres, data).mean(axis=0))
        slopes = self.statistic.slopes(xp, self.statistic.system(self.form, covariances), eps)
        centres = centres + xp.pad(self._reduced(offsets, slopes), (self._controls, 0))
        origin = xp.concatenate([centres, slopes.ravel(), eps[None]])
        origin = xp.where(xp.isfinite(origin), origin, 0)
        # The host must measure from just the numbers that the device does.
        origin = xp.where(narrow, origin.astype(np.float32).astype(origin.dtype), origin)
        return origin if xp is np else jax.lax.stop_gradient(origin)

    def of_rows(self, xp: Namespace, origin: Array, data: tuple[Table, ...]) -> Array:
        first = self._first_fit(origin)
        offsets = self._columns(xp, data) - first.centres[None]
        reduced = self._reduced(offsets, first.slopes[None])
        return self._with_products(xp, xp.concatenate([offsets[:, : self._controls], reduced], 1))

    def values(self, xp: Namespace, origin: Array, means: Array, n: Numeric) -> Array:
        first, slopes = self._first_fit(origin), self._slopes(xp, origin, means)
        offsets = means[..., : self.form.width]
        outputs = self._reduced(offsets, -first.slopes)
        restored = first.centres + xp.concatenate([offsets[..., : self._controls], outputs], -1)
        return self.statistic.adjusted(xp, restored, slopes)

    def reviewed(self, xp: Namespace, evidence: Evidence, origin: Array, tally: Tally) -> Evidence:
        """The residual and its square are both linear in the features, so its moments are known."""
        count, width, first = self._controls, self.form.width, self._first_fit(origin)
        each, n = tally.evidence(xp), evidence.n
        slopes = self._slopes(xp, origin, each.value)
        variance, third, fourth = self._moments(xp, each, tally.scale, first.slopes - slopes)
        summed = each.variance[..., count:width]
        share = xp.where(summed > 0, variance, 0)
        is_sound = share**2 > 100 * first.eps
        safe = xp.where(is_sound, share, 1)
        skew = xp.where(
            is_sound, (third / safe) ** 2 / safe, each.squared_skewness[..., count:width]
        )
        kurtosis = xp.where(is_sound, 1 + fourth / safe**2, each.kurtosis[..., count:width])
        kurtosis = xp.maximum(kurtosis, 1)
        # Least squares balances a few large residuals, so skewness alone would miss them.
        skew = xp.maximum(skew, (kurtosis - 9) / 2)
        rarity = each.squared_skewness[..., :count].max(axis=-1, keepdims=True)
        skew = xp.where(n < _FEWEST_HITS * rarity, xp.maximum(skew, rarity), skew)

        # A residual that is only rounding is no sign that a rare large one will never come.
        sizes = abs(first.centres + each.value[..., :width]) + xp.sqrt(each.variance[..., :width])
        noise = sizes[..., count:] + 2 * (sizes[..., :count, None] * abs(slopes)).sum(axis=-2)
        is_seen = (share > 16 * first.eps) & (xp.sqrt(abs(share) * summed) > first.eps * noise)
        fitted = (slopes != 0).sum(axis=-2).astype(n.dtype)
        unbiased = xp.maximum(evidence.variance, 16 * first.eps * summed) * (n - 1)
        freedom = n - 1 - fitted
        return evidence._replace(
            variance=xp.where(freedom > 0, unbiased / xp.maximum(freedom, 1), xp.inf),
            squared_skewness=skew,
            kurtosis=kurtosis,
            varied=evidence.varied & is_seen,
        )

    def _moments(
        self, xp: Namespace, each: Evidence, scale: Array, on_controls: Array
    ) -> tuple[Array, Array, Array]:
        """var(e), cov(e, e²) and var(e²) of each residual e, in units of its summed output."""
        count, width, (left, right) = self._controls, self.form.width, self.sides
        on_controls = on_controls.swapaxes(-1, -2)
        own = xp.eye(width - count, dtype=scale.dtype)
        own = xp.broadcast_to(own, (*on_controls.shape[:-1], width - count))
        summed = each.variance[..., count:width, None] * ((each.n - 1) / each.n)[..., None]
        linear = xp.concatenate([on_controls, own], -1) / xp.sqrt(xp.where(summed > 0, summed, 1))
        mean = (linear * each.value[..., None, :width]).sum(axis=-1, keepdims=True)
        products = (
            linear[..., left] * linear[..., right] * (1 + (left != right)).astype(scale.dtype)
        )
        residual = xp.concatenate([linear, 0 * products], -1) * scale[..., None, :]
        square = xp.concatenate([-2 * mean * linear, products], -1) * scale[..., None, :]

        def covariance(one: Array, other: Array) -> Array:
            return (matrix_product(xp, one, each.covariance) * other).sum(axis=-1)

        return (
            covariance(residual, residual),
            covariance(residual, square),
            covariance(square, square),
        )

    def _slopes(self, xp: Namespace, origin: Array, means: Array) -> Array:
        """Those of the outputs as they were drawn."""
        first, count = self._first_fit(origin), self._controls
        system = self.statistic.system(self.form, self.centred(xp, means)[1])
        outputs = system[..., count:] + matrix_product(xp, system[..., :count], first.slopes)
        system = xp.concatenate([system[..., :count], outputs], axis=-1)
        return self.statistic.slopes(xp, system, first.eps)

    def _reduced(self, offsets: Array, slopes: Array) -> Array:
        controls = offsets[..., : self._controls, None]
        return offsets[..., self._controls :] - (controls * slopes).sum(axis=-2)

    def _first_fit(self, origin: Array) -> _FirstFit:
        width = self.form.width
        return _FirstFit(origin[:width], origin[width:-1].reshape(self._controls, -1), origin[-1])

    @property
    def _controls(self) -> int:
        return len(self.statistic.known)
