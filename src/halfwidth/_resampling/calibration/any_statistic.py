"""Any statistic: every inner resample is built, or weighted, and evaluated like an outer one."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import tables
from halfwidth._random.generator import Stream
from halfwidth._resampling.calibration.levels import levels_of
from halfwidth._resampling.general.drawings import Drawn, Resamples
from halfwidth._resampling.general.launching import Evaluation
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.path import samples_of
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.order import OrderStatistic

_INNER_STREAMS = 2**16 + 1  # Beyond the children that the samples take.
_CELLS_IN_CACHE = 2**16


@pytree
class _Within(Resamples):
    """Number b × `inner` + i is resample i of resample b."""

    inner_streams: tuple[Stream, ...]
    inner: int = dataclasses.field(metadata=STATIC)

    def describe(self, number: int) -> str:
        return "resample {1} of resample {0} (counting from 0)".format(*divmod(number, self.inner))

    def _drawn(self, xp: Namespace, number: Array) -> Drawn:
        outer, inner = xp.divmod(number, np.uint32(self.inner))
        return self.draw_within(outer, tuple(own.child(inner) for own in self.inner_streams))


class NestedResamples:
    """Gives each resample's components, and then their levels."""

    def __init__(self, main: GeneralPath, stream: Stream, inner: int) -> None:
        plans = main.resamples.plans
        streams = tuple(stream.child(_INNER_STREAMS, i) for i in range(len(plans)))
        within = _Within(plans, main.resamples.streams, main.resamples.form, streams, inner)
        self._main, self._inner = main, inner
        self._evaluate = _as_columns(main, within) or main.evaluator.over(within, times=inner)
        self._at_once = self._evaluate.lanes
        self.threaded = self._evaluate.threaded and main.threaded
        self.lanes = max(1, self._at_once // inner)

    def draw(self, numbers: Array) -> Array:
        main, inner = self._main, self._inner
        xp, count = main.runner.xp, len(numbers) * inner
        nested = numbers[:, None] * np.uint32(inner) + xp.arange(inner, dtype=np.uint32)
        devices = main.runner.devices
        calls = ceil_div(count, self._at_once * devices)
        size = ceil_div(count, calls * devices) * devices
        batches = xp.resize(nested, (calls, size))
        if xp is np:
            values = np.concatenate([self._evaluate(batch) for batch in batches])
        else:
            values = main.runner.in_order(self._evaluate, batches).reshape(calls * size, -1)
        values = values[:count].reshape(len(numbers), inner, -1)
        levels = levels_of(xp, values, main.parameter, numbers, main.eps)
        return xp.concatenate([main.draw(numbers), levels], axis=1)


def _as_columns(main: GeneralPath, within: _Within) -> Evaluation | None:
    """A quantile treats each column alone, so the host gives it many resamples side by side."""
    statistic, data = main.evaluator.statistic, main.evaluator.data
    on_cpu = main.runner.xp is np and not main.runner.wide
    if not (on_cpu and isinstance(innermost(statistic), OrderStatistic) and within.gives == "rows"):
        return None
    if any(np.ndim(array) != 1 for array in tables.arrays_of(data)):
        return None

    def evaluate(numbers: Array) -> Array:
        parts = zip(
            samples_of(data, len(within.plans)), within._drawn(np, numbers[:, None]), strict=True
        )
        columns = [tables.map_arrays(np.transpose, tables.take_rows(*part)) for part in parts]
        values = statistic.evaluate(np, sum(columns, ()))
        return main.layout.flatten(np, jax.tree.map(lambda x: np.moveaxis(x, -1, 0), values))

    return Evaluation(evaluate, max(1, _CELLS_IN_CACHE // max(map(tables.row_count, data))), True)
