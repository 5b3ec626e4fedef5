"""Sums over resamples under tracing, with their derivative."""

import functools

import jax
import jax.numpy as jnp

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Array, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.means.summer import FeatureRows
from halfwidth._resampling.kernels.means.summers import summer_for
from halfwidth._resampling.schemes.design import Design
from halfwidth._running.backend import Backend


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@own_settings()
def linear_sums(
    backend: Backend,
    design: Design,
    stream: Stream,
    batches: Array,
    table: Array,
    column: Array | None,
) -> tuple[Array, Array]:
    """The kernels' loops have no reverse derivative, but their sums are linear in the table."""
    summer = summer_for(design, backend, stream, FeatureRows.of(table, column))

    def of_batch(numbers: Array) -> tuple[Array, Array]:
        sums, counts = summer(numbers)
        return sums, jnp.broadcast_to(jnp.asarray(counts, table.dtype), numbers.shape)

    return jax.lax.map(of_batch, batches)


@linear_sums.defjvp
@own_settings()
def _derivative(
    backend: Backend, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> PyTree:
    design, stream, batches, table, column = primals
    sums, counts = linear_sums(backend, *primals)
    fixed = jax.lax.stop_gradient((table, column))
    summer = summer_for(design, backend, stream, FeatureRows.of(*fixed))

    @jax.checkpoint
    def change(number: Array) -> jax.Array:
        return (summer.weights(number).astype(table.dtype)[:, None] * tangents[3]).sum(axis=0)

    at_once = max(1, min(batches.shape[1], 2**20 >> (table.size - 1).bit_length()))
    changes = jax.lax.map(change, batches.ravel(), batch_size=at_once)
    return (sums, counts), (changes.reshape(sums.shape), jnp.zeros_like(counts))
