"""Short records of a job's inputs, by which a checkpoint is matched to its job."""

import hashlib
from collections.abc import Mapping

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._inputs import tables


def of_key(key: jax.Array) -> str:
    return np.asarray(jax.random.key_data(key)).astype("<u4").tobytes().hex()


def of_tables(table: tables.Table) -> str:
    """A digest of the shapes and values of a table, or of a tuple of them, whatever their dtype."""
    digest = hashlib.sha256()
    for array in tables.arrays_of(table):
        digest.update(repr(array.shape).encode())
        for rows in tables.row_slices(array):
            digest.update(np.ascontiguousarray(array[rows], dtype="<f8").data)
    return digest.hexdigest()


def differences(stored: Mapping[str, object], current: Mapping[str, object]) -> list[str]:
    """The names in both records whose entries disagree. Floats may differ by rounding."""
    return [name for name in current if name in stored and not _agree(stored[name], current[name])]


def _agree(stored: PyTree, current: object) -> bool:
    if isinstance(stored, Mapping) and isinstance(current, Mapping):
        return not differences(stored, current)
    if not isinstance(current, np.ndarray | np.generic):
        return bool(stored == current)
    if np.shape(stored) != current.shape:
        return False
    if current.dtype.kind != "f":
        return np.array_equal(stored, current)
    slack = np.sqrt(np.finfo(current.dtype.name).eps)
    scale = np.max(np.abs(current), where=np.isfinite(current), initial=0)
    return np.allclose(stored, current, rtol=slack, atol=slack * scale, equal_nan=True)
