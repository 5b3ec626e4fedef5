"""Random bits addressed by number, in 32-bit arithmetic, the same in NumPy and in JAX.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011). Draws use 13 rounds, at
which its authors know of no statistical flaw; streams are derived with the full 20.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import jax_config, namespace, widest_float
from halfwidth._arrays.types import Array, Integers

Words = tuple[Array, Array]
Word = TypeVar("Word", int, jax.Array)

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_SHIFTS = [(np.array(bits, np.uint32), np.array(32 - bits, np.uint32)) for bits in _ROTATIONS]
_KEY_PARITY = 0x1BD11BDA
_WORDS_IN_A_LINE = 16


def threefry(
    key: tuple[Integers, Integers], counter: tuple[Integers, Integers], rounds: int
) -> Words:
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
    return xp.uint32(low), xp.uint32(high)


def _rounds(
    rounds: int, *words: Word, wrapped: Callable[[Word], Word] = lambda word: word
) -> tuple[Word, Word]:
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
    low, high, spare = _work_arrays(np.broadcast(*words).shape)
    schedule = (first, second, first ^ second ^ np.uint32(_KEY_PARITY))
    low[...], high[...] = words[2] + first, words[3] + second
    for done in range(1, rounds + 1):
        left, right = _SHIFTS[(done - 1) % 8]
        low += high
        np.left_shift(high, left, spare)
        high >>= right
        high |= spare
        high ^= low
        if done % 4 == 0:
            turn = done // 4
            low += schedule[turn % 3]
            high += np.add(schedule[(turn + 1) % 3], np.uint32(turn))
    return low, high


def _work_arrays(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Three arrays that each start a cache line, which saves an eighth of the time."""
    size = math.prod(shape)
    stride = size + -size % _WORDS_IN_A_LINE
    memory = np.empty(3 * stride + _WORDS_IN_A_LINE, np.uint32)
    start = -(memory.ctypes.data // 4) % _WORDS_IN_A_LINE
    return [memory[start + i * stride :][:size].reshape(shape) for i in range(3)]


_traced_rounds = jax.jit(_rounds, static_argnums=0)  # Traced once for each shape.


class Stream(NamedTuple):
    """A 64-bit key. Use it either to make children or to make words, never both."""

    first: Array
    second: Array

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

    def child(self, number: Integers, subnumber: Integers = 0) -> "Stream":
        return Stream(*threefry(self, (number, subnumber), 20))

    def words(self, replicate: Integers, position: Integers) -> Words:
        return threefry(self, (replicate, position), 13)


def unit_uniform(words: Words) -> Array:
    """Uniform on (0, 1), in the widest float. float32 gives the float64 value, rounded."""
    xp = namespace(words)
    dtype = widest_float(xp)
    # Signed integers convert to floats in one instruction.
    high, low = ((word >> np.uint32(1)).view(np.int32).astype(dtype) for word in words)
    return xp.minimum((high + (low + 0.5) * 2.0**-31) * 2.0**-31, 1 - np.finfo(dtype).epsneg)


def scale(words: Words, bound: Integers) -> tuple[Array, Words]:
    """The whole and fractional parts of `bound` times the 64-bit fraction in `words`."""
    high, low = words
    factor = namespace(bound).asarray(bound).astype(np.uint32)
    partial = high * factor
    middle = partial + multiply_high(low, factor)
    carry = (middle < partial).astype(np.uint32)
    return multiply_high(high, factor) + carry, (middle, low * factor)


def uniform_below(words: Words, bound: Integers) -> Array:
    """An int32 in [0, bound). Each has probability 1 / bound to within 2**-64."""
    xp = namespace(words, bound)
    if xp is np or jax_config.jax_enable_x64:  # The same number in fewer operations.
        high, low, factor = (
            xp.asarray(word).astype(np.uint32).astype(np.uint64) for word in (*words, bound)
        )
        return ((high * factor + (low * factor >> np.uint64(32))) >> np.uint64(32)).astype(np.int32)
    return scale(words, bound)[0].astype(np.int32)


def multiply_high(a: Array, b: Array) -> Array:
    """The upper 32 bits of a product of uint32 values."""
    xp = namespace(a, b)
    if xp is np or jax_config.jax_enable_x64:
        return ((xp.asarray(a, np.uint64) * b) >> np.uint64(32)).astype(np.uint32)
    # By halves, since JAX 0.10 cannot compile `lax.mulhi` under `shard_map`.
    half, mask = np.uint32(16), np.uint32(0xFFFF)
    lower = (a >> half) * (b & mask) + (((a & mask) * (b & mask)) >> half)
    upper = (a & mask) * (b >> half) + (lower & mask)
    return (a >> half) * (b >> half) + (lower >> half) + (upper >> half)
