"""New responses made from a regression's residuals, with the regressors held fixed."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, namespace, unfused
from halfwidth._arrays.types import Array, Integers
from halfwidth._inputs import checks, frames
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.schemes.design import Design, Pending, Scheme, Trait

UNITS_PER_BLOCK = 64  # The signs that one block of the generator holds.

_FEWEST_FOR_SIGNS = 10
_ROOT_5 = math.sqrt(5)
# Each distribution's values, and the probability below every value but the first.
_DISTRIBUTIONS = {
    "rademacher": ([1, -1], [1 / 2]),
    "mammen": ([(1 - _ROOT_5) / 2, (1 + _ROOT_5) / 2], [(5 + _ROOT_5) / 10]),
    "webb": ([s * math.sqrt(k / 2) for s in (-1, 1) for k in (1, 2, 3)], np.arange(1, 6) / 6),
}


def wild(labels: ArrayLike | None = None, *, weights: str | None = None) -> Scheme:
    """Multiply the residuals of `stats.ols` or of a mean by a random weight for each cluster.

    `pvalue` then tests with the cluster-robust t and the null imposed, and `interval` inverts
    that test (Cameron, Gelbach and Miller, 2008). It suits few clusters, and unequal variances.

    Args:
        labels: a column, or its name. With none, each row is its own cluster.
        weights: "rademacher" (signs), "mammen" or "webb". The default is "rademacher", or "webb"
            under ten clusters. If there are at most `n_resamples` patterns of signs, each is
            used once.
    """
    checks.choice("weights", weights, (None, *_DISTRIBUTIONS))
    if isinstance(labels, str):
        later = Pending(functools.partial(wild, weights=weights), {"labels": labels})
        return Scheme("wild", WildWeights, pending=later)
    if has_tracers(labels):
        raise TypeError(
            "labels must be known when tracing, since the number of clusters decides the weights; "
            "call schemes.wild(labels) outside jit and vmap, and pass the scheme in"
        )
    groups = None if labels is None else Groups.of(labels)
    return Scheme("wild", WildWeights, (weights,), groups, frames.index_order(labels))


def residual() -> Scheme:
    """Resample the residuals of `stats.ols` or of a mean, for errors that are all alike.

    They are centred, and scaled so that the standard errors are the classical ones.
    """
    return Scheme("residual", Residuals)


@pytree
class Residuals(Design):
    """Its resamples are never built: the regression kernel works from the fit."""

    traits = Trait.FROM_RESIDUALS


@pytree
class WildWeights(Residuals):
    """A weight for each cluster, or for each row if `groups` is None.

    Attributes:
        slots: the number of weights. Under `by` it counts the other groups' clusters too.
        used: the number of clusters that have rows.
        values, steps: a weight is the value numbered by how many steps a random word reaches.
        listed: whether replicate b has the bits of b as its signs.
    """

    slots: int = dataclasses.field(metadata=STATIC)
    used: int = dataclasses.field(metadata=STATIC)
    are_signs: bool = dataclasses.field(metadata=STATIC)
    groups: Groups | None
    values: Array
    steps: Array
    listed: bool = dataclasses.field(default=False, metadata=STATIC)

    traits = Trait.FROM_RESIDUALS | Trait.CLUSTERED

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Design:
        groups = scheme.groups
        slots = used = n if groups is None else len(groups.sizes)
        if groups is not None and not has_tracers(groups):
            used = int(np.count_nonzero(groups.sizes))
        if used < 2:
            raise ValueError("labels must name at least 2 clusters, got 1")
        name = scheme.options[0] or ("webb" if used < _FEWEST_FOR_SIGNS else "rademacher")
        values, below = map(np.array, _DISTRIBUTIONS[name])
        steps = np.round(below * 2**32).astype(np.uint32)
        return cls(n, n, slots, used, name == "rademacher", groups, values.astype(float), steps)

    @classmethod
    def for_groups(cls, designs: list[Self]) -> list[Self]:
        """A cluster needs one weight in all groups, so all take the law of the smallest."""
        law = min(designs, key=lambda design: design.used)
        changes: dict[str, Any] = {
            "are_signs": law.are_signs,
            "values": law.values,
            "steps": law.steps,
        }
        return [dataclasses.replace(design, **changes) for design in designs]

    def listed_if_few(self, resamples: int) -> Self:
        is_few = self.are_signs and self.slots < resamples.bit_length()
        return dataclasses.replace(self, listed=is_few)

    @property
    def listed_count(self) -> int | None:
        return 2**self.slots if self.listed else None

    @property
    def units(self) -> int:
        return self.used

    def weights(self, stream: Stream, numbers: Array, first: Integers, count: int) -> Array:
        """The (count, replicates) weights from unit `first`, a multiple of `UNITS_PER_BLOCK`."""
        xp = namespace(stream, numbers, first, self)
        per_block = UNITS_PER_BLOCK if self.are_signs else 2
        blocks = first // per_block + xp.arange(ceil_div(count, per_block))
        low, high = stream.words(numbers, blocks[:, None])
        low = xp.broadcast_to(numbers, low.shape) if self.listed else low
        if xp is not np:  # XLA may never finish compiling one loop that also unpacks the words.
            low, high = unfused(jnp.asarray(low)), unfused(jnp.asarray(high))
        words = xp.stack([low, high], axis=1)
        if self.are_signs:
            bits = (words[:, :, None] >> xp.arange(32, dtype=np.uint32)[:, None]) & np.uint32(1)
            return 1 - 2 * bits.reshape(-1, len(numbers))[:count].astype(np.int8)
        words = words.reshape(-1, len(numbers))[:count]
        return xp.asarray(self.values)[sum((words >= step).astype(np.int8) for step in self.steps)]
