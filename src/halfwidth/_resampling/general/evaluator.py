"""Evaluating a statistic on many drawings: vmapped if JAX can trace it, else on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div
from halfwidth._arrays.tracing import jax_config
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._resampling.general.compiled import (
    Trace,
    cached_trace,
    checked_layout,
    evaluate_each,
    float_type,
    shapes_of,
    staged,
    trace_of,
)
from halfwidth._resampling.general.drawings import (
    Drawing,
    Resamples,
    RowsLeftOut,
    SortedByCounting,
    Whole,
)
from halfwidth._results.components import Layout
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.functions import (
    Plain,
    Untraceable,
    Weighted,
)
from halfwidth._statistics.order import OrderStatistic

_CACHED_BYTES = 2**20  # On a CPU, a step that stays in the cache beats one that fills the budget.
_BYTES_PER_CALL = 2**25
_LIVE_ARRAYS = 4  # About how many of the largest array of a function exist at once.


class Evaluator:
    """A statistic, its data, and the way that it can be run.

    Attributes:
        data: the tables as the statistic gets them.
        notice: why the statistic runs on the host, if it has to.
    """

    def __init__(
        self, runner: Runner, statistic: Statistic, data: tuple[Table, ...], batch_size: int | None
    ) -> None:
        self.runner, self.statistic = runner, statistic
        self._given_lanes = None if batch_size is None else ceil_div(batch_size, runner.devices)
        self.notice: str | None = None
        self._trace: Trace | None = None
        versions = _data_versions(runner.xp, statistic, data)
        # NumPy sorts faster than XLA does on a CPU, and needs no compiling for a new length.
        if not (
            runner.xp is np and not runner.wide and isinstance(innermost(statistic), OrderStatistic)
        ):
            try:
                self.data, self._trace = _first_that_works(versions, self._traced)
                self.layout, self.dtype = self._trace.layout, self._trace.dtype
                if runner.xp is np and self._trace.discards:
                    self._require_numpys_answer()
            except Untraceable as error:
                self._trace = None
                if runner.xp is not np:
                    raise Untraceable(
                        f"{error}; such a function works outside jit and vmap"
                    ) from error
                self.notice = (
                    f"{error}, so it runs on the host, one resample at a time, which is slower. "
                    "Write it with jax.numpy, or use halfwidth.stats."
                )
        if self._trace is None:
            self.data, value = _first_that_works(versions, self._on_host)
            self.layout = checked_layout(value)
            self.dtype = np.result_type(
                *(float_type(np.asarray(x)) for x in jax.tree.leaves(value))
            )
            self._value = self.layout.flatten(np, value).astype(np.float64)

    def value(self) -> Any:
        if self._trace is None:
            return self._value
        return self.over(Whole(), self.data)(np.zeros(self.runner.devices, np.uint32))[0]

    def lanes(self, drawing: Drawing, copies: int = 1) -> int:
        """The drawings for one call, if each holds `copies` resamples."""
        if self._given_lanes is not None:
            return self._given_lanes
        if self._trace is None:
            return max(1, min(64, 2**18 // bucket(copies * tables.row_count(self.data))))
        if self.runner.wide or self._sorts_on_host(drawing):
            return self._at_once(copies)
        # Several steps in one call reuse its buffers, whose first touch is slow.
        return max(1, min(512, _BYTES_PER_CALL // self._bytes_each(copies)))

    def _at_once(self, copies: int) -> int:
        if self._given_lanes is not None:
            return self._given_lanes
        budget = self.runner.batch_bytes // _LIVE_ARRAYS if self.runner.wide else _CACHED_BYTES
        return max(1, min(4096 if self.runner.wide else 512, budget // self._bytes_each(copies)))

    def _bytes_each(self, copies: int) -> int:
        largest = 0 if self._trace is None else self._trace.largest_bytes
        return bucket(max(largest, 8 * copies * tables.row_count(self.data)))

    def _counted_sorts(self, drawing: Drawing) -> int:
        takes_rows = isinstance(drawing, Resamples | RowsLeftOut) and drawing.gives == "rows"
        if self._trace is None or self.runner.wide or not takes_rows:
            return 0
        return self._trace.column_sorts

    def _sorts_on_host(self, drawing: Drawing) -> bool:
        runner, sorts = self.runner, self._trace.sorts if self._trace else 0
        on_one_cpu = runner.xp is np and not runner.wide and runner.devices == 1
        return on_one_cpu and sorts > self._counted_sorts(drawing)

    @functools.cached_property
    def _orders(self) -> list[Any]:
        return [
            self.runner.xp.argsort(array).astype(np.int32) if array.ndim == 1 else None
            for array in jax.tree.leaves(self.data)
        ]

    @functools.cached_property
    def prepared(self) -> Any:
        return self.statistic.prepare(self.runner.xp, self.data)

    def over(self, drawing: Drawing, data: Any = None, copies: int = 1) -> Callable[[Any], Any]:
        """A function from drawing numbers to flat results."""
        runner = self.runner
        if data is None:
            data = self.prepared if drawing.gives == "weights" else self.data
        if self._trace is None:
            return lambda numbers: np.stack(
                [
                    self._flat(drawing, data, drawn)
                    for drawn in drawing.draw_on_host(runner, numbers, data)
                ]
            )
        static = (self.statistic, self.layout, self.dtype, runner.wide, self._at_once(copies))
        sorts_on_host = self._sorts_on_host(drawing)
        if self._counted_sorts(drawing):
            drawing = SortedByCounting(drawing, self._orders)
        shared = runner.place((drawing, data))
        if sorts_on_host:
            leaves = jax.tree.leaves(shared)
            shapes = shapes_of(shared)
            return lambda numbers: np.asarray(
                staged(static, len(numbers), *shapes)(numbers, *leaves)[0]
            )
        return lambda numbers: runner.run(evaluate_each, static, numbers, *shared)

    def _traced(self, data: tuple[Table, ...]) -> Trace:
        if self.runner.xp is not np:
            return trace_of(self.statistic, *shapes_of(data))
        return cached_trace(jax_config.jax_enable_x64, self.statistic, *shapes_of(data))

    def _require_numpys_answer(self) -> None:
        """Compare on shuffled rows, since sorted ones would hide a sort that was lost."""
        shuffled = tables.map_arrays(lambda x: np.random.default_rng(0).permutation(x), self.data)
        try:
            expected = self.layout.flatten(np, self._on_host(shuffled))
        except Exception:  # It was written for JAX alone.
            return
        found = self.over(Whole(), shuffled)(np.zeros(self.runner.devices, np.uint32))[0]
        if not np.allclose(found, expected, np.finfo(self.dtype).eps ** 0.5, 0, equal_nan=True):
            raise Untraceable("JAX cannot trace the statistic (it changes an array in place)")

    def _on_host(self, data: tuple[Table, ...]) -> Any:
        return self.statistic.evaluate(np, Whole().draw(np, 0, data)[0])

    def _flat(self, drawing: Drawing, data: Any, drawn: Any) -> np.ndarray:
        result = drawing.evaluate(np, self.statistic, data, drawn, lambda arrays: arrays)
        if Layout.of(result) != self.layout:
            raise ValueError("statistic must return the same shape for every resample")
        return self.layout.flatten(np, result).astype(np.float64)


def _data_versions(xp: Namespace, statistic: Statistic, data: tuple[Table, ...]) -> list[Any]:
    """Whole numbers as floats, so that they give float64's answers; failing that, as they are."""
    if not isinstance(innermost(statistic), Plain | Weighted):
        return [tables.as_floats(data, xp)]

    def as_float(array: Any) -> Any:
        return np.asarray(array, float_type(array)) if xp is np else tables.as_floats(array, xp)

    def as_given(array: Any) -> Any:
        return array if array.dtype.kind in "biu" else as_float(array)

    has_integers = any(array.dtype.kind in "biu" for array in tables.arrays_of(data))
    return [tables.map_arrays(cast, data) for cast in (as_float, as_given)[: 1 + has_integers]]


def _first_that_works(versions: list[Any], attempt: Callable[[Any], Any]) -> tuple[Any, Any]:
    try:
        return versions[0], attempt(versions[0])
    except Exception:  # A function that indexes or masks with a column cannot take it as floats.
        if len(versions) == 1:
            raise
    return versions[1], attempt(versions[1])
