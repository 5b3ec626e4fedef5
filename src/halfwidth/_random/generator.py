"""Random bits addressed by number, in 32-bit arithmetic, the same in NumPy and in JAX.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011). Draws use 13 rounds, at
which its authors know of no statistical flaw; streams are derived with the full 20.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import jax_config, namespace, widest_float

Words = tuple[Any, Any]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA


def threefry(key: Words, counter: Words, rounds: int) -> Words:
    """Two random uint32 words for each counter. Keys and counters broadcast."""
    xp = namespace(key, counter)
    words = [xp.asarray(word).astype(np.uint32, copy=False) for word in (*key, *counter)]
    if xp is not np:
        with own_settings():
            return _traced_rounds(rounds, *words)
    if any(word.ndim for word in words):
        return _rounds_in_place(rounds, *words)
    # One block is ten times faster in Python's integers than in NumPy's scalars.
    low, high = _rounds(rounds, *map(int, words), wrapped=lambda word: word & 0xFFFFFFFF)
    return np.uint32(low), np.uint32(high)


def _rounds(rounds: int, *words: Any, wrapped: Callable[[Any], Any] = lambda word: word) -> Words:
    first, second, low, high = words
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    low, high = wrapped(low + first), wrapped(high + second)
    for done in range(1, rounds + 1):
        bits = _ROTATIONS[(done - 1) % 8]
        low = wrapped(low + high)
        high = (wrapped(high << bits) | (high >> (32 - bits))) ^ low
        if done % 4 == 0:
            turn = done // 4
            low = wrapped(low + schedule[turn % 3])
            high = wrapped(high + (schedule[(turn + 1) % 3] + turn))
    return low, high


def _rounds_in_place(rounds: int, *words: np.ndarray) -> Words:
    """`_rounds` for NumPy's arrays, where a new array for each step would cost twice as much."""
    first, second = words[:2]
    low, high, spare = np.empty((3, *np.broadcast(*words).shape), np.uint32)
    schedule = (first, second, first ^ second ^ np.uint32(_KEY_PARITY))
    np.add(words[2], first, out=low)
    np.add(words[3], second, out=high)
    for done in range(1, rounds + 1):
        bits = _ROTATIONS[(done - 1) % 8]
        low += high
        np.left_shift(high, np.uint32(bits), out=spare)
        high >>= np.uint32(32 - bits)
        high |= spare
        high ^= low
        if done % 4 == 0:
            turn = done // 4
            low += schedule[turn % 3]
            high += np.add(schedule[(turn + 1) % 3], np.uint32(turn))
    return low, high


_traced_rounds = jax.jit(_rounds, static_argnums=0)  # Traced once for each shape.


class Stream(NamedTuple):
    """A 64-bit key. Use it either to make children or to make words, never both."""

    first: Any
    second: Any

    @classmethod
    def of(cls, key: jax.Array) -> "Stream":
        data = jax.random.key_data(key)
        words = [*namespace(data).asarray(data)]
        words += [np.uint32(0)] * (len(words) % 2)
        # No user's `split` or `fold_in` reaches this counter, so their keys stay unrelated to ours.
        stream = cls(*words[:2]).child(np.uint32(0x68616C66), np.uint32(0x77696474))
        for pair in zip(words[2::2], words[3::2], strict=True):
            stream = stream.child(*pair)
        return stream

    def child(self, number: Any, subnumber: Any = 0) -> "Stream":
        return Stream(*threefry(self, (number, subnumber), 20))

    def words(self, replicate: Any, position: Any) -> Words:
        return threefry(self, (replicate, position), 13)


def unit_uniform(words: Words) -> Any:
    """Uniform on (0, 1), in the widest float. float32 gives the float64 value, rounded."""
    xp = namespace(words)
    dtype = widest_float(xp)
    # Signed integers convert to floats in one instruction.
    high, low = ((word >> np.uint32(1)).astype(np.int32).astype(dtype) for word in words)
    return xp.minimum((high + (low + 0.5) * 2.0**-31) * 2.0**-31, 1 - np.finfo(dtype).epsneg)


def scale(words: Words, bound: Any) -> tuple[Any, Words]:
    """The whole and fractional parts of `bound` times the 64-bit fraction in `words`."""
    high, low = words
    bound = namespace(bound).asarray(bound).astype(np.uint32)
    partial = high * bound
    middle = partial + multiply_high(low, bound)
    return multiply_high(high, bound) + (middle < partial).astype(np.uint32), (middle, low * bound)


def uniform_below(words: Words, bound: Any) -> Any:
    """An int32 in [0, bound). Each has probability 1 / bound to within 2**-64."""
    xp = namespace(words, bound)
    if xp is np or jax_config.jax_enable_x64:  # The same number in fewer operations.
        high, low, bound = (
            xp.asarray(word).astype(np.uint32).astype(np.uint64) for word in (*words, bound)
        )
        return ((high * bound + (low * bound >> np.uint64(32))) >> np.uint64(32)).astype(np.int32)
    return scale(words, bound)[0].astype(np.int32)


def multiply_high(a: Any, b: Any) -> Any:
    """The upper 32 bits of a product of uint32 values."""
    xp = namespace(a, b)
    if xp is np or jax_config.jax_enable_x64:
        return ((xp.asarray(a, np.uint64) * b) >> np.uint64(32)).astype(np.uint32)
    # By halves, since JAX 0.10 cannot compile `lax.mulhi` under `shard_map`.
    half, mask = np.uint32(16), np.uint32(0xFFFF)
    lower = (a >> half) * (b & mask) + (((a & mask) * (b & mask)) >> half)
    upper = (a & mask) * (b >> half) + (lower & mask)
    return (a >> half) * (b >> half) + (lower >> half) + (upper >> half)
