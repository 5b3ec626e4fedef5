"""A user's function of a result's components, on flat arrays of them."""

import collections
import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs.outputs import Labels, Template
from halfwidth._inputs.returned import normalised
from halfwidth._results.components import Layout


class ComponentFunction:
    """On the host it is simply called on each row. Under tracing it is vectorised.

    Attributes:
        layout, names, value: those of what it gives for the value.
        eps: the rounding error of its arithmetic.
    """

    def __init__(
        self,
        xp: Namespace,
        function: Callable[[PyTree], PyTree],
        given: Layout,
        labels: Labels | None,
        value: Array,
        vectorized: bool = False,
    ) -> None:
        self._vectorized = vectorized
        if labels is not None:
            function = functools.partial(_with_labels, function, labels)
        self._xp, self._function, self._given = xp, function, given
        with callers_settings():
            result = _in_users_order(function(given.unflatten(value.copy())))
        result = normalised(result)
        self._template = template = Template.of(result, what="the mapped function")
        self.layout, self.names = template.layout, template.names
        self.labels = template.labels
        self.eps = max(float(np.finfo(dtype).eps) for dtype in (template.dtype, value.dtype))
        self.value = template.flat(xp, result)

    def on_each(self, rows: Array, what: str) -> Array:
        """From (rows, given components) to (rows, mapped components)."""
        if self._xp is not np:
            return jax.vmap(self._traced)(self._given.unflatten(rows))
        if self._vectorized:
            return self.layout.flatten(np, self._function(self._given.unflatten(rows)))
        structure, template = self._given.structure, self._template
        columns = structure.flatten_up_to(self._given.unflatten(rows.copy()))
        results = np.empty((len(rows), self.layout.size))
        with callers_settings():
            for number, leaves in enumerate(zip(*columns, strict=True)):
                try:
                    result = self._function(structure.unflatten(leaves))
                    if not (isinstance(result, float) and template.is_scalar):
                        result = template.flat(np, normalised(result))
                except Exception as error:
                    error.add_note(
                        f"halfwidth: the mapped function failed on {what} {number:,}. To count a "
                        "replicate as undefined, return NaN."
                    )
                    raise
                results[number] = result
        return results

    def _traced(self, components: PyTree) -> Array:
        with callers_settings():
            result = self._function(components)
        return self._template.flat(self._xp, normalised(result))


def _with_labels(function: Callable[[PyTree], PyTree], labels: Labels, value: PyTree) -> PyTree:
    """What the statistic returned as a series or a frame is one again, so that labels align."""
    import pandas as pd

    def labelled(leaf: np.ndarray, own: tuple[PyTree, ...] | None) -> PyTree:
        if own is None:
            return leaf
        if leaf.ndim == 1:
            return pd.Series(leaf, pd.Index(list(own)))
        rows, columns = own[:: leaf.shape[1]], own[: leaf.shape[1]]
        return pd.DataFrame(leaf, [row for row, _ in rows], [column for _, column in columns])

    leaves, structure = jax.tree.flatten(value)
    pairs = zip(leaves, labels, strict=True)
    return function(jax.tree.unflatten(structure, [labelled(*pair) for pair in pairs]))


def _in_users_order(result: PyTree) -> PyTree:
    """JAX would sort a plain dict."""
    if not isinstance(result, Mapping):
        return result
    return collections.OrderedDict((k, _in_users_order(part)) for k, part in result.items())
