"""The key of each simulated draw.

A stream is a 64-bit base, as two uint32 words with the low one first. Draw i gets the Threefry key
base + i. Like the keys of consecutive seeds, these give independent bits without further hashing.
"""

import functools
import math
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import namespace, unfused
from halfwidth._random.generator import Stream, threefry

_SIMULATION = np.uint32(0x73696D75)  # Apart from the numbers of the bootstrap's streams.


def stream_of(key: jax.Array, number: int) -> Any:
    words = Stream.of(key).child(_SIMULATION, number)
    return namespace(words).stack(words)


def advanced(base: Any, offset: Any) -> Any:
    """`base + offset`, as words on a last axis. A traced offset may have 32 or 64 bits."""
    xp = namespace(base, offset)
    low: Any
    high: Any
    if isinstance(offset, jax.core.Tracer):
        low = offset.astype(np.uint32)
        high = (offset >> 32).astype(np.uint32) if offset.dtype.itemsize == 8 else np.uint32(0)
    else:
        whole = np.asarray(offset, np.uint64)
        low, high = whole.astype(np.uint32), (whole >> np.uint64(32)).astype(np.uint32)
    with np.errstate(over="ignore"):
        first = base[0] + low
        return xp.stack([first, base[1] + high + (first < low).astype(np.uint32)], axis=-1)


def key_of(words: jax.Array, unrolled: bool) -> jax.Array:
    """The key with these two words. Both kinds give the same random numbers."""
    return jax.random.wrap_key_data(words, impl=_unrolled() if unrolled else "threefry2x32")


@functools.cache
def _unrolled() -> Any:
    """JAX's own generator, written out. On a CPU JAX runs its rounds as a loop, through memory."""
    return jax.extend.random.define_prng_impl(
        key_shape=(2,),
        seed=jax.extend.random.threefry_prng_impl.seed,
        split=lambda key, shape: jnp.stack(_hashed_positions(key, shape), axis=-1),
        fold_in=lambda key, data: jnp.stack(_hashed(key, data)),
        random_bits=_random_bits,
        name="threefry2x32_unrolled",
        tag="fry",
    )


def _random_bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    first, second = _hashed_positions(key, shape)
    if width == 64:
        bits = (first.astype(np.uint64) << np.uint64(32)) | second.astype(np.uint64)
    else:
        bits = (first ^ second).astype(f"uint{width}")
    # Two short loops overlap their iterations in the processor; one long one does not.
    return unfused(bits)


def _hashed_positions(key: jax.Array, shape: tuple[int, ...]) -> tuple[Any, Any]:
    if math.prod(shape) >= 2**32:
        raise NotImplementedError("positions need 64 bits")
    return _hashed(key, jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape))


@jax.jit
def _hashed(key: jax.Array, position: Any) -> tuple[Any, Any]:
    return threefry((key[0], key[1]), (np.uint32(0), position), 20)
