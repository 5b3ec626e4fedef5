"""Rounding lengths up to a few sizes, so that data of a new length reuse a compiled kernel."""

from typing import Any

import numpy as np

from halfwidth._arrays.tracing import namespace


def bucket(length: int, least: int = 256) -> int:
    """The least size at or above `length` among `least` and the powers of two."""
    return max(least, 1 << (int(length) - 1).bit_length())


def ceil_div(a: Any, b: Any) -> Any:
    return (a + (b - 1)) // b


def pad_rows(array: Any, length: int, mode: str = "constant") -> Any:
    """`array` with zeros, or with `mode="edge"` its last row, added to reach `length` rows."""
    if len(array) == length:
        return array
    if type(array) is np.ndarray and mode == "constant":  # `np.pad` is slow to start.
        padded = np.zeros((length, *array.shape[1:]), array.dtype)
        padded[: len(array)] = array
        return padded
    widths = [(0, length - len(array))] + [(0, 0)] * (np.ndim(array) - 1)
    return namespace(array).pad(array, widths, mode=mode)
