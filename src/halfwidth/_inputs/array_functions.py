"""Functions written for arrays, which may run on a frame or a series too and mean another thing."""

import collections
from collections.abc import Callable, Hashable

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._inputs import calls, frames, samples, tables
from halfwidth._inputs.calls import Answer, Data
from halfwidth._results.status import warn_caller


@jax.tree_util.register_pytree_node_class
class _WatchedColumns(collections.OrderedDict):
    """A frame's columns, which tell whether a function took them for a pytree."""

    was_flattened = False

    def tree_flatten(self) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        self.was_flattened = True
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Hashable, ...], columns: list[PyTree]) -> PyTree:
        return collections.OrderedDict(zip(labels, columns, strict=True))


def answer_of(
    evaluate: Callable[[Data], PyTree], data: Data, were_jax: bool = False
) -> tuple[Answer, PyTree | None]:
    """The plain call, and if it took frames or series, what their arrays give instead.

    To `jax.tree` a frame is one leaf, so a function that uses that gets the columns.
    """
    answer = calls.plain_call(evaluate, data, were_jax)
    if answer.data is not data or not samples.has_frames(data):
        return answer, None
    arrays = samples.as_arrays(data)
    watched = tuple(
        _WatchedColumns(table) if frames.is_frame(own) else table
        for own, table in zip(data, samples.copied(arrays), strict=True)
    )
    on_arrays = calls.probe(evaluate, watched)
    was_flattened = any(
        isinstance(table, _WatchedColumns) and table.was_flattened for table in watched
    )
    if was_flattened and on_arrays is not None:
        return calls.plain_call(evaluate, samples.with_floats(arrays)), None
    return answer, on_arrays


def warn_of_alignment(data: Data, differs_on: Callable[[Data], bool]) -> None:
    """For a function that takes arrays too, and gives another result on them."""

    def with_one_label(part: frames.Own) -> frames.Own:
        return part.set_axis(np.zeros(len(part), int)) if hasattr(part, "iloc") else part

    if differs_on(tables.map_arrays(with_one_label, data)):
        warn_caller(
            "The statistic gives another result on arrays, because pandas matches its operands by "
            "index: s[1:] * s[:-1] multiplies each row by itself. To match them by position, use "
            "to_numpy().",
            UserWarning,
        )
