"""Making sure that one trace stands for every call of a function.

A trace makes a draw from another generator than JAX's once, and keeps it. Two traces agree on a
rare coin, so the generators themselves are watched. A function may also catch the error that a
tracer causes, and take a path that it never takes on numbers.
"""

import collections
import functools
import gc
import types
from collections.abc import Callable, Hashable, Iterable

import jax
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import PyTree
from halfwidth._inputs.programs import watching
from halfwidth._inputs.programs.failures import OutsideRandomness, Untraceable
from halfwidth._inputs.programs.program import Program, run_compiled, trace
from halfwidth._inputs.programs.reading import bits_of

_MOST_CLEARED = 256
_MOST_REMEMBERED = 32
_SAMPLED_CELLS = 256

# Searching the process for generators takes a while, so it is done once for each form and code.
_generators: list[watching.Generator] = []
_cleared: collections.OrderedDict[Hashable, int] = collections.OrderedDict()


def trace_repeatable(
    function: Callable[..., PyTree],
    *examples: PyTree,
    what: str = "it",
    trials: Iterable[tuple[PyTree, ...]] | None = (),
) -> Program:
    """`trace`, for a function whose program must stand for any number of its calls.

    Args:
        trials: concrete arguments. If the function catches an error of tracing, its program must
            agree with its plain call on these. Otherwise they are not read. With None, such a
            function is refused.

    Raises:
        OutsideRandomness: if it draws from NumPy, `random` or the system, or if two traces differ.
    """
    generators = list(_generators)
    before = watching.states_of(generators)
    program = trace(function, *examples, what=what)
    identity = program.form, _code_of(function), is_traced(), trials is None
    sample = _sample_of(program)
    is_known = identity in _cleared and watching.states_of(generators) == before
    if is_known and _cleared.get(identity) == sample:
        return program

    def differs() -> bool:
        return not _are_equal(program, trace(function, *examples, what=what))

    draws, caught = (differs(), False) if is_known else _examined(differs)
    if draws:
        raise OutsideRandomness(
            f"JAX cannot trace {what}: it takes numbers that change from call to call, such as "
            "NumPy's random ones"
        )
    if caught and not is_traced():
        cause = f"JAX cannot trace {what}: it catches the error that tracing causes"
        if trials is None:
            raise Untraceable(cause)
        if not all(_agrees(function, program, trial) for trial in trials):
            raise Untraceable(f"{cause}, and then gives another result than it does on numbers")
    _cleared[identity] = sample
    if len(_cleared) > _MOST_CLEARED:
        _cleared.popitem(last=False)
    return program


def _examined(differs: Callable[[], bool]) -> tuple[bool, bool]:
    """Whether a function draws from outside, and whether it catches an error of tracing."""
    suspects = watching.live_generators()
    _generators[:] = suspects[:2] + suspects[2:][-_MOST_REMEMBERED:]
    # Another thread may be drawing too, so a generator must move during each of three traces.
    for _ in range(3):
        before = watching.states_of(suspects)
        with watching.watched() as doings:
            if differs():
                break
        moved = zip(suspects, before, watching.states_of(suspects), strict=True)
        suspects = [generator for generator, old, new in moved if old != new]
        if not suspects and not doings.took_entropy:
            return False, doings.caught_a_refusal
    return True, False


def _agrees(function: Callable[..., PyTree], program: Program, trial: tuple[PyTree, ...]) -> bool:
    with callers_settings():
        plain = jax.tree.leaves(function(*trial))
    compiled = jax.tree.leaves(run_compiled(program, trial))
    return len(plain) == len(compiled) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-4, 1e-6, equal_nan=True)
        for a, b in zip(plain, compiled, strict=True)
    )


def _code_of(function: object) -> Hashable:
    """The code of a function and of those that it wraps, but nothing else that it closes over."""
    found: list[object] = []
    waiting, seen = [function], set()
    while waiting:
        function = waiting.pop()
        if id(function) in seen or not callable(function):
            continue
        seen.add(id(function))
        if isinstance(function, types.FunctionType):
            found.append(function.__code__)
            waiting += gc.get_referents(*(function.__closure__ or ()))
        else:
            found.append(type(function))
            for name in ("func", "__func__", "__self__", "__wrapped__", "function"):
                waiting.append(getattr(function, name, None) if len(seen) < 64 else None)
            waiting += function.args if isinstance(function, functools.partial) else ()
    return tuple(found)


def _sample_of(program: Program) -> int:
    on_host = (leaf for leaf in program.leaves if isinstance(leaf, np.ndarray))
    return hash(tuple(leaf.flat[:_SAMPLED_CELLS].tobytes() for leaf in on_host))


def _are_equal(first: Program, second: Program) -> bool:
    # By digest, since a callback is a new object in each trace.
    return first.form.signature.digest == second.form.signature.digest and all(
        a is b or isinstance(a, jax.core.Tracer) or np.array_equal(bits_of(a), bits_of(b))
        for a, b in zip(first.leaves, second.leaves, strict=True)
    )
