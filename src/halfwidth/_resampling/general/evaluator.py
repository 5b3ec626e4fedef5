"""Evaluating a statistic on many drawings: by the plain call, or by a program that matches it."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ChangedShape, Template, agree
from halfwidth._inputs.programs import Untraceable
from halfwidth._resampling.general import compiled, compiled_rows, inlined
from halfwidth._resampling.general.batches import Batches
from halfwidth._resampling.general.compiled import TracedFunction
from halfwidth._resampling.general.drawings import THE_DATA, Drawing, Drawn
from halfwidth._resampling.general.launching import Evaluation, launched
from halfwidth._resampling.general.plain import PlainCall
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.order import OrderStatistic
from halfwidth._statistics.recognition import holds_function

_HOST_CELLS, _MOST_BATCHED, _MOST_CALLED = 2**17, 4096, 256
_ROWS_PER_CALL = 2000  # What calling a function costs, in rows.
_LEAST_COMPILED_CELLS = 2**22
_ONE_CALLER = threading.Lock()


class Evaluator:
    """A statistic and its data.

    Attributes:
        data: the tables as the statistic gets them; on the host, perhaps the user's own objects.
        value: the flat statistic on the data.
    """

    def __init__(
        self, runner: Runner, statistic: Statistic, data: Data, batch_size: int | None
    ) -> None:
        self.runner, self.statistic = runner, statistic
        self._given_lanes = None if batch_size is None else ceil_div(batch_size, runner.devices)
        self._is_users = holds_function(statistic)
        self._plain: PlainCall | None = None
        self.value: Array
        if runner.xp is np:
            self._plain = plain = PlainCall.of(statistic, data)
            self.data, self.value, self.template = plain.data, plain.value, plain.template
        else:
            self.data, self.value, self.template = inlined.on_data(statistic, data)
        self.layout, self.dtype = self.template.layout, self.template.dtype

    @functools.cached_property
    def prepared(self) -> PyTree:
        """The `data` of a drawing that gives weights."""
        return self.data if self._is_users else self.statistic.prepare(self.runner.xp, self.data)

    def on(self, data: Data) -> Array | None:
        """The flat statistic on other data of this kind. None if a user's function fails there."""
        if self._plain is None:
            return self.template.flat(jnp, self.statistic.evaluate(jnp, data))
        try:
            result = calls.attempt(
                functools.partial(self._plain.evaluate, np), samples.copied(data)
            )
        except ChangedShape:
            return None
        return None if result is None else self.template.flat(np, result)

    def match(self, template: Template) -> None:
        """Give results the components that another evaluator of the statistic found."""
        self.value = template.flat(self.runner.xp, self.template.labelled(self.value))
        self.template, self.layout = template, template.layout
        if self._plain is not None:
            self._plain = dataclasses.replace(self._plain, template=template, value=self.value)

    def over(
        self,
        drawing: Drawing,
        data: PyTree = None,
        copies: int = 1,
        times: int = 1,
        count: int | None = None,
    ) -> Evaluation:
        """For a drawing that holds `copies` resamples.

        It is wanted `times` for each resample of the job, or `count` times in all. A program is
        used if the job is large enough to gain, and if it agrees with the plain call.
        """
        if data is None:
            data = self.prepared if drawing.gives == "weights" else self.data
        if self._plain is None:
            function = None
            if self._is_users:
                function = inlined.traced_function(self.statistic, drawing, data)
            return self._compiled(drawing, data, function, copies)
        if self._may_gain(drawing, copies * times, count):
            for arrays in self._array_forms(data):
                if (proven := self._proven(drawing, data, arrays, copies)) is not None:
                    return proven
        return self._on_host(drawing, data, copies)

    def _may_gain(self, drawing: Drawing, copies: int, count: int | None) -> bool:
        inner = innermost(self.statistic)
        has_weights = drawing.gives == "weights"
        if not drawing.is_traceable or (has_weights and not self.statistic.takes_weights):
            return False
        # A function written with JAX would compile each of its steps in any case.
        if drawing.needs_tracing or self.template.is_jax or drawing.gives == "data":
            return drawing.needs_tracing or not self._numpy_sorts_faster
        if self._numpy_sorts_faster:
            return False
        if self._is_users and not inner.reads_own_objects:
            return True
        rows = copies * self._rows
        if count is not None and count * rows < _LEAST_COMPILED_CELLS:
            return False
        if self.agrees_on_arrays is False:  # As with pandas' divisor: no program would agree.
            return False
        return not self.runner.is_small(2 * (rows + copies * _ROWS_PER_CALL))

    @property
    def agrees_on_arrays(self) -> bool | None:
        """See `PlainCall`."""
        return None if self._plain is None else self._plain.agrees_on_arrays

    @property
    def _numpy_sorts_faster(self) -> bool:
        return isinstance(innermost(self.statistic), OrderStatistic) and not self.runner.wide

    @functools.cached_property
    def _rows(self) -> int:
        return max(map(tables.row_count, self.data))

    @functools.cached_property
    def _cells(self) -> int:
        """Of the resample that a batch holds for each drawing."""
        arrays = (part for part in self.data if isinstance(part, np.ndarray))
        return max(self._rows, sum(array.size for array in arrays))

    def _array_forms(self, data: PyTree) -> list[PyTree]:
        """What a program may take in place of the data, the likeliest to agree first."""
        if not innermost(self.statistic).reads_own_objects:
            return [_in_order(data)]
        arrays = samples.numbers_only(samples.as_arrays(data))
        parts = tables.arrays_of(arrays)
        if not parts or not all(map(samples.is_numeric, parts)):
            return []
        return [arrays, samples.with_floats(arrays)][: 1 + any(map(samples.is_whole, parts))]

    def _proven(
        self, drawing: Drawing, data: PyTree, arrays: PyTree, copies: int
    ) -> Evaluation | None:
        if not self._is_users:
            return self._compiled(drawing, arrays, None, copies)
        try:
            with own_settings():
                function = compiled.traced_function(self.statistic, drawing, arrays, True)
            traced = Template.of(function.program.shapes)
            self.template.matched(traced.tree)
        except (Untraceable, ChangedShape):
            if drawing.needs_tracing:
                raise
            return None
        is_for_numpy = not (self.template.is_jax or drawing.needs_tracing)
        if traced.dtype.itemsize < self.dtype.itemsize or (is_for_numpy and function.forgives):
            return None
        if is_for_numpy and samples.has_frames(self.data) and function.compares_results:
            return None
        evaluation = self._compiled(drawing, arrays, function, copies)
        if drawing.needs_tracing:
            return evaluation
        plain = self._plainly(drawing, data, self._plain)
        is_cheap = drawing.numbers_the_data and not self.template.is_jax
        numbers = np.arange(2 if is_cheap else 1, dtype=np.uint32)
        expected = plain(numbers)
        if drawing.numbers_the_data:
            numbers, expected = np.append(numbers, THE_DATA), np.vstack([expected, self.value])
        found = evaluation(np.resize(numbers, len(numbers) * self.runner.devices))[: len(numbers)]
        if not agree(found, expected, self.dtype, abs(expected).max(axis=0)):
            return None
        if self.template.is_jax:
            return evaluation
        return dataclasses.replace(
            evaluation, function=functools.partial(_mended, evaluation, plain)
        )

    def _on_host(self, drawing: Drawing, data: PyTree, copies: int) -> Evaluation:
        assert self._plain is not None
        caller = Batches.proven(self._plain, drawing, data) or self._plain
        most = _MOST_BATCHED if isinstance(caller, Batches) else _MOST_CALLED
        lanes = max(1, min(most, _HOST_CELLS // (copies * self._cells)))
        # Only NumPy's long steps let go of the interpreter.
        if isinstance(caller, Batches):
            threaded = self._rows >= 2**10
        else:
            threaded = not self._is_users and self._rows >= 2**13
        lanes, draw = self._given_lanes or lanes, None
        if compiled_rows.may_gain(self.runner, drawing, self._rows):
            draw = functools.partial(compiled_rows.drawn, self.runner, drawing, lanes)
        return Evaluation(self._plainly(drawing, data, caller, draw), lanes, threaded)

    @staticmethod
    def _plainly(
        drawing: Drawing,
        data: PyTree,
        caller: PlainCall | Batches | None,
        draw: Callable[[np.ndarray], Sequence[Drawn]] | None = None,
    ) -> Callable[[Array], np.ndarray]:
        assert caller is not None

        def evaluate(numbers: Array) -> np.ndarray:
            numbers = np.asarray(numbers)
            drawn = draw(numbers) if draw else drawing.draw_on_host(numbers, data)
            return caller.each(drawing, data, numbers, drawn)

        return evaluate

    def _compiled(
        self, drawing: Drawing, data: PyTree, function: TracedFunction | None, copies: int
    ) -> Evaluation:
        statistic, rows = function or self.statistic, copies * self._rows
        runner, lanes = self.runner, self._given_lanes
        return launched(runner, statistic, self.template, drawing, data, rows, lanes)


def _mended(evaluation: Evaluation, plain: Callable[[Array], Array], numbers: Array) -> Array:
    """Where JAX gives NaN, the plain call may raise an error, or skip what is missing."""
    found = np.asarray(evaluation(numbers))
    again = ~np.isfinite(found).all(axis=1)
    if again.any():
        with _ONE_CALLER:
            found[again] = plain(numbers[again])
    return found


def _in_order(data: PyTree) -> PyTree:
    """JAX would sort a plain dict. What `prepare` made is not the user's, and stays."""
    is_data = isinstance(data, tuple) and type(data) is tuple
    return tuple(samples.as_arrays(t) if type(t) is dict else t for t in data) if is_data else data
