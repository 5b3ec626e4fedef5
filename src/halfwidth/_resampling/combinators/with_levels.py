"""Replicates, each with the level that its own bootstrap gives the data's parameter."""

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._resampling.core import Columns, Replicator, Wrapper
from halfwidth._resampling.levels import levels_of
from halfwidth._running.batching import Batching


class WithLevels(Wrapper):
    """Replicate b × `count` + i of `nested` is that of resample i of `inner`'s resample b."""

    def __init__(self, inner: Replicator, nested: Replicator, count: int) -> None:
        super().__init__(inner)
        self.columns, self._nested, self._count = (*inner.columns, "levels"), nested, count
        both = Batching.of_all([inner.batching, nested.batching])
        self.batching = both._replace(size=max(1, nested.batching.size // count), step=1)

    def draw(self, numbers: Array) -> Columns:
        return self.inner.draw(numbers) | {"levels": self.batching.map(self._levels, numbers)}

    def _levels(self, numbers: Array) -> Array:
        xp, count = self.backend.xp, self._count
        within = numbers[:, None] * np.uint32(count) + xp.arange(count, dtype=np.uint32)
        values = self._nested.draw(within.ravel())["values"].reshape(len(numbers), count, -1)
        return levels_of(xp, values, self.point.parameter, numbers, self.point.eps)
