"""Comparing equations by what they compute, whichever trace made them."""

import functools
import hashlib
import re
import weakref
from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from halfwidth._arrays.types import Array
from halfwidth._inputs.programs.failures import Untraceable, tracing
from halfwidth._inputs.programs.reading import bits_of, type_of

# The parameters that hold a custom derivative, as functions that are new at every trace.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_PLACEMENT = re.compile("sharding|layouts|mesh")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Signature:
    """Nested tuples, hashed once. `parts` hold in any process, and `local` in this one alone."""

    def __init__(self, parts: Hashable, local: Hashable = None) -> None:
        self._parts, self._local, self._hash = parts, local, hash((parts, local))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Signature)
            and (self._hash, self._parts, self._local) == (other._hash, other._parts, other._local)
        )

    def __repr__(self) -> str:
        return self.digest

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(_ADDRESS.sub("", repr(self._parts)).encode()).hexdigest()


class _Same:
    """Equal for the same object alone, which it keeps so that its id is not used again."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._value is other._value

    def __repr__(self) -> str:
        return type(self._value).__name__


_known: weakref.WeakKeyDictionary[object, Signature] = weakref.WeakKeyDictionary()


def of_types(atoms: Iterable[core.Var | core.Literal]) -> Hashable:
    return tuple((getattr(a.aval, "shape", ()), getattr(a.aval, "dtype", None)) for a in atoms)


def of_array(array: Array) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return _Same(array)
    bits = bits_of(array)
    content = bits.tobytes() if bits.size <= 32 else hashlib.sha256(bits.data).digest()
    return np.shape(array), content


def of_operation(step: core.JaxprEqn, without: Iterable[str] = (), rules: bool = True) -> Signature:
    """An equation apart from its operands. Programs among its parameters count by value."""
    parts: list[Hashable] = [step.primitive.name]
    local: list[Hashable] = [step.primitive, step.ctx]
    has_rules = step.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    for name, value in step.params.items():
        if name not in without and not (has_rules and name in _RULES):
            (local if _is_placement(name) else parts).append((name, _of_value(value, rules)))
    if has_rules and rules:
        local.append(_of_derivative(step))
    return Signature(tuple(parts), tuple(local))


@functools.cache
def _is_placement(name: str) -> bool:
    return bool(_PLACEMENT.search(name))


def _of_value(value: object, rules: bool) -> Hashable:
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if not rules:
            return _of_jaxpr(value, rules)
        if value not in _known:
            _known[value] = _of_jaxpr(value, rules)
        return _known[value]
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, rules) for item in value)
    if isinstance(value, float | complex | np.generic):
        return repr(value)  # NaN equals itself, and -0.0 is not 0.0.
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype, of_array(value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _of_jaxpr(program: core.Jaxpr | core.ClosedJaxpr, rules: bool) -> Signature:
    jaxpr = getattr(program, "jaxpr", program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def of_atoms(atoms: Iterable[core.Var | core.Literal]) -> Hashable:
        return tuple(
            (of_types([a]), of_array(a.val)) if isinstance(a, core.Literal) else numbers[a]
            for a in atoms
        )

    steps = []
    for step in jaxpr.eqns:
        steps.append((of_operation(step, rules=rules), of_atoms(step.invars)))
        for variable in step.outvars:
            numbers[variable] = len(numbers)
    constants = tuple(map(of_array, getattr(program, "consts", ())))
    return Signature((of_types(inputs), constants, tuple(steps), of_atoms(jaxpr.outvars)))


def _of_derivative(step: core.JaxprEqn) -> Hashable:
    """A custom rule is known by the program that it gives, or else by its identity."""
    fixed = step.params.get("num_consts", 0)
    varies = [
        place
        for place, atom in enumerate(step.invars)
        if place >= fixed and jnp.issubdtype(type_of(atom).dtype, jnp.inexact)
    ]

    def pulled_back(*operands: jax.Array) -> tuple[jax.Array, ...]:
        def call(*varied: jax.Array) -> list[jax.Array]:
            given = dict(enumerate(operands)) | dict(zip(varies, varied, strict=True))
            params = step.primitive.get_bind_params(step.params)
            results = step.primitive.bind(*given.values(), **params)
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pull = jax.vjp(call, *(operands[place] for place in varies))
        return (*results, *pull(results))

    try:
        with tracing("a custom derivative"):
            derivative = jax.make_jaxpr(pulled_back)(*(atom.aval for atom in step.invars))
    except Untraceable:
        return _Same(step.params)
    return _of_jaxpr(derivative, rules=False)
