"""Small groups of one size as a single problem, so that no Python loop runs over them."""

import dataclasses
from collections.abc import Hashable, Iterator

import numpy as np

from halfwidth._resampling.core import Description, Problem
from halfwidth._resampling.schemes.iid import Packed

_FEWEST_GROUPS = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pack:
    """Stands for several groups, where one group has its label."""

    labels: list[Hashable]
    n_omitted: list[int]
    description: Description

    def __repr__(self) -> str:
        return " or ".join(map(repr, self.labels))


def equal_groups(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of the numbers of groups that have one size, and that fit a pack together."""
    order = np.argsort(sizes, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        size = sizes[alike[0]] if len(alike) else 0
        if 2 <= size <= Packed.LARGEST_GROUP and len(alike) >= _FEWEST_GROUPS:
            most = min(Packed.MOST_GROUPS, Packed.MOST_ROWS // (size + 1))
            yield from np.array_split(alike, -(-len(alike) // most))


def packed(whole: Problem, labels: list[Hashable], n_omitted: list[int]) -> tuple[Pack, Problem]:
    """From the problem of all their rows, those of one group after those of another."""
    n = whole.description.n // len(labels)
    description = whole.description._replace(n=n)
    problem = dataclasses.replace(
        whole, designs=(Packed(n, n, len(labels)),), description=description._replace(series=None)
    )
    return Pack(labels, n_omitted, description), problem
