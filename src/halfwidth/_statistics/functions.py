"""Users' own functions as statistics."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data, UserFunction
from halfwidth._inputs.returned import normalised
from halfwidth._statistics.base import Statistic


@dataclasses.dataclass(frozen=True)
class Plain(Statistic):
    """Any function of the data, with no known structure."""

    function: UserFunction
    given_jax: bool = False
    takes_weights = False
    reads_own_objects = True

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        if self.axis is None or self.axis.default is not self.axis.empty:
            return normalised(calls.call(self.function, *data))
        is_flat = all(np.ndim(array) == 1 for array in tables.arrays_of(data))
        axis = -1 if is_flat and not samples.has_frames(data) else 0
        return normalised(calls.call(self.function, *data, axis=axis))

    def on_batches(self, data: Data) -> Callable[[Data], PyTree] | None:
        return None if self.axis is None else self._along_axis

    def _along_axis(self, batch: Data) -> PyTree:
        axis = -1 if all(array.ndim == 2 for array in batch) else 1
        return normalised(calls.call(self.function, *batch, axis=axis))

    def weighted(self, xp: Namespace, prepared: Data, weights: tuple[Array, ...]) -> PyTree:
        """On the host, for weights that count whole rows."""
        rows = [np.repeat(np.arange(len(w)), np.rint(w).astype(np.intp)) for w in weights]
        each = rows if len(rows) > 1 else rows * len(prepared)
        return self.evaluate(xp, tuple(map(tables.take_rows, prepared, each)))

    @functools.cached_property
    def axis(self) -> inspect.Parameter | None:
        """The function's parameter of that name, which SciPy's convention gives it for batches."""
        try:
            return inspect.signature(self.function).parameters.get("axis")
        except ValueError:  # A builtin such as `max` has no signature.
            return None

    def __repr__(self) -> str:
        return f"Plain({calls.name_of(self.function)})"


@dataclasses.dataclass(frozen=True)
class Weighted(Statistic):
    """`function(data, weights)`. With `separate`, each sample has weights of its own."""

    function: UserFunction
    separate: bool = False
    given_jax: bool = False
    counts_rows = True
    reads_own_objects = True

    def for_tables(self, data: Data, independent: int) -> Statistic:
        return dataclasses.replace(self, separate=independent > 1)

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        dtypes = (getattr(array, "dtype", None) for array in tables.arrays_of(data))
        narrow = all(isinstance(dtype, np.dtype) and dtype == np.float32 for dtype in dtypes)
        ones = (xp.ones(tables.row_count(t), np.float32 if narrow else float) for t in data)
        return self.weighted(xp, data, tuple(ones))

    def weighted(self, xp: Namespace, prepared: Data, weights: tuple[Array, ...]) -> PyTree:
        data = prepared[0] if len(prepared) == 1 else prepared
        return normalised(calls.call(self.function, data, weights if self.separate else weights[0]))

    def __repr__(self) -> str:
        return f"Weighted({calls.name_of(self.function)}, separate={self.separate})"
