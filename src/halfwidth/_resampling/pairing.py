"""Setting the components of two sides against each other."""

from collections.abc import Sequence

import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._results.components import Layout
from halfwidth._statistics.difference import Difference


class Pairing:
    """A contrast of the flat components of two sides, which are matched by label."""

    def __init__(self, xp: Namespace, statistic: Difference, first: Layout, second: Layout) -> None:
        self._xp, self._statistic = xp, statistic
        ours, theirs = (layout.unflatten(np.arange(layout.size)) for layout in (first, second))
        places = statistic.matched(ours, theirs, lambda leaf: np.full_like(leaf, -1))
        self.layout = Layout.of(places[0])
        self._places = [self.layout.flatten(np, side) for side in places]

    def contrast(self, sides: Sequence[Array]) -> Array:
        return self._statistic.contrast(self._xp, *self.placed(sides))

    def shifts(self, values: Sequence[Array], shifts: Sequence[Array]) -> Array:
        return self._statistic.shift(*self.placed(values), *self.placed(shifts))

    def placed(self, sides: Sequence[Array]) -> list[Array]:
        """Each side's components in the result's order, with NaN for those that it lacks."""
        return [
            flat
            if np.array_equal(places, np.arange(flat.shape[-1]))
            else self._xp.where(places >= 0, flat[..., places], np.nan)
            for flat, places in zip(sides, self._places, strict=True)
        ]
