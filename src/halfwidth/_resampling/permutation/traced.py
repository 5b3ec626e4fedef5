"""The test as one program, inside the caller's `jit` or `vmap`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array, Integers, Key
from halfwidth._random.generator import Stream
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.permutation.arrangements import Arrangements
from halfwidth._resampling.permutation.choice import choose_path
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.counting import FIRST_LOOK, next_look
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.permutation.summarising import Observed, Question
from halfwidth._resampling.traced_calls import is_usable
from halfwidth._running.inline import on_each_platform
from halfwidth._running.runner import Runner

_State = tuple[jax.Array, jax.Array]  # How many replicates count, and all batches of them.


def traced_test(
    static: tuple[Question, int, Arrangements, int | None, Mesh | None],
    task: ResamplingTask,
    key: Key,
) -> PermutationTest:
    question, staying, arrangements, batch_size, mesh = static
    comparison = Comparison(task.statistic, task.data, staying, arrangements)

    def run(runner: Runner) -> PermutationTest:
        path = choose_path(runner, Stream.of(key), comparison, batch_size)
        observed = Observed.of(path, comparison, question)
        value = jnp.where(is_usable(task), observed.value, jnp.nan)
        return _drawn_and_counted(path, dataclasses.replace(observed, value=value))

    return on_each_platform(run, mesh)


def _drawn_and_counted(path: NullPath, observed: Observed) -> PermutationTest:
    question, most, runner = observed.question, observed.question.resamples, path.runner
    planned = most if question.alpha is None else min(most, FIRST_LOOK)
    size = ceil_div(planned, ceil_div(planned, path.lanes * runner.devices) * runner.devices)
    size *= runner.devices

    def fill(batch: Array, drawn: Array) -> Array:
        numbers = jnp.minimum(batch * size + jnp.arange(size), most - 1).astype(np.uint32)
        return jax.lax.dynamic_update_index_in_dim(
            drawn, path.draw(numbers).astype(drawn.dtype), batch, 0
        )

    def first(count: Integers, drawn: Array) -> Array:
        flat = drawn.reshape(-1, path.layout.size)[:most]
        return jnp.where(jnp.arange(most)[:, None] < count, flat, jnp.nan)

    def goes_on(state: _State) -> Array:
        return (state[0] < most) & ((state[0] == 0) | ~observed.is_settled(first(*state)))

    def look_again(state: _State) -> _State:
        count, drawn = state
        look = jnp.asarray(next_look(jnp, count, most))
        return look, jax.lax.fori_loop(ceil_div(count, size), ceil_div(look, size), fill, drawn)

    drawn = jnp.zeros((ceil_div(most, size), size, path.layout.size), observed.value.dtype)
    count: Integers
    if question.alpha is None:
        count, drawn = most, jax.lax.fori_loop(0, len(drawn), fill, drawn)
    else:
        count, drawn = jax.lax.while_loop(goes_on, look_again, (jnp.zeros((), int), drawn))
    return observed.summarise(first(count, drawn), count)
