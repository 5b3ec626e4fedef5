"""A user's function of a result's components, on flat arrays of them."""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NoReturn

import jax
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._inputs.outputs import Labels, Template
from halfwidth._inputs.returned import normalised
from halfwidth._results.components import Layout

_FEW_ENTRIES = 16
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
        self._entries = None if vectorized or xp is not np else _entries_of(given)
        with callers_settings():
            if self._entries and not np.all(self._by_label(value) == self.value):
                self._entries = None

    def on_each(self, rows: Array, what: str) -> Array:
        """From (rows, given components) to (rows, mapped components)."""
        if self.vectorized:
            return self.layout.flatten(self._xp, self._on_all(rows)).astype(self.value.dtype)
        if self._xp is not np:
            return jax.vmap(self._traced)(self._given.unflatten(rows))
        results, number = np.empty((len(rows), self.layout.size)), 0
        try:
            with callers_settings():
                for flat in self._results(rows):
                    results[number], number = flat, number + 1
        except Exception as error:
            error.add_note(
                f"halfwidth: the mapped function failed on {what} {number:,}. To count a "
                "replicate as undefined, return NaN."
            )
            raise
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

    def _results(self, rows: Array) -> Iterator[Numeric]:
        given = self._given
        if not self._entries:
            columns = given.structure.flatten_up_to(given.unflatten(rows.copy()))
            for leaves in zip(*columns, strict=True):
                yield self._flat(given.structure.unflatten(leaves))
            return
        for row in rows:
            found = self._by_label(row)
            yield self._flat(given.unflatten(row.copy())) if np.isnan(found).any() else found

    def _by_label(self, row: Array) -> Numeric:
        """The result if the function only looks up labels, and otherwise NaN."""
        with contextlib.suppress(Exception):
            found = self._flat(lookups := _Lookups(self._entries or {}, row))
            return found if lookups.is_enough else np.nan
        return np.nan

    def _flat(self, components: PyTree) -> Numeric:
        result, template = self._function(components), self._template
        if isinstance(result, float) and template.is_scalar:
            return result
        return template.flat(np, normalised(result))

    def _on_all(self, rows: Array) -> PyTree:
        rows = np.array(rows, order="F") if isinstance(rows, np.ndarray) else rows
        with callers_settings():
            result = _in_users_order(self._function(self._given.unflatten(rows)))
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


class _Lookups:
    """Stands in for a dict of many groups, and builds only the entries that are asked for.

    Any other use of it fails, and the function then gets the dict itself.
    """

    is_enough = True

    def __init__(self, entries: Mapping[Hashable, tuple[Layout, slice]], row: Array) -> None:
        self.__entries, self.__row, self.__built = entries, row, dict[Hashable, PyTree]()

    def __getitem__(self, label: Hashable) -> PyTree:
        if label not in self.__built:
            layout, place = self.__entries[label]
            self.__built[label] = layout.unflatten(self.__row[place].copy())
        return self.__built[label]

    def __refuse(self, *_: object) -> NoReturn:
        self.is_enough = False  # The function may catch the error.
        raise TypeError("only a label can be looked up")

    __getattr__ = __iter__ = __len__ = __setitem__ = __delitem__ = __or__ = __refuse


def _entries_of(layout: Layout) -> dict[Hashable, tuple[Layout, slice]] | None:
    """Each entry's layout and place, if the layout is that of a long dict."""
    places = layout.unflatten(np.arange(layout.size))
    if not isinstance(places, collections.OrderedDict) or len(places) <= _FEW_ENTRIES:
        return None
    entries, start = {}, 0
    for label, part in places.items():
        own = Layout.of(part)
        entries[label] = own, slice(start, start := start + own.size)
    return entries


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
