"""Models that JAX runs."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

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
        leaves_of = with_invariants_done(self.program.jaxpr)
        if not wide:
            rest = jax.make_jaxpr(leaves_of)(*self.program.form.input_shapes)
            leaves_of = jaxpr_as_fun(rewritten(rest, for_models))

        def flat_draw(row: Array) -> Array:
            floats = [jnp.asarray(leaf, widest_float(jnp)) for leaf in leaves_of(row)]
            return self.layout.flatten(jnp, self.layout.structure.unflatten(floats))

        return jax.vmap(flat_draw)


@pytree
class JaxSource(TracedSource):
    """A function of a key, as a program of the key's two words."""

    @classmethod
    def of(cls, model: object) -> "JaxSource":
        if not callable(model):
            raise TypeError(f"model must be a function, got {type(model).__name__}")
        example = jax.ShapeDtypeStruct((2,), np.uint32)
        return cls(*traced_draw(lambda words: model(key_of(words)), example, _NOTE))

    def drawer(self, wide: bool) -> Drawer:
        draws_at = self.mapped(wide)

        def draws(base: Array, size: int, used: Integers) -> Array:
            return draws_at(advanced(base, jax.lax.iota(np.uint32, size)))

        return draws


def traced_draw(
    function: Callable[[Array], PyTree],
    example: jax.ShapeDtypeStruct,
    note: str,
) -> tuple[Program, DrawShape]:
    """An error of the function's own is raised as it is, with the note."""
    shapes: list[DrawShape | Exception] = []

    def leaves_of(given: Array) -> list[Array]:
        draw = as_pytree(function(given))
        try:
            shapes.append(DrawShape.of(draw))
        except (TypeError, ValueError) as error:
            shapes.append(error)
            return []
        # A whole number of Python's or NumPy's may be too large for JAX's integers.
        leaves = jax.tree.leaves(draw)
        return [leaf if has_tracers(leaf) else np.asarray(leaf, np.float64) for leaf in leaves]

    failure: BaseException | None = None
    try:
        program = trace_repeatable(leaves_of, example, what="the model")
    except Untraceable as error:
        failure = error.__cause__ or error
    if failure is not None:
        failure.add_note(note)
        raise failure
    if isinstance(shapes[0], Exception):
        raise shapes[0]
    return program, shapes[0]
