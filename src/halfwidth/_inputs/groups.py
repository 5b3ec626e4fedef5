"""Rows grouped by label, as strata or clusters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import frames


class Groups(NamedTuple):
    """Groups are numbered in the order of their sorted labels.

    Attributes:
        codes: the group of each row.
        order: the rows, sorted by group.
        starts, sizes: each group's place in `order`. Traced labels give n groups, some empty.
        used: the number of groups that have rows.
    """

    codes: Any
    order: Any
    starts: Any
    sizes: Any
    used: Any

    @classmethod
    def of(cls, labels: Any) -> "Groups":
        xp: Namespace = jnp if has_tracers(labels) else np
        labels = xp.asarray(labels) if xp is jnp else checked_labels(labels, "labels")
        if labels.ndim != 1 or len(labels) == 0:
            raise ValueError(f"labels must hold one label for each row, got shape {labels.shape}")
        if xp is np:
            codes, sizes = _coded(labels)
            # NumPy sorts 16 bits by radix, twenty times as fast.
            used, sortable = len(sizes), codes.astype(np.uint16) if len(sizes) <= 2**16 else codes
        else:
            _, codes, sizes = xp.unique(labels, False, True, True, size=len(labels))
            used, sortable = (sizes > 0).sum(), codes
        arrays = (codes, xp.argsort(sortable, stable=True), xp.cumsum(sizes) - sizes, sizes)
        codes, order, starts, sizes = (array.astype(np.int32) for array in arrays)
        return cls(codes, order, starts, sizes, used)

    @classmethod
    def among(cls, codes: np.ndarray, count: int) -> "Groups":
        """Some rows of `count` groups. The groups that hold none of them are kept, and empty."""
        sizes = np.bincount(codes, minlength=count)
        arrays = (codes, np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes, sizes)
        return cls._make([*(array.astype(np.int32) for array in arrays), count])

    def within(self, strata: "Groups") -> "tuple[Groups, Groups]":
        """These groups numbered stratum by stratum, and the groups of each stratum.

        A label that occurs in two strata stands for two groups.
        """
        nested = Groups.of(strata.codes.astype(np.int64) * self.used + self.codes)
        return nested, Groups.of(strata.codes[nested.order[nested.starts]])

    def sums(self, xp: Namespace, values: Any) -> Any:
        """The sum of each group's rows of an (n, width) array."""
        return self.sorted_sums(xp, values[self.order])

    def centred(self, xp: Namespace, values: Any) -> Any:
        """Each row of an (n, width) array less the mean of its group."""
        means = self.sums(xp, values) / xp.maximum(self.sizes, 1)[:, None]
        return values - means[self.codes]

    def sorted_sums(self, xp: Namespace, ordered: Any) -> Any:
        """`sums`, for rows that are already in `order`."""
        if xp is np:
            sums = np.zeros((len(self.sizes), *ordered.shape[1:]), ordered.dtype)
            sums[self.sizes > 0] = np.add.reduceat(ordered, self.starts[self.sizes > 0], axis=0)
            return sums
        mean, running = running_sums(xp, ordered)  # Adding by scatter is not reproducible on a GPU.
        return running[self.starts + self.sizes] - running[self.starts] + self.sizes[:, None] * mean


def _coded(labels: np.ndarray) -> tuple[Any, Any]:
    """Each label's place among the distinct ones, and their counts. Close integers need no sort."""
    if labels.dtype.kind != "i" or int(labels.max()) - int(labels.min()) > 4 * len(labels):
        return np.unique(labels, return_inverse=True, return_counts=True)[1:]
    offsets = labels.astype(np.int64) - labels.min()
    counts = np.bincount(offsets)
    return (np.cumsum(counts > 0) - 1)[offsets], counts[counts > 0]


def running_sums(xp: Namespace, values: Any) -> tuple[Any, Any]:
    """The mean, and the n + 1 running sums about it, which stay small enough to subtract."""
    mean = values.mean(axis=0)
    return mean, xp.pad(xp.cumsum(values - mean, axis=0), [(1, 0), (0, 0)])


def checked_labels(labels: Any, name: str) -> np.ndarray:
    """Concrete labels as an array that can be sorted. A missing label is refused."""
    if isinstance(labels, tuple) and any(map(np.ndim, labels)):
        raise ValueError(f"{name} must be one column; put the samples in one table")
    array = frames.to_numpy(labels)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must hold one label for each row, got shape {array.shape}; to cross several "
            "columns, join them into one label"
        )
    missing = frames.is_missing(array)
    if np.any(missing):
        raise ValueError(
            f"{name} has {np.sum(missing):,} missing label(s), "
            f"the first at row {np.argmax(missing)}; drop those rows from it and from the data"
        )
    if array.dtype != object:
        return array
    texts = sum(isinstance(label, str) for label in array.flat)
    if 0 < texts < array.size:
        raise TypeError(f"{name} must be all text or all numbers, not a mixture")
    return array.astype(str) if texts else np.array(array.tolist())
