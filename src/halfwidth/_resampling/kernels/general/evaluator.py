"""Evaluating a statistic on many drawings: compiled if it was written for JAX, or else called."""

import contextlib
import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import calls, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ChangedShape, Template
from halfwidth._inputs.programs import Untraceable
from halfwidth._resampling.core import Columns, Point, Replicator
from halfwidth._resampling.kernels.general import called, compiled, inlined, traced_function
from halfwidth._resampling.kernels.general.drawings import Drawing, Evaluation
from halfwidth._resampling.kernels.general.plain import PlainCall
from halfwidth._running.backend import Backend
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

_ROWS_PER_CALL = 2000  # What calling a statistic costs, in rows.
_LEAST_COMPILED_CELLS = 2**22


class Evaluator:
    """A statistic and its data.

    Attributes:
        data: the tables as the statistic gets them; on the host, perhaps the user's own objects.
        value: the flat statistic on the data.
        plain: the plain call, which there is only on the host.
    """

    def __init__(self, backend: Backend, statistic: Statistic, data: Data) -> None:
        self.backend, self.statistic = backend, statistic
        self.plain = None if backend.is_traced else PlainCall.of(statistic, data)
        self.value: Array
        if self.plain is None:
            self.data, self.value, self.template = inlined.on_data(statistic, data)
        else:
            self.data, self.value = self.plain.data, self.plain.value
            self.template = self.plain.template
        self._rows = max(map(tables.row_count, self.data))

    @property
    def point(self) -> Point:
        template, eps = self.template, float(np.finfo(self.template.dtype).eps)
        return Point(template.layout, self.value, self.value, eps, template.names, template.labels)

    def on(self, data: Data) -> Array | None:
        """The flat statistic on other data of this kind. None if a user's function fails there."""
        if self.plain is None:
            return self.template.flat(jnp, self.statistic.evaluate(jnp, data))
        try:
            result = calls.attempt(functools.partial(self.plain.evaluate, np), samples.copied(data))
        except ChangedShape:
            return None
        return None if result is None else self.template.flat(np, result)

    def match(self, template: Template) -> None:
        """Give results the components that another evaluator of the statistic found."""
        self.value = template.flat(self.backend.xp, self.template.labelled(self.value))
        self.template = dataclasses.replace(template, is_jax=self.template.is_jax)
        if self.plain is not None:
            self.plain = dataclasses.replace(self.plain, template=self.template, value=self.value)

    def over(
        self,
        drawing: Drawing,
        data: PyTree = None,
        copies: int = 1,
        times: int = 1,
        count: int | None = None,
    ) -> Evaluation:
        """For a drawing that holds `copies` resamples.

        It is wanted `times` for each resample of the job, or `count` times in all.
        """
        data = self._data_for(drawing) if data is None else data
        if self.plain is None or self._is_compiled(drawing, copies * times, count):
            # JAX cannot trace every function that returns its arrays. The others are called.
            with contextlib.suppress(*[Untraceable] * (self.plain is not None)):
                return self.compiled_over(drawing, data, copies)
        assert self.plain is not None
        return called.evaluation(self.backend, self.plain, drawing, data, copies)

    def compiled_over(self, drawing: Drawing, data: PyTree = None, copies: int = 1) -> Evaluation:
        """`over`, where a program is needed. Raises `Untraceable` if there can be none."""
        data, statistic = self._data_for(drawing) if data is None else data, self.statistic
        if self.plain is not None:
            data = traced_function.as_arguments(statistic, data)
        if statistic.holds_function:
            own = None if self.plain is None else self.data
            statistic = traced_function.of(statistic, drawing, data, self.template, own)
        rows = copies * self._rows
        return compiled.evaluation(self.backend, statistic, self.template, drawing, data, rows)

    def _is_compiled(self, drawing: Drawing, copies: int, count: int | None) -> bool:
        statistic = self.statistic
        if statistic.holds_function:
            return self.template.is_jax or statistic.uses_jax(self.data)
        if innermost(statistic).sorts and not self.backend.wide:  # NumPy sorts faster than XLA.
            return False
        if drawing.gives == "data":  # The sampler is a program in any case.
            return True
        if not drawing.has_one_length or (
            count is not None and count * copies * self._rows < _LEAST_COMPILED_CELLS
        ):
            return False
        return self.backend.prepare(2 * copies * (self._rows + _ROWS_PER_CALL)).compiles

    def _data_for(self, drawing: Drawing) -> PyTree:
        return self._prepared if drawing.gives == "weights" else self.data

    @functools.cached_property
    def _prepared(self) -> PyTree:
        if self.statistic.holds_function:
            return self.data
        return self.statistic.prepare(self.backend.xp, self.data)


class Evaluated(Replicator):
    """The replicates of an evaluation. `error` is as for a `Point`."""

    def __init__(
        self, evaluator: Evaluator, evaluation: Evaluation, error: Array | None = None
    ) -> None:
        self.evaluator, self._evaluation = evaluator, evaluation
        self.backend, self.point = evaluator.backend, evaluator.point._replace(error=error)
        self.batching = evaluation.batching

    def draw(self, numbers: Array) -> Columns:
        return {"values": self._evaluation(numbers)}
