"""Exactly uniform subsets and orders of rows. `number` is one number, or a column of them."""

from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.loops import while_loop
from halfwidth._arrays.tracing import namespace, widest_float
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._random.generator import Stream

# A set of rows is an array of unsigned words, with a bit for each row from the lowest bit on.
# Sets have room for a multiple of this many rows, and hold the same rows in words of either size.
ROWS_PER_DRAW = 64


def word_bits(xp: Namespace) -> int:
    return 8 * widest_float(xp).itemsize


def first_rows(xp: Namespace, n: Integers, room: int) -> Array:
    """The set of the rows below `n`."""
    bits = word_bits(xp)
    held = xp.clip(n - bits * xp.arange(room // bits), 0, bits).astype(f"uint{bits}")
    none = xp.zeros_like(held)
    return xp.where(held == bits, ~none, ((none + 1) << held % bits) - 1)


def members(rows: Array) -> Array:
    """A set as a 0 or 1 for each row, on the last axis."""
    if isinstance(rows, np.ndarray):
        octets = np.ascontiguousarray(rows, rows.dtype.newbyteorder("<")).view(np.uint8)
        return np.unpackbits(octets, axis=-1, bitorder="little")
    bits = (rows[..., None] >> np.arange(8 * rows.dtype.itemsize, dtype=rows.dtype)) & 1
    return bits.reshape(*rows.shape[:-1], -1)


def coin_flips(stream: Stream, number: Integers, room: int) -> Array:
    """A set that holds each row with probability 1/2."""
    xp = namespace(stream, number)
    low, high = stream.words(number, xp.arange(room // ROWS_PER_DRAW))
    if word_bits(xp) == 64:
        return (high.astype(np.uint64) << np.uint64(32)) | low
    return xp.stack([low, high], axis=-1).reshape(*low.shape[:-1], -1)


class _Selection(NamedTuple):
    turn: Integers
    chosen: Array
    open: Array
    wanted: Array


def subset(stream: Stream, numbers: Array, rows: Array, size: Integers) -> Array:
    """For each of a column of numbers, `size` of the set `rows`, every choice equally likely.

    The open rows flip coins. If the heads are no more than are still wanted, they are chosen, and
    otherwise the tails are ruled out. No step favours a row, and each halves the open ones.
    """
    xp = namespace(stream, numbers, rows, size)

    def flip(state: _Selection) -> _Selection:
        heads = state.open & coin_flips(
            stream.child(state.turn), numbers, word_bits(xp) * len(rows)
        )
        count = xp.bitwise_count(heads).sum(axis=1, keepdims=True, dtype=np.int32)
        fit = count <= state.wanted
        taken = -fit.astype(rows.dtype)  # All ones or all zeros.
        return _Selection(
            state.turn + 1,
            state.chosen | (heads & taken),
            heads ^ (state.open & taken),
            state.wanted - xp.where(fit, count, 0),
        )

    everyone = xp.broadcast_to(rows, (len(numbers), len(rows)))
    wanted = xp.full((len(numbers), 1), size, np.int32)
    start = _Selection(0, xp.zeros_like(everyone), everyone, wanted)
    return while_loop(xp, lambda state: state.wanted.any(), flip, start).chosen


def shuffled(stream: Stream, number: Integers, shape: tuple[int, ...]) -> Array:
    """Independent orders of the last axis of `shape`, by sorting 64 random bits for each place."""
    xp = namespace(stream, number)
    high, low = (
        word.reshape(word.shape[:-1] + shape)
        for word in stream.words(number, xp.arange(np.prod(shape)))
    )
    if xp is not np:
        places = jax.lax.broadcasted_iota(np.int32, high.shape, high.ndim - 1)
        return jax.lax.sort((xp.asarray(high), xp.asarray(low), places), num_keys=2)[2]
    keys = (high.astype(np.uint64) << np.uint64(32)) | low
    # Sorting keys that carry their places in their last bits is several times as fast as argsort.
    last_bits = np.uint64((1 << (shape[-1] - 1).bit_length()) - 1)
    carrying = np.sort((keys & ~last_bits) | np.arange(shape[-1], dtype=np.uint64))
    if np.any((carrying[..., 1:] ^ carrying[..., :-1]) <= last_bits):
        return np.argsort(keys, kind="stable")
    return (carrying & last_bits).view(np.int64)
