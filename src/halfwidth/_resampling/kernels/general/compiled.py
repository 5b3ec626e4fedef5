"""The kernel that maps a built-in statistic, or a traced function, over drawings."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.tracing import unfused
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs.outputs import Template
from halfwidth._resampling.kernels.general import counting_sort
from halfwidth._resampling.kernels.general.drawings import Drawing, Evaluation
from halfwidth._resampling.kernels.general.traced_function import TracedFunction
from halfwidth._resampling.steps import stored
from halfwidth._results.components import Layout
from halfwidth._running.backend import Backend
from halfwidth._running.compiling import quick_to_compile
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

_CACHED_BYTES = 2**20  # On a CPU, a step that stays in the cache beats one that fills the budget.
_BYTES_PER_CALL = 2**25
_LIVE_ARRAYS = 4  # About how many of the largest array of a function exist at once.


def evaluation(
    backend: Backend,
    statistic: Statistic,
    template: Template,
    drawing: Drawing,
    data: PyTree,
    rows: int,
) -> Evaluation:
    """For drawings that each hold `rows` rows."""
    function = statistic if isinstance(statistic, TracedFunction) else None
    cells = max(rows, *(np.size(array) for array in jax.tree.leaves(data)))
    each = 8 * bucket(max(cells, 0 if function is None else function.program.footprint))
    if backend.wide:
        lanes = at_once = max(1, min(4096, backend.batch_bytes // (_LIVE_ARRAYS * each)))
    else:  # Several steps in one call reuse its buffers, whose first touch is slow.
        at_once, lanes = (max(1, min(512, b // each)) for b in (_CACHED_BYTES, _BYTES_PER_CALL))
    batching = backend.batching(lanes)
    at_once = batching.size // backend.devices if backend.batch_size else at_once

    sorts = "sort" in function.program.form.operations if function else innermost(statistic).sorts
    counts = sorts and not backend.wide and drawing.takes_rows_as_they_are
    orders = counting_sort.orders_of(backend.xp, data) if counts else None
    built_in = None if function else statistic
    static = _Static(built_in, template.layout, template.dtype, backend.wide, at_once)
    shared = backend.place((function, drawing, data, orders))
    if backend.is_traced:
        return Evaluation(lambda b: backend.run(evaluate_each, static, b, None, *shared), batching)

    arrays = jax.tree.leaves((data, function))
    is_float64 = template.dtype == np.float64 and all(x.dtype != np.float32 for x in arrays)
    kernel = evaluate_in_float64 if is_float64 else evaluate_each

    def of_batch(numbers: Array) -> Array:
        """Every call has one length, so that it compiles once. One device skips the padding."""
        used = np.int32(len(numbers)) if backend.devices == 1 else None
        found = backend.run(kernel, static, pad_rows(numbers, batching.size), used, *shared)
        return np.asarray(found[: len(numbers)], np.float64)

    return Evaluation(of_batch, batching._replace(step=1) if backend.devices == 1 else batching)


@dataclasses.dataclass(frozen=True)
class _Static:
    """What the compiled code depends on, besides its arguments.

    Attributes:
        built_in: the statistic, unless it is passed as a `TracedFunction`.
        at_once: the drawings in one step.
    """

    built_in: Statistic | None
    layout: Layout
    dtype: np.dtype
    wide: bool
    at_once: int


def evaluate_each(
    static: _Static,
    numbers: Array,
    used: Array | None,
    function: TracedFunction | None,
    drawing: Drawing,
    data: PyTree,
    orders: list[Array | None] | None,
) -> Array:
    """The flat result for each number, or the first `used`. `counting_sort` explains `orders`."""
    statistic = static.built_in or function
    assert statistic is not None
    template = Template.of_layout(static.layout, static.dtype)

    def hold(array: jax.Array) -> Array:
        """Or a CPU would draw and gather again for each use that the statistic makes of them."""
        if static.wide:
            return array
        return stored(False, array) if array.dtype.kind == "i" else unfused(array)

    def evaluate(number: Array) -> Array:
        hold_all = functools.partial(jax.tree.map, hold)
        drawn = hold_all(drawing.draw(jnp, number, data))
        own = statistic if orders is None else counting_sort.Sparing(statistic, data, orders, drawn)
        with jax.default_matmul_precision("highest"):
            return template.flat(jnp, drawing.evaluate(jnp, own, data, drawn, hold_all))

    if len(numbers) <= static.at_once:
        return jax.vmap(evaluate)(numbers)
    if used is None:
        return jax.lax.map(evaluate, numbers, batch_size=static.at_once)
    steps = numbers.reshape(-1, static.at_once)
    of_step = jax.jit(jax.vmap(evaluate))  # Traced once for both uses.
    like = jax.eval_shape(of_step, steps[0])
    results = jax.lax.fori_loop(
        0,
        -(-used // static.at_once),
        lambda step, results: results.at[step].set(of_step(steps[step])),
        jnp.zeros((len(steps), *like.shape), like.dtype),
    )
    return results.reshape(len(numbers), -1)


@quick_to_compile
def evaluate_in_float64(static: _Static, numbers: Array, *shared: PyTree) -> Array:
    """XLA then adds in vector lanes and not as a tree: twice as fast, but too rough for float32."""
    return evaluate_each(static, numbers, *shared)
