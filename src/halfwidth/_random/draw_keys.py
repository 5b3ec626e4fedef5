"""The key of each simulated draw.

A stream is a 64-bit base, as two uint32 words with the low one first. Draw i gets the Threefry key
base + i. Like the keys of consecutive seeds, these give independent bits without further hashing.
"""

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Key
from halfwidth._random.generator import Stream

_SIMULATION = np.uint32(0x73696D75)  # Apart from the numbers of the bootstrap's streams.


def stream_of(key: Key, number: int) -> Array:
    words = Stream.of(key).child(_SIMULATION, number)
    return namespace(words).stack(words)


def advanced(base: Array, offset: Integers) -> Array:
    """`base + offset`, as words on a last axis. A traced offset may have 32 or 64 bits."""
    xp = namespace(base, offset)
    low: Integers
    high: Integers
    if isinstance(offset, jax.core.Tracer):
        low = offset.astype(np.uint32)
        high = (offset >> 32).astype(np.uint32) if offset.dtype.itemsize == 8 else np.uint32(0)
    else:
        whole = np.asarray(offset, np.uint64)
        low, high = whole.astype(np.uint32), (whole >> np.uint64(32)).astype(np.uint32)
    with np.errstate(over="ignore"):
        first = base[0] + low
        return xp.stack([first, base[1] + high + (first < low).astype(np.uint32)], axis=-1)


def key_of(words: Array) -> Key:
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
