"""A traced function as a pytree: its equations are static, and its constants are the leaves."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.tracing import jax_config
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs.programs import outlines, reading
from halfwidth._inputs.programs.failures import tracing
from halfwidth._inputs.programs.signatures import Signature


class Place(NamedTuple):
    """Where a constant is kept. The numbers of one dtype share a leaf, as each leaf slows a call.

    A random key is kept as its words, which can be copied to any device.
    """

    leaf: int
    position: int | None = None
    key_type: str | None = None

    def read(self, leaves: Sequence[Array]) -> Array:
        array = leaves[self.leaf]
        if self.position is not None:
            return jax.lax.index_in_dim(array, self.position, keepdims=False)
        if self.key_type is None:
            return array
        return jax.random.wrap_key_data(jax.numpy.asarray(array), impl=self.key_type)


@dataclasses.dataclass(unsafe_hash=True, repr=False)
class ProgramForm:
    """All of a program but the values of its constants."""

    signature: Signature
    inputs: jax.tree_util.PyTreeDef
    outputs: jax.tree_util.PyTreeDef
    outline: outlines.Outline = dataclasses.field(compare=False)
    places: tuple[Place, ...] = dataclasses.field(compare=False)
    input_shapes: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)
    output_shapes: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(compare=False)
    # Filled in once for each form: the work and the footprint, and the names of the operations.
    cost: list[int] = dataclasses.field(compare=False, default_factory=list)
    operations: list[str] = dataclasses.field(compare=False, default_factory=list)
    is_vectorised: bool = dataclasses.field(compare=False, default=False)


@jax.tree_util.register_pytree_node_class
class Program:
    """Pass it to a jitted function as an argument, and call it there.

    Functions that differ only in their numbers and arrays then share one compilation, and no
    cache holds on to those arrays.
    """

    def __init__(self, form: ProgramForm, leaves: Sequence[Array]) -> None:
        self.form, self.leaves = form, tuple(leaves)

    def tree_flatten(self) -> tuple[tuple[Array, ...], ProgramForm]:
        return self.leaves, self.form

    @classmethod
    def tree_unflatten(cls, form: ProgramForm, leaves: Sequence[Array]) -> "Program":
        return cls(form, leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:
        """The function's result, for arguments with the shapes and dtypes of the examples."""
        flat = self.form.inputs.flatten_up_to(arguments)
        for given, example in zip(flat, self.form.input_shapes, strict=True):
            found = jax.typeof(given)
            if (found.shape, found.dtype) != (example.shape, example.dtype):
                raise TypeError(f"a program traced for {example} was given {found}")
        return self.form.outputs.unflatten(self._run(*flat))

    @property
    def shapes(self) -> PyTree:
        """The result, with a `jax.ShapeDtypeStruct` for each array."""
        return self.form.outputs.unflatten(self.form.output_shapes)

    @property
    def work(self) -> int:
        """Roughly the operations of one call."""
        return self.form.cost[0]

    @property
    def footprint(self) -> int:
        """The cells of the largest array that one call makes."""
        return self.form.cost[1]

    @property
    def size(self) -> int:
        """The number of equations, those in loops and calls included."""
        return len(self.form.operations)

    @property
    def has_callbacks(self) -> bool:
        """Whether it calls Python when it runs. The digest cannot see what that code reads."""
        return any("callback" in name for name in self.form.operations)

    @property
    def jaxpr(self) -> core.ClosedJaxpr:
        """Flat arguments to flat results, with the user's own jitted calls written out."""
        return jax.make_jaxpr(lambda *flat: self._run(*flat))(*self.form.input_shapes)

    def require_vmap(self) -> None:
        """Raise `Untraceable` if it cannot be vectorised, as some callbacks cannot."""
        if not self.form.is_vectorised:
            batch = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in self.form.input_shapes]
            with tracing("it under vmap"):
                jax.eval_shape(jax.vmap(lambda *flat: self._run(*flat)), *batch)
            self.form.is_vectorised = True

    def digest(self) -> str:
        """Of the equations and every constant, which must be concrete.

        It is the same in any process that has this version of JAX.
        """
        digest = hashlib.sha256(self.form.signature.digest.encode())
        for leaf in self.leaves:
            digest.update(reading.bits_of(leaf).data)
        return digest.hexdigest()

    def _run(self, *flat: Array) -> list[Array]:
        constants = [place.read(self.leaves) for place in self.form.places]
        return outlines.run(self.form.outline, constants, *flat)


def trace(function: Callable[..., PyTree], *examples: PyTree, what: str = "it") -> Program:
    """What `function` does now, on arrays or `jax.ShapeDtypeStruct`s like the examples.

    Raises:
        Untraceable: with a message that calls the function `what`.
    """
    # JAX remembers the trace of a function that it has seen, so it is given a new one.
    with callers_settings(), jax.disable_jit(False), tracing(what):
        jaxpr, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(
            *examples
        )
    outliner = outlines.Outliner()
    outline = outliner.outline(jaxpr)
    leaves, places = _packed(outliner.constants)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    form = _first_equal(
        ProgramForm(
            Signature((outline.signature, types, places, jax_config.jax_threefry_partitionable)),
            jax.tree.structure(examples),
            jax.tree.structure(shapes),
            outline,
            places,
            tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxpr.in_avals),
            tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxpr.out_avals),
        )
    )
    if not form.cost:
        form.operations[:] = [step.primitive.name for step in reading.equations(jaxpr.jaxpr)]
        form.cost[:] = reading.program_cost(jaxpr.jaxpr)
    return Program(form, leaves)


def call_compiled(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`jax.jit(function)(*arguments)`, never stale, and compiled once for each form."""
    return run_compiled(trace(function, *arguments), arguments)


@jax.jit
def run_compiled(program: Program, arguments: tuple[PyTree, ...]) -> PyTree:
    return program(*arguments)


@functools.lru_cache(maxsize=256)
def _first_equal(form: ProgramForm) -> ProgramForm:
    """One object for equal forms, which `jit` then compares at no cost."""
    return form


def _packed(constants: Sequence[Array]) -> tuple[list[Array], tuple[Place, ...]]:
    leaves: list[Array] = []
    places: list[Place] = []
    numbers: dict[np.dtype, tuple[int, list[Array]]] = {}
    for constant in constants:
        if key_type := _key_type(constant):
            places.append(Place(len(leaves), key_type=key_type))
            with jax.ensure_compile_time_eval():
                leaves.append(np.asarray(jax.random.key_data(constant)))
            continue
        if constant.ndim or isinstance(constant, jax.Array):
            places.append(Place(len(leaves)))
            leaves.append(constant)
            continue
        if constant.dtype not in numbers:
            numbers[constant.dtype] = len(leaves), []
            leaves.append(constant)
        leaf, alike = numbers[constant.dtype]
        places.append(Place(leaf, len(alike)))
        alike.append(constant)
    for dtype, (leaf, alike) in numbers.items():
        leaves[leaf] = np.array(alike, dtype)
    return leaves, tuple(places)


def _key_type(constant: Array) -> str | None:
    """The name of a concrete key's generator, if it is one of JAX's own."""
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    if not is_key or isinstance(constant, jax.core.Tracer):
        return None
    kind = jax.random.key_impl(constant)
    return kind if isinstance(kind, str) else None
