"""Models that JAX runs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, widest_float
from halfwidth._arrays.types import Array, Integers, PyTree
from halfwidth._inputs.programs import Program, Untraceable, trace_repeatable, with_invariants_done
from halfwidth._random.draw_keys import advanced, key_of
from halfwidth._results.components import Layout, as_pytree
from halfwidth._simulation.models.cpu_rewrites import for_models, rewritten
from halfwidth._simulation.models.shapes import Drawer, DrawShape

_NOTE = (
    "model was given a key, traced by JAX to stand for every draw. Wrap a function of a "
    "numpy.random.Generator in halfwidth.host_model."
)


@pytree
class TracedSource:
    """`program` gives the leaves of one draw. `lanes` draws in a row are tallied side by side."""

    program: Program
    shape: DrawShape = dataclasses.field(metadata=STATIC)

    lanes: ClassVar[int] = 1

    @property
    def layout(self) -> Layout:
        return self.shape.layout

    @property
    def work(self) -> int:
        """Roughly the operations of one draw."""
        return self.program.work

    @property
    def footprint(self) -> int:
        """The cells of the largest array that one draw makes."""
        return max(self.program.footprint, self.layout.size)

    def mapped(self, wide: bool) -> Callable[[Array], Array]:
        """From a row of input for each draw to the flat draws. Call it outside any loop."""
        leaves_of = as_function(self.program, wide)

        def flat_draw(row: Array) -> Array:
            return self.flat(leaves_of(row))

        return functools.partial(each, flat_draw)

    def flat(self, leaves: Sequence[Array]) -> Array:
        floats = [jnp.asarray(leaf, widest_float(jnp)) for leaf in leaves]
        return self.layout.flatten(jnp, self.layout.structure.unflatten(floats))


@pytree
class JaxSource(TracedSource):
    """A function of a key, as a program of the key's two words."""

    @classmethod
    def of(cls, model: object) -> "JaxSource":
        if not callable(model):
            raise TypeError(f"model must be a function, got {type(model).__name__}")
        example = jax.ShapeDtypeStruct((2,), np.uint32)
        return cls(*traced_draw(lambda words: (model(key_of(words)), []), (example,), _NOTE))

    def drawer(self, wide: bool) -> Drawer:
        draws_at = self.mapped(wide)

        def draws(base: Array, size: int, used: Integers) -> Array:
            return draws_at(advanced(base, jax.lax.iota(np.uint32, size)))

        return draws


def as_function(program: Program, wide: bool) -> Callable[..., Sequence[Array]]:
    """From flat arguments to flat results, in its fastest form. Call it outside any loop."""
    function = with_invariants_done(program.jaxpr)
    if wide:
        return function
    return jaxpr_as_fun(rewritten(jax.make_jaxpr(function)(*program.form.input_shapes), for_models))


def each(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """`vmap`, or one row after another where an operation, such as a callback, has no rule."""
    try:
        return jax.vmap(function)(*rows)
    except Exception:  # Each operation refuses in its own way. Another fault is raised again.
        return jax.lax.map(lambda row: function(*row), rows)


def traced_draw(
    function: Callable[..., tuple[PyTree, list[Array]]],
    examples: tuple[jax.ShapeDtypeStruct, ...],
    note: str,
) -> tuple[Program, DrawShape]:
    """`function` gives a draw and the leaves of a state, which its program returns first."""
    shapes: list[DrawShape | Exception] = []

    def leaves_of(*given: Array) -> list[Array]:
        draw, state = function(*given)
        draw = as_pytree(draw)
        try:
            shapes.append(DrawShape.of(draw))
        except (TypeError, ValueError) as error:
            shapes.append(error)
            return []
        # A whole number of Python's or NumPy's may be too large for JAX's integers.
        leaves = jax.tree.leaves(draw)
        return state + [
            leaf if has_tracers(leaf) else np.asarray(leaf, np.float64) for leaf in leaves
        ]

    program = traced(leaves_of, *examples, note=note)
    if isinstance(shapes[0], Exception):
        raise shapes[0]
    return program, shapes[0]


def traced(
    function: Callable[..., PyTree],
    *examples: PyTree,
    note: str,
) -> Program:
    """An error of the function's own is raised as it is, with the note."""
    try:
        return trace_repeatable(function, *examples, what="the model")
    except Untraceable as error:
        failure = error.__cause__ or error
    except Exception:
        if (without_refs := _with_refs_read(function, examples)) is None:
            raise
        return traced(without_refs, *examples, note=note)
    failure.add_note(note)
    raise failure


def _with_refs_read(
    function: Callable[..., PyTree], examples: tuple[PyTree, ...]
) -> Callable[..., PyTree] | None:
    """The function with a copy of each `jax.Ref` that it closes over, or None if there is none."""
    program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    are_refs = [isinstance(var.aval, jax.ref.AbstractRef) for var in program.jaxpr.constvars]
    if not any(are_refs):
        return None
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in program.effects):
        raise TypeError(
            "model writes to a jax.Ref made outside it, so a draw would depend on those before "
            "it; make the Ref inside the model, or carry the state in a markov_model"
        ) from None
    values = [c[...] if is_ref else c for c, is_ref in zip(program.consts, are_refs, strict=True)]

    def with_copies(*given: PyTree) -> PyTree:
        own = [jax.new_ref(v) if is_ref else v for v, is_ref in zip(values, are_refs, strict=True)]
        leaves = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, own))(*jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return with_copies
