"""A statistic of ranked rows, which needs only a count of each row to be evaluated again."""

from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.totals import running_totals
from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.groups import Groups


class Counter(Protocol):
    """A pytree. Rows, or components, run along a last axis; leading axes are batch axes."""

    def value(self, xp: Namespace, weights: Array) -> Array:
        """The components, with each row counted as often as its weight says."""

    def shifts(self, xp: Namespace, clusters: Groups | None) -> Array:
        """How far each component moves on leaving out each cluster, or else each row."""

    def trimmed(self) -> Self:
        """On the host: the same, without the padding that makes shapes independent of the data."""


def totals_before(xp: Namespace, weights: Array) -> Array:
    """The n + 1 running totals along the last axis, from 0."""
    if xp is not np:
        return _traced_totals(xp.asarray(weights, xp.result_type(weights, np.int32)))
    totals = np.zeros((*weights.shape[:-1], weights.shape[-1] + 1), np.result_type(weights, int))
    np.cumsum(weights, axis=-1, out=totals[..., 1:])
    return totals


def _traced_totals(weights: jax.Array) -> jax.Array:
    def at_once(padded: jax.Array) -> jax.Array:
        return jnp.cumsum(padded, axis=-1, dtype=padded.dtype)

    padded = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(1, 0)])
    if weights.ndim > 1 or jnp.issubdtype(weights.dtype, jnp.floating):  # A loop would drift.
        return at_once(padded)
    return jax.lax.platform_dependent(padded, cpu=running_totals, default=at_once)


def at(xp: Namespace, values: Array, places: Array) -> Array:
    """`values[..., places]`, for places known to be in range."""
    if xp is np:
        return values.take(places, axis=-1, mode="clip")
    chosen = xp.asarray(values).at[..., places]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


def real(xp: Namespace, counts: Array) -> Array:
    return xp.asarray(counts, widest_float(xp))


def runs_of(xp: Namespace, ascending: Array) -> tuple[Array, Array]:
    """For each element, where its run of equal values starts and stops."""
    if xp is not np:
        return xp.searchsorted(ascending, ascending), xp.searchsorted(ascending, ascending, "right")
    edges = np.flatnonzero(np.concatenate([[True], ascending[1:] != ascending[:-1], [True]]))
    return np.repeat(edges[:-1], np.diff(edges)), np.repeat(edges[1:], np.diff(edges))
