"""Calling a statistic on the host: on each resample, or on a batch of them if it takes one."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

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

_CELLS_IN_CACHE, _MOST_BATCHED, _MOST_CALLED = 2**17, 4096, 256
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
    if is_users:
        is_threaded = is_batched and rows >= _THREADED_BATCH_ROWS
        batching = Batching(lanes, 1, "threads" if is_threaded else "processes")
    else:
        batching = Batching(
            lanes, 1, "threads" if is_batched or rows >= _THREADED_CALL_ROWS else None
        )
    draw = _drawer(backend, drawing, data, rows, lanes)
    return Evaluation(lambda numbers: caller.each(drawing, data, numbers, draw(numbers)), batching)


def _drawer(
    backend: Backend, drawing: Drawing, data: PyTree, rows: int, lanes: int
) -> Callable[[Array], Sequence[Drawn]]:
    """In a long job, the row numbers come from the compiled generator."""
    is_uniform = type(drawing) is Resamples and all(isinstance(d, Uniform) for d in drawing.designs)
    backend = backend.prepare(_COST_OF_A_ROW * rows)
    on_one_cpu = backend.compiles and not backend.wide and backend.devices == 1
    if not (is_uniform and on_one_cpu and drawing.gives == "rows" and rows > MOST_ROWS_IN_16_BITS):
        return functools.partial(drawing.draw_on_host, data=data)
    whole_batches = Batching(lanes, lanes)
    return lambda numbers: SideBySide(
        whole_batches.map(lambda batch: backend.run(_rows, None, batch, drawing), numbers)
    )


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
