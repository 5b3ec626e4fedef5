"""Replicates brought to the right scale, for a scheme whose own spread is off by a known factor."""

from halfwidth._arrays.types import Array, Numeric
from halfwidth._resampling.core import Columns, Replicator, Wrapper


class Rescaled(Wrapper):
    def __init__(self, inner: Replicator, factor: Numeric) -> None:
        super().__init__(inner)
        self.batching, self._factor = inner.batching, factor

    def draw(self, numbers: Array) -> Columns:
        drawn, centre, factor = self.inner.draw(numbers), self.point.parameter, self._factor
        scaled = {"values": centre + factor * (drawn["values"] - centre)}
        if "errors" in drawn:
            scaled["errors"] = factor * drawn["errors"]
        return drawn | {name: column.astype(drawn[name].dtype) for name, column in scaled.items()}
