"""Calling a statistic on the host: on each resample, or on a batch of them if it takes one."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import pad_rows
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import agree
from halfwidth._random.rows import MOST_ROWS_IN_16_BITS
from halfwidth._resampling.kernels.general.drawings import (
    Drawing,
    Drawn,
    Evaluation,
    Resamples,
    SideBySide,
)
from halfwidth._resampling.kernels.general.plain import PlainCall, gathered
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._running.backend import Backend
from halfwidth._running.batching import Batching

_CELLS_IN_CACHE, _MOST_BATCHED, _MOST_CALLED = 2**18, 4096, 256
_ROWS_IN_A_CALL = 2**20
_COST_OF_A_ROW = 4  # Of 64 random bits in NumPy, as `Backend.prepare` counts it.
# With fewer rows, NumPy's steps are too short for threads to gain.
_THREADED_BATCH_ROWS, _THREADED_CALL_ROWS = 2**10, 2**13


def evaluation(
    backend: Backend, plain: PlainCall, drawing: Drawing, data: PyTree, copies: int
) -> Evaluation:
    rows, is_users = max(map(tables.row_count, plain.data)), plain.statistic.holds_function
    arrays = (part for part in plain.data if isinstance(part, np.ndarray))
    cells = copies * max(rows, sum(array.size for array in arrays))
    caller = _InBatches.of(plain, drawing, data) or plain
    is_batched = caller is not plain
    lanes = max(1, min(_MOST_BATCHED if is_batched else _MOST_CALLED, _CELLS_IN_CACHE // cells))
    lanes = backend.batch_size or lanes
    among: Literal["threads", "processes"] | None
    if is_users:
        among = "threads" if is_batched and rows >= _THREADED_BATCH_ROWS else "processes"
    else:
        among = "threads" if is_batched or rows >= _THREADED_CALL_ROWS else None
    backend = backend.prepare(_COST_OF_A_ROW * rows)
    if not _compiles_rows(backend, drawing, rows):
        return Evaluation(
            lambda numbers: caller.each(
                drawing, data, numbers, drawing.draw_on_host(numbers, data)
            ),
            Batching(lanes, 1, among),
        )
    size = backend.batch_size or lanes * max(1, _ROWS_IN_A_CALL // (lanes * cells))

    def of_batch(numbers: Array) -> Array:
        """One call of the generator serves several steps, each of which stays in the cache."""
        drawn = backend.run(_rows, None, pad_rows(numbers, size), drawing)
        steps = (slice(at, min(at + lanes, len(numbers))) for at in range(0, len(numbers), lanes))
        parts = ((numbers[at], SideBySide(tuple(own[at] for own in drawn))) for at in steps)
        return np.concatenate([caller.each(drawing, data, *part) for part in parts])

    return Evaluation(of_batch, Batching(size, 1, among))


def _compiles_rows(backend: Backend, drawing: Drawing, rows: int) -> bool:
    """In a long job, the row numbers come from the compiled generator."""
    is_uniform = type(drawing) is Resamples and all(isinstance(d, Uniform) for d in drawing.designs)
    on_one_cpu = backend.compiles and not backend.wide and backend.devices == 1
    return is_uniform and on_one_cpu and drawing.gives == "rows" and rows > MOST_ROWS_IN_16_BITS


def _rows(_: None, numbers: jax.Array, drawing: Drawing) -> Drawn:
    return jax.vmap(lambda number: drawing.draw(jnp, number, None))(numbers)


@dataclasses.dataclass(frozen=True)
class _InBatches:
    """Many resamples at once, for a built-in statistic, or for a function with an `axis`.

    Attributes:
        together: from the resamples to their flat results, or to None if that fails.
    """

    plain: PlainCall
    arrays: Data
    together: Callable[[Data], Array | None]

    @classmethod
    def of(cls, plain: PlainCall, drawing: Drawing, data: PyTree) -> "_InBatches | None":
        if not (drawing.takes_rows_as_they_are and drawing.has_one_length) or plain.needs_jax:
            return None
        layout, statistic = plain.template.layout, plain.statistic
        if not statistic.reads_own_objects:
            of_batch = statistic.on_batches(plain.data)
            return of_batch and cls(plain, data, lambda batch: layout.flatten(np, of_batch(batch)))
        along_axis, arrays = statistic.on_batches(data), samples.as_arrays(data)
        if along_axis is None or not all(isinstance(array, np.ndarray) for array in arrays):
            return None
        # A function's results may have the resamples on their last axis or on their first.
        numbers = np.arange(3, dtype=np.uint32)
        drawn = drawing.draw_on_host(numbers, data)
        expected = plain.each(drawing, data, numbers, drawn)
        scale = abs(np.vstack([expected, plain.value])).max(axis=0)
        for axis in (-1, 0):
            together = functools.partial(_flat_results, plain, along_axis, axis)
            found = together(gathered(arrays, drawn))
            if found is not None and agree(found, expected, plain.template.dtype, scale):
                return cls(plain, arrays, together)
        return None

    def each(self, drawing: Drawing, data: Data, numbers: Array, drawn: Sequence[Drawn]) -> Array:
        found = self.together(gathered(self.arrays, drawn))
        if found is None:  # The plain call says which resample is at fault, if any is.
            return self.plain.each(drawing, data, numbers, drawn)
        again = np.flatnonzero(~np.isfinite(found).all(axis=1))
        if len(again) and self.plain.statistic.reads_own_objects:
            found[again] = self.plain.each(
                drawing, data, numbers[again], [drawn[i] for i in again.tolist()]
            )
        return found


def _flat_results(
    plain: PlainCall, along_axis: Callable[[Data], PyTree], batch_axis: int, batch: Data
) -> np.ndarray | None:
    layout = plain.template.layout
    leaves, structure = jax.tree.flatten(calls.attempt(along_axis, batch))
    moved = [np.moveaxis(x, batch_axis, 0) if np.ndim(x) else x for x in leaves]
    shapes = [(len(batch[0]), *shape) for shape in layout.shapes]
    if structure != layout.structure or [np.shape(x) for x in moved] != shapes:
        return None
    return np.array(layout.flatten(np, jax.tree.unflatten(structure, moved)), np.float64)
