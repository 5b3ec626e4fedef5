"""Whole batches of resamples for a function that takes an `axis`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from halfwidth._inputs import calls, samples
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import agree
from halfwidth._inputs.returned import normalised
from halfwidth._resampling.general.drawings import Drawing, Drawn
from halfwidth._resampling.general.plain import PlainCall, are_gathered_at_once, gathered
from halfwidth._statistics.functions import Plain


@dataclasses.dataclass(frozen=True)
class Batches:
    """A function with an `axis` argument, given many resamples at once as SciPy gives them.

    Attributes:
        arrays: the data, which are arrays or series.
        batch_last: whether the results have the resamples on their last axis and not their first.
    """

    plain: PlainCall
    function: calls.UserFunction
    arrays: Data
    batch_last: bool

    @classmethod
    def proven(cls, plain: PlainCall, drawing: Drawing, data: Data) -> "Batches | None":
        """None unless a batch gives what the plain call does for each of its resamples."""
        statistic = plain.statistic
        if type(statistic) is not Plain or statistic.axis is None or plain.needs_jax:
            return None
        arrays = samples.as_arrays(data)
        if not are_gathered_at_once(drawing, arrays):
            return None
        numbers = np.arange(3, dtype=np.uint32)
        drawn = drawing.draw_on_host(numbers, data)
        expected = plain.each(drawing, data, numbers, drawn)
        for batch_last in (True, False):
            batches = cls(plain, statistic.function, arrays, batch_last)
            found = batches._together(drawn)
            scale = abs(np.vstack([expected, plain.value])).max(axis=0)
            if found is not None and agree(found, expected, plain.template.dtype, scale):
                return batches
        return None

    def each(
        self, drawing: Drawing, data: Data, numbers: np.ndarray, drawn: Sequence[Drawn]
    ) -> np.ndarray:
        found = self._together(drawn)
        if found is None:  # The plain call says which resample is at fault, if any is.
            return self.plain.each(drawing, data, numbers, drawn)
        again = np.flatnonzero(~np.isfinite(found).all(axis=1))
        if len(again):
            found[again] = self.plain.each(
                drawing, data, numbers[again], [drawn[i] for i in again.tolist()]
            )
        return found

    def _together(self, drawn: Sequence[Drawn]) -> np.ndarray | None:
        batch = gathered(self.arrays, drawn)
        axis = -1 if all(array.ndim == 2 for array in batch) else 1
        result = calls.attempt(
            lambda b: normalised(calls.call(self.function, *b, axis=axis)), batch
        )
        layout = self.plain.template.layout
        leaves, structure = jax.tree.flatten(result)
        if structure != layout.structure:
            return None
        moved = [np.moveaxis(x, -1, 0) if self.batch_last and np.ndim(x) else x for x in leaves]
        if [np.shape(x) for x in moved] != [(len(drawn), *shape) for shape in layout.shapes]:
            return None
        return np.array(layout.flatten(np, jax.tree.unflatten(structure, moved)), np.float64)
