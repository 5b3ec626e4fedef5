"""An evaluation of numbered drawings, and how a compiled one is batched."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs.outputs import Template
from halfwidth._resampling.general import compiled, counting_sort
from halfwidth._resampling.general.compiled import Kernel, TracedFunction
from halfwidth._resampling.general.drawings import Drawing
from halfwidth._running.runner import Runner
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.order import OrderStatistic

_CACHED_BYTES = 2**20  # On a CPU, a step that stays in the cache beats one that fills the budget.
_BYTES_PER_CALL = 2**25
_LIVE_ARRAYS = 4  # About how many of the largest array of a function exist at once.


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A function from the numbers of drawings to their flat results.

    Attributes:
        lanes: how many numbers each device should get in one call.
        threaded: whether it gains from, and is safe on, several threads.
    """

    function: Callable[[Array], Array]
    lanes: int
    threaded: bool
    is_compiled: bool = False

    def __call__(self, numbers: Array) -> Array:
        return self.function(numbers)


def launched(
    runner: Runner,
    statistic: Statistic,
    template: Template,
    drawing: Drawing,
    data: PyTree,
    rows: int,
    given_lanes: int | None,
) -> Evaluation:
    """For a built-in statistic or a `TracedFunction`, and drawings that each hold `rows` rows."""
    function = statistic if isinstance(statistic, TracedFunction) else None
    cells = max(rows, *(np.size(array) for array in jax.tree.leaves(data)))
    each = 8 * bucket(max(cells, 0 if function is None else function.program.footprint))
    if runner.wide:
        lanes = at_once = max(1, min(4096, runner.batch_bytes // (_LIVE_ARRAYS * each)))
    else:  # Several steps in one call reuse its buffers, whose first touch is slow.
        at_once, lanes = (max(1, min(512, b // each)) for b in (_CACHED_BYTES, _BYTES_PER_CALL))
    lanes, at_once = given_lanes or lanes, given_lanes or at_once
    sorts = function.sorts if function else isinstance(innermost(statistic), OrderStatistic)
    counts = sorts and not runner.wide and drawing.takes_rows_as_they_are
    orders = counting_sort.orders_of(runner.xp, data) if counts else None
    arrays = jax.tree.leaves((data, function))
    is_float64 = template.dtype == np.float64 and all(x.dtype != np.float32 for x in arrays)
    built_in = None if function else statistic
    kernel = Kernel(built_in, template.layout, template.dtype, runner.wide, at_once, is_float64)
    shared = runner.place((function, drawing, data, orders))
    evaluate = functools.partial(_in_batches, runner, kernel, lanes, shared)
    return Evaluation(evaluate, lanes, threaded=True, is_compiled=True)


def _in_batches(
    runner: Runner, kernel: Kernel, lanes: int, shared: tuple[PyTree, ...], numbers: Array
) -> Array:
    """On the host every call has the same length, so that the kernel compiles once."""
    if runner.xp is jnp:
        return runner.run(compiled.evaluate_each, kernel, numbers, None, *shared)
    entry = compiled.evaluate_in_float64 if kernel.is_float64 else compiled.evaluate_each
    size, results = lanes * runner.devices, []
    for start in range(0, len(numbers), size):
        part = numbers[start : start + size]
        used = np.int32(len(part)) if runner.devices == 1 else None
        found = runner.run(entry, kernel, pad_rows(part, size), used, *shared)
        results.append(found[: len(part)])
    return np.concatenate(results, dtype=np.float64)
