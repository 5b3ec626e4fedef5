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

_KEEP_THE_AXIS = "With vectorized=True it must keep axis 0, and reduce only over the other axes."


class ComponentFunction:
    """Unless it is `vectorized`, it is called on each row on the host, and vmapped under tracing.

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
        self.vectorized = vectorized
        if labels is not None and not vectorized:
            function = functools.partial(_with_labels, function, labels)
        self._xp, self._function, self._given = xp, function, given
        if vectorized:
            result = jax.tree.map(lambda leaf: leaf[0], self._on_all(value[None]))
        else:
            with callers_settings():
                result = normalised(_in_users_order(function(given.unflatten(value.copy()))))
        self._template = template = Template.of(result, what="the mapped function")
        self.layout, self.names = template.layout, template.names
        self.labels = template.labels
        self.eps = max(float(np.finfo(dtype).eps) for dtype in (template.dtype, value.dtype))
        self.value = template.flat(xp, result)

    def on_each(self, rows: Array, what: str) -> Array:
        """From (rows, given components) to (rows, mapped components)."""
        if self.vectorized:
            return self.layout.flatten(self._xp, self._on_all(rows)).astype(self.value.dtype)
        if self._xp is not np:
            return jax.vmap(self._traced)(self._given.unflatten(rows))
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

    def require_rows_apart(self, rows: Array, found: Array) -> None:
        """A vectorized function must give a replicate what it gives that replicate alone."""
        if not self.vectorized or self._xp is not np:
            return
        for at in (0, len(rows) // 2, len(rows) - 1):
            alone = self.on_each(rows[at][None], "replicate")[0]
            size = np.abs(np.nan_to_num(found[:64], posinf=0, neginf=0)).max(axis=0)
            if not np.allclose(
                alone, found[at], self.eps**0.5, self.eps**0.5 * size, equal_nan=True
            ):
                raise ValueError(f"the mapped function mixes the replicates. {_KEEP_THE_AXIS}")

    def _on_all(self, rows: Array) -> PyTree:
        with callers_settings():
            result = _in_users_order(self._function(self._given.unflatten(rows.copy())))
        result = jax.tree.map(self._xp.asarray, result)
        for leaf in jax.tree.leaves(result):
            if leaf.shape[:1] != (len(rows),):
                raise ValueError(
                    f"the mapped function returned the shape {leaf.shape} for {len(rows):,} "
                    f"replicates. {_KEEP_THE_AXIS}"
                )
        return result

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
