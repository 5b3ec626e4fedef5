"""Rounding lengths up to a few sizes, so that data of a new length reuse a compiled kernel."""

from typing import overload

import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers


def bucket(length: int, least: int = 256) -> int:
    """The least size at or above `length` among `least` and the powers of two."""
    return max(least, 1 << (int(length) - 1).bit_length())


@overload
def ceil_div(a: int, b: int) -> int: ...
@overload
def ceil_div(a: Integers, b: Integers) -> Integers: ...
def ceil_div(a: Integers, b: Integers) -> Integers:
    return (a + (b - 1)) // b


@overload
def pad_rows(array: np.ndarray, length: int, mode: str = ..., before: int = ...) -> np.ndarray: ...
@overload
def pad_rows(array: Array, length: int, mode: str = ..., before: int = ...) -> Array: ...
def pad_rows(array: Array, length: int, mode: str = "constant", before: int = 0) -> Array:
    """`array` with zeros, or with `mode="edge"` its end rows, added to reach `length` rows.

    `before` of them come first.
    """
    if len(array) == length:
        return array
    if type(array) is np.ndarray and mode == "constant":  # `np.pad` is slow to start.
        padded = np.zeros((length, *array.shape[1:]), array.dtype)
        padded[before : before + len(array)] = array
        return padded
    widths = [(before, length - before - len(array))] + [(0, 0)] * (np.ndim(array) - 1)
    return namespace(array).pad(array, widths, mode=mode)
