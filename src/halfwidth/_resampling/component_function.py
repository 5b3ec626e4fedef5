"""A user's function of a result's components, on flat arrays of them."""

import collections
from collections.abc import Callable, Mapping

import jax
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._results.components import Layout, as_pytree
from halfwidth._statistics.alignment import aligned


class ComponentFunction:
    """On the host it is simply called on each row. Under tracing it is vectorised.

    Attributes:
        layout, value: those of what it gives for the value.
        eps: the rounding error of its arithmetic.
    """

    def __init__(
        self, xp: Namespace, function: Callable[[PyTree], PyTree], given: Layout, value: Array
    ) -> None:
        self._xp, self._function, self._given = xp, function, given
        with callers_settings():
            result = _as_numbers(xp, function(given.unflatten(value.copy())))
        self.layout = Layout.of(result)
        if self.layout.size == 0:
            raise ValueError("the mapped function must return at least one number")
        self._is_one_number = self.layout == Layout.of(0.0)
        floats = [x.dtype for x in jax.tree.leaves(result) if x.dtype.kind == "f"]
        self.eps = max(float(np.finfo(dtype).eps) for dtype in (*floats, value.dtype))
        self.value = self.layout.flatten(xp, result).astype(widest_float(xp))

    def on_each(self, rows: Array, what: str) -> Array:
        """From (rows, given components) to (rows, mapped components)."""
        with callers_settings():
            if self._xp is not np:
                return jax.vmap(self._flat_result)(self._given.unflatten(rows))
            columns = self._given.structure.flatten_up_to(self._given.unflatten(rows.copy()))
            results = np.empty((len(rows), self.layout.size))
            for number, leaves in enumerate(zip(*columns, strict=True)):
                try:
                    results[number] = self._flat_result(self._given.structure.unflatten(leaves))
                except Exception as error:
                    error.add_note(
                        f"halfwidth: the mapped function failed on {what} {number:,}. To count a "
                        "replicate as undefined, return NaN."
                    )
                    raise
            return results

    def _flat_result(self, components: PyTree) -> Array:
        result = self._function(components)
        if isinstance(result, float) and self._is_one_number:
            return self._xp.full(1, result)
        result = _as_numbers(self._xp, result)
        if Layout.of(result) != self.layout:
            example = self.layout.unflatten(np.zeros(self.layout.size))
            both = aligned(example, result, lambda leaf: np.full(leaf.shape, np.nan))
            if both is None or Layout.of(both[1]) != self.layout:
                raise ValueError(
                    "the mapped function must return the shapes that it gives for the value, "
                    "and no other labels"
                )
            result = both[1]
        return self.layout.flatten(self._xp, result).astype(self.value.dtype)


def _as_numbers(xp: Namespace, result: PyTree) -> PyTree:
    """Arrays of real numbers, in dicts that keep the user's order."""
    is_series = hasattr(result, "iloc") and result.ndim == 1 and result.index.is_unique
    result = dict(result.items()) if is_series else as_pytree(result)
    if isinstance(result, Mapping):
        return collections.OrderedDict((k, _as_numbers(xp, v)) for k, v in result.items())
    if not jax.tree_util.all_leaves([result]):
        return jax.tree.map(
            lambda part: _as_numbers(xp, part), result, is_leaf=lambda part: part is not result
        )
    if isinstance(result, str | bytes) or xp.asarray(result).dtype.kind not in "biuf":
        raise TypeError(f"the mapped function must return real numbers, got {result!r:.80}")
    return xp.asarray(result)
