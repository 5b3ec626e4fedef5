"""Products of matrices that are too small to gain from the threads of NumPy's library."""

import numpy as np

from halfwidth._arrays.types import Array

_MOST_FOR_ONE_THREAD = 2**18  # Multiplications. Past this, OpenBLAS wakes threads and waits.
_FEWEST_ROWS = 4


def product(left: Array, right: Array) -> Array:
    """`left @ right` for two matrices; on the host, a few rows at a time if `right` is small."""
    step = _MOST_FOR_ONE_THREAD // right.size
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)) or step < _FEWEST_ROWS:
        return left @ right
    step = 1 << step.bit_length() - 1
    result = np.empty((len(left), right.shape[1]), left.dtype)
    for start in range(0, len(left), step):
        np.matmul(left[start : start + step], right, out=result[start : start + step])
    return result
