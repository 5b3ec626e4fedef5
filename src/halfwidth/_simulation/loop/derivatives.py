"""A clear refusal of `jax.grad`, for a run whose length is not known when it is traced."""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from halfwidth._arrays.types import PyTree


def forward_only(result: PyTree) -> PyTree:
    """The same result. A backward pass meets this before the loop, of which JAX would complain."""

    def marked(leaf: PyTree) -> PyTree:
        is_float = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return _marked(leaf) if is_float else leaf

    return jax.tree.map(marked, result)


def _refuse(*_: object) -> NoReturn:
    raise ValueError(
        "jax.grad cannot go back through a run whose length depends on its draws, or through a "
        "Markov chain. Use jax.jacfwd or jax.jvp, or simulate with independent draws; or use "
        "jax.grad inside the model, which also gives the derivative an interval"
    )


# The identity on tangents, which has every rule but that of transposition.
_tangent = Primitive("forward_only")
_tangent.def_impl(lambda tangent: tangent)
_tangent.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_tangent, lambda _, tangent: [tangent])
batching.defvectorized(_tangent)
ad.deflinear2(_tangent, _refuse)

_marked = jax.custom_jvp(lambda value: value)
_marked.defjvp(lambda values, tangents: (values[0], _tangent.bind(tangents[0])))
