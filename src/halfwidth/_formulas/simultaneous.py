"""Sharing one error rate among the components of a result."""

import dataclasses
import functools
import importlib

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.tally import matrix_product
from halfwidth._inputs import checks

MOST_CROSSED = 1000  # Columns whose covariances may be kept.
_POINTS = 2048


@dataclasses.dataclass(frozen=True)
class Level:
    """A confidence level, for each of `size` components or for all of them at once."""

    confidence: float
    simultaneous: str | None
    size: int

    @classmethod
    def checked(cls, confidence: float, simultaneous: str | None, size: int = 1) -> "Level":
        checks.choice("simultaneous", simultaneous, (None, "bonferroni", "sup-t"))
        if simultaneous == "sup-t" and size > MOST_CROSSED:
            raise ValueError(
                f"simultaneous='sup-t' takes at most {MOST_CROSSED:,} components, got {size:,}; "
                "use 'bonferroni'"
            )
        return cls(checks.fraction("confidence", confidence), simultaneous, size)

    @property
    def crossed(self) -> bool:
        """Whether `alpha` needs the covariances."""
        return self.simultaneous == "sup-t" and self.size > 1

    @property
    def least_alpha(self) -> float:
        return (1 - self.confidence) / (self.size if self.simultaneous else 1)

    def alpha(self, xp: Namespace, covariance: Array | None, sides: int = 2) -> Numeric:
        """The error rate of each component's interval."""
        if not self.crossed:
            return self.least_alpha
        assert covariance is not None
        return _sup_t_alpha(xp, covariance, 1 - self.confidence, sides)

    def label(self, method: str) -> str:
        return f"{method}, {self.simultaneous}" if self.simultaneous else method

    def refuse_sup_t(self, reason: str) -> None:
        if self.simultaneous == "sup-t":
            raise ValueError(f"simultaneous='sup-t' {reason}; use 'bonferroni'")


def _sup_t_alpha(xp: Namespace, covariance: Array, joint: float, sides: int) -> Numeric:
    """The rate a at which some of m correlated normals misses with probability `joint`.

    That probability is m a E[1 / misses], where one component, taken in turn, is made to miss.
    The mean lies in [1 / m, 1] at every level, so few points give it to about 1%, and the answer
    is never below Bonferroni's.
    """
    ndtri = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").ndtri
    if xp is not np:
        covariance = jax.lax.stop_gradient(covariance)
    size = len(covariance)
    normals, uniforms, chosen = _integration_points(size)
    deviation = xp.sqrt(xp.maximum(xp.diagonal(covariance), 0))
    correlation = covariance / deviation[:, None] / deviation
    # A constant component counts as independent of the rest. The ridge admits duplicates.
    correlation = xp.clip(xp.where(xp.isfinite(correlation), correlation, 0), -1, 1)
    correlation = xp.where(np.eye(size, dtype=bool), 1, correlation / (1 + 1e-4 + 1e-6 * size))
    try:
        factor = xp.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return joint / size
    # Copies, since JAX remembers the dtype it gave an array under the other x64 mode.
    normals, uniforms = normals.astype(factor.dtype), uniforms.astype(factor.dtype)
    free = matrix_product(xp, normals, factor.T)
    pull = correlation[chosen]
    free = free - pull * free[np.arange(len(chosen), dtype=np.int32), chosen][:, None]
    alpha = joint / size
    for _ in range(3):
        critical = -ndtri(alpha / sides)
        points = free - pull * ndtri(uniforms * alpha / sides)[:, None].astype(factor.dtype)
        misses = ((abs(points) if sides == 2 else points) > critical).sum(axis=1)
        alpha = joint / (size * (1 / xp.maximum(misses, 1)).mean())
    return xp.minimum(alpha, joint)


@functools.lru_cache(maxsize=8)
def _integration_points(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fixed nodes of a quadrature, so that the same data always give the same interval."""
    each = -(-_POINTS // size)
    number = np.arange(each * size, dtype=np.int32)
    normals = np.random.RandomState(0).standard_normal((len(number), size))
    return normals, (number + 0.5) / len(number), number % size


def holm(xp: Namespace, pvalues: Array) -> Array:
    """Holm's (1979) step-down adjustment. NaN stays, and is not counted."""
    order, is_known = xp.argsort(pvalues), ~xp.isnan(pvalues)
    scaled = pvalues[order] * (is_known.sum() - xp.arange(len(pvalues)))
    rising = np.maximum.accumulate(scaled) if xp is np else jax.lax.cummax(scaled)
    return xp.minimum(rising, 1)[xp.argsort(order)]
