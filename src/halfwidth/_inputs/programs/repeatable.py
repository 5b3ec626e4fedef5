"""Refusing a function for which one trace cannot stand for every call.

A trace would make a draw from another generator than JAX's once, and keep it. Two traces usually
agree on a rare coin, so the generators that the function refers to are watched as well. A function
may also catch the error that a tracer causes, and take a path that it never takes on numbers.
"""

import collections
import contextlib
import gc
import os
import pickle
import random
import sys
import types
from collections.abc import Callable, Hashable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import PyTree
from halfwidth._inputs.programs.failures import OutsideRandomness, Untraceable, tracing
from halfwidth._inputs.programs.program import Program, run_compiled, trace
from halfwidth._inputs.programs.reading import bits_of

Generator = np.random.BitGenerator | random.Random

_MOST_OBJECTS = 5000
_MOST_CLEARED = 256
_SAMPLED_CELLS = 256
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_LIBRARIES = {"halfwidth", "jax", "jaxlib", "numpy", "pandas", "scipy", *sys.stdlib_module_names}

# The functions that have passed, so that a repeated call traces only once.
_cleared: collections.OrderedDict[Hashable, None] = collections.OrderedDict()


def trace_repeatable(
    function: Callable[..., PyTree], *examples: PyTree, what: str = "it"
) -> Program:
    """`trace`, for a function whose program must stand for any number of its calls.

    Raises:
        OutsideRandomness: if it draws from NumPy, `random` or the system, or if two traces differ.
    """
    reached = list(_reachable_from(function))
    generators = [item for item in reached if _has_state(item)]
    before = _states_of(generators)
    program = trace(function, *examples, what=what)
    code = tuple(item.__code__ for item in reached if isinstance(item, types.FunctionType))
    identity = program.form, code, _sample_of(program), is_traced()
    if identity in _cleared and _states_of(generators) == before:
        return program
    noted = _Noted()
    if _draws(
        lambda: _are_equal(program, trace(function, *examples, what=what)), generators, noted
    ):
        raise OutsideRandomness(
            f"JAX cannot trace {what}: it takes numbers that change from call to call, such as "
            "NumPy's random ones"
        )
    if noted.caught_a_refusal and not is_traced() and not _agrees(function, program):
        raise Untraceable(
            f"JAX cannot trace {what}: it catches the error that tracing causes, and then gives "
            "another result than it does on numbers"
        )
    _cleared[identity] = None
    if len(_cleared) > _MOST_CLEARED:
        _cleared.popitem(last=False)
    return program


def _draws(traces_alike: Callable[[], bool], generators: list[object], noted: "_Noted") -> bool:
    """Another thread may be drawing too, so a generator must move during each of three traces."""
    for _ in range(3):
        before = _states_of(generators)
        noted.took_entropy = False
        with _profiled(noted.note):
            if not traces_alike():
                return True
        if not noted.took_entropy and _states_of(generators) == before:
            return False
    return True


def _agrees(function: Callable[..., PyTree], program: Program) -> bool:
    def like(example: jax.ShapeDtypeStruct) -> jax.Array:
        if not jnp.issubdtype(example.dtype, np.floating):
            return jnp.zeros(example.shape, example.dtype)
        return jnp.asarray(np.random.default_rng(0).random(example.shape), example.dtype)

    trial = program.form.inputs.unflatten(map(like, program.form.input_shapes))
    with callers_settings(), tracing("it"):
        plain = jax.tree.leaves(function(*trial))
    compiled = jax.tree.leaves(run_compiled(program, trial))
    return len(plain) == len(compiled) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-4, 1e-6, equal_nan=True)
        for a, b in zip(plain, compiled, strict=True)
    )


def _reachable_from(function: object) -> Iterator[object]:
    """The objects that a function refers to, directly or through others, the nearest first."""
    waiting, seen = collections.deque([function]), {id(function)}
    while waiting:
        yield (item := waiting.popleft())
        for other in _referred_to_by(item) if len(seen) < _MOST_OBJECTS else ():
            if gc.is_tracked(other) and id(other) not in seen and len(seen) < _MOST_OBJECTS:
                seen.add(id(other))
                waiting.append(other)


def _referred_to_by(item: object) -> Iterable[object]:
    """A library's own modules, classes and global names hold none of the user's generators."""
    if isinstance(item, types.ModuleType):
        return () if _is_library(item.__name__) else list(vars(item).values())
    if isinstance(item, type):
        return () if _is_library(item.__module__) else [*vars(item).values(), *item.__bases__]
    if not isinstance(item, types.FunctionType):
        return () if isinstance(item, jax.Array | types.FrameType) else gc.get_referents(item)
    names = () if _is_library(item.__module__) else _names_in(item.__code__)
    named = (item.__globals__.get(name, sys.modules.get(name)) for name in names)
    return [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, vars(item), *named]


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _has_state(item: object) -> bool:
    return isinstance(item, Generator) and not isinstance(item, random.SystemRandom)


def _states_of(generators: list[PyTree]) -> list[object]:
    """Those of these generators, and of the two global ones."""
    shared = vars(np.random)["get_bit_generator"]()  # Older type stubs leave it out.
    return [
        pickle.dumps(each.state) if isinstance(each, np.random.BitGenerator) else each.getstate()
        for each in (shared, random, *generators)
    ]


class _Noted:
    """`took_entropy` is whether the system was asked for randomness, as for a missing seed."""

    def __init__(self) -> None:
        self.took_entropy, self._refusals = False, list[Exception]()

    def note(self, frame: types.FrameType, event: str, called: object) -> None:
        is_seeding = event == "call" and frame.f_code is random.Random.seed.__code__
        self.took_entropy |= called is os.urandom or (is_seeding and frame.f_locals["a"] is None)
        is_made = event == "call" and frame.f_code.co_name == "__init__"
        if is_made and issubclass(type(frame.f_locals.get("self")), jax.errors.JAXTypeError):
            self._refusals.append(frame.f_locals["self"])

    @property
    def caught_a_refusal(self) -> bool:
        """Whether code other than JAX's caught an error that only a tracer causes."""
        catchers = (error.__traceback__ for error in self._refusals)
        return any(own and _JAX_FOLDER not in own.tb_frame.f_code.co_filename for own in catchers)


@contextlib.contextmanager
def _profiled(note: Callable[[types.FrameType, str, object], None]) -> Iterator[None]:
    earlier = sys.getprofile()
    if earlier is not None and not callable(earlier):  # A profiler that could not be put back.
        yield
        return
    sys.setprofile(note)
    try:
        yield
    finally:
        sys.setprofile(earlier)


def _sample_of(program: Program) -> int:
    on_host = (leaf for leaf in program.leaves if isinstance(leaf, np.ndarray))
    return hash(tuple(leaf.flat[:_SAMPLED_CELLS].tobytes() for leaf in on_host))


def _are_equal(first: Program, second: Program) -> bool:
    # By digest, since a callback is a new object in each trace.
    return first.form.signature.digest == second.form.signature.digest and all(
        a is b or isinstance(a, jax.core.Tracer) or np.array_equal(bits_of(a), bits_of(b))
        for a, b in zip(first.leaves, second.leaves, strict=True)
    )
