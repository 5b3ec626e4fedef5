"""The contrast of a function of means when clusters change samples: only their sums move."""

import functools

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Columns, Point, Problem, Replicator
from halfwidth._resampling.kernels.means.mean_functions import from_sums
from halfwidth._resampling.schemes.allotments import Allotments
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching
from halfwidth._statistics.difference import Difference
from halfwidth._statistics.means import Features

_CELLS = 2**18


class UnitSums(Replicator):
    """A shuffle is a sort, at which NumPy beats XLA, so a concrete call compiles nothing."""

    def __init__(
        self,
        backend: Backend,
        stream: Stream,
        problem: Problem,
        features: Features,
        contrast: Difference,
    ) -> None:
        xp, (design,) = backend.xp, problem.designs
        assert isinstance(design, Allotments)
        self.backend, self._stream, self._design, self._contrast = backend, stream, design, contrast
        data, layout = tables.as_floats(problem.data, xp), features.form.layout
        self.point = Point.of(layout, layout.flatten(xp, contrast.evaluate(xp, data)))
        pooled = design.sources(xp, data)[:1]
        origin = features.origin(xp, pooled)
        rows = features.of_rows(xp, origin, pooled)
        rows = xp.concatenate([rows, xp.ones_like(rows[:, :1])], axis=1)
        self._sums = design.unit.sums(xp, rows)
        self._values = functools.partial(from_sums, xp, features, origin, counts=0)
        lanes = backend.batch_size or max(1, _CELLS // len(self._sums))
        self.batching = Batching(lanes, 1, "threads", backend.is_traced)

    def draw(self, numbers: Array) -> Columns:
        return {"values": self.batching.map(self._draw_batch, numbers)}

    def _draw_batch(self, numbers: Array) -> Array:
        xp = self.backend.xp
        (sample,) = self._design.draw(self._stream, numbers[:, None])
        product = xp.matmul if xp is np else functools.partial(xp.matmul, precision="highest")
        sums = (product((sample == side).astype(self._sums.dtype), self._sums) for side in (0, 1))
        return self._contrast.contrast(xp, *map(self._values, sums))
