"""A user's model as a source of numbered draws, each a flat row of floats."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers, is_traced, jax_config, widest_float
from halfwidth._inputs.programs import CALLBACK_WORK, program_cost
from halfwidth._random.draw_keys import advanced, key_of
from halfwidth._results.components import Layout, as_pytree
from halfwidth._running.cpu_rewrites import for_models, rewritten
from halfwidth._statistics.functions import Function, traced_alike


@dataclasses.dataclass(frozen=True)
class JaxSource:
    """A function of a key, traced to programs from a key's two words to a flat draw.

    Attributes:
        program: the function as it was written.
        cpu_program: the same draws, up to rounding, in a form that is faster on a CPU.
        work, footprint: for one draw, roughly the operations and the cells of the largest array.
    """

    function: Function
    layout: Layout
    program: Any = dataclasses.field(compare=False)
    cpu_program: Any = dataclasses.field(compare=False)
    work: int
    footprint: int

    @classmethod
    def of(cls, model: Any) -> "JaxSource":
        describe = _describe.__wrapped__ if is_traced() else _describe
        same_bits = jax_config.jax_threefry_partitionable
        return describe(Function("model", model), jax_config.jax_enable_x64, same_bits)

    @property
    def is_cacheable(self) -> bool:
        """False if the model closes over a tracer, which no cache may outlive."""
        return not has_tracers(self.program.consts)

    def block(self, base: jax.Array, size: int, used: Any, wide: bool) -> jax.Array:
        """`size` draws from `base` on, of which only the first `used` matter."""
        draw = jax.extend.core.jaxpr_as_fun(self.program if wide else self.cpu_program)
        return jax.vmap(draw)(advanced(base, jax.lax.iota(np.uint32, size)))[0]


@dataclasses.dataclass(frozen=True)
class HostModel:
    """A function of a `numpy.random.Generator`."""

    function: Callable[[np.random.Generator], Any]

    def __call__(self, generator: np.random.Generator) -> Any:
        return self.function(generator)


class HostSource:
    """A `HostModel` within one call. The draws made to learn about it are not made again."""

    work = CALLBACK_WORK
    is_cacheable = False

    def __init__(self, model: HostModel, first: np.ndarray) -> None:
        self.function = model.function
        draw = self._draw(*first.tolist())
        self.layout = _checked_layout(jax.tree.map(np.asarray, draw))
        self.footprint = self.layout.size
        self._made = {tuple(first.tolist()): draw}

    def draws(self, base: np.ndarray, count: int, keep: bool = False) -> np.ndarray:
        rows = np.empty((count, self.layout.size))
        for row, words in zip(rows, advanced(base, np.arange(count)).tolist(), strict=True):
            words = tuple(words)
            draw = self._made[words] if words in self._made else self._draw(*words)
            if keep:
                self._made[words] = draw
            if isinstance(draw, float | int) and self.layout.shapes == ((),):
                row[0] = draw
            elif Layout.of(draw) == self.layout:
                row[:] = self.layout.flatten(np, draw)
            else:
                raise ValueError(
                    f"model must return the same shapes every time, got {self.layout.shapes} and "
                    f"then {Layout.of(draw).shapes}"
                )
        return rows

    def block(self, base: jax.Array, size: int, used: Any, wide: bool) -> jax.Array:
        like = jax.ShapeDtypeStruct((size, self.layout.size), widest_float(jnp))

        def padded_bits(base: Any, used: Any) -> np.ndarray:
            rows = np.zeros(like.shape, like.dtype)
            rows[: int(used)] = self.draws(np.asarray(base), int(used))
            # As words, since the callback's thread may have x64 off and would round float64.
            return rows.view(np.uint32).reshape(*like.shape, -1)

        words = jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize // 4), np.uint32)
        bits = jax.pure_callback(
            padded_bits, words, base[:2], jnp.int32(used), vmap_method="sequential"
        )
        return jax.lax.bitcast_convert_type(bits, like.dtype).reshape(like.shape)

    def _draw(self, low: int, high: int) -> Any:
        draw = as_pytree(self.function(np.random.default_rng([low, high])))
        # A model may fill the same array every time.
        return draw if isinstance(draw, float | int) else jax.tree.map(np.array, draw)


Source = JaxSource | HostSource


@functools.lru_cache(maxsize=64)
def _describe(function: Function, _x64: bool, same_bits: bool) -> JaxSource:
    layouts = []

    def flat_draw(unrolled: bool, words: jax.Array) -> jax.Array:
        draw = _checked_draw(function(key_of(words, unrolled)))
        layouts.append(Layout.of(draw))
        floats = jax.tree.map(lambda leaf: leaf.astype(widest_float(jnp)), draw)
        return layouts[0].flatten(jnp, floats)

    words = np.zeros(2, np.uint32)
    try:
        program = cpu_program = traced_alike(functools.partial(flat_draw, False), words)[0]
    except (AttributeError, TypeError) as error:
        error.add_note(
            "model is traced by JAX and is given a key. Wrap a function of a "
            "numpy.random.Generator in halfwidth.host_model."
        )
        raise
    if same_bits:
        # Some samplers, such as `jax.random.poisson`, insist on JAX's own keys.
        with contextlib.suppress(Exception):
            cpu_program = jax.make_jaxpr(functools.partial(flat_draw, True))(words)
    work, footprint = program_cost(program.jaxpr)
    footprint = max(footprint, layouts[0].size)
    cpu_program = rewritten(cpu_program, for_models)
    return JaxSource(function, layouts[0], program, cpu_program, work, footprint)


def _checked_draw(draw: Any) -> Any:
    arrays = jax.tree.map(lambda leaf: leaf if has_tracers(leaf) else np.asarray(leaf), draw)
    _checked_layout(arrays)
    return arrays


def _checked_layout(draw: Any) -> Layout:
    for leaf in jax.tree.leaves(draw):
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise TypeError(f"model must return real numbers, got dtype {leaf.dtype}")
    layout = Layout.of(draw)
    if layout.size == 0:
        raise ValueError("model must return at least one number, got none; is a return missing?")
    return layout
