"""Noticing that a function draws from a generator other than JAX's.

A trace would make such a draw once and keep it. Two traces agree on a rare coin, so the generators
themselves are watched.
"""

import collections
import contextlib
import functools
import gc
import itertools
import os
import pickle
import random
import sys
import types
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._inputs.programs.failures import OutsideRandomness
from halfwidth._inputs.programs.program import Program, trace
from halfwidth._inputs.programs.reading import bits_of

_MOST_CLEARED = 256
_MOST_REMEMBERED = 32
_SAMPLED_CELLS = 256

# Searching the process for generators takes a while, so it is done once for each form and code.
_generators: list[object] = []
_cleared: collections.OrderedDict[Hashable, int] = collections.OrderedDict()


def trace_repeatable(
    function: Callable[..., PyTree], *examples: PyTree, what: str = "it"
) -> Program:
    """`trace`, for a function whose program must stand for any number of its calls.

    Raises:
        OutsideRandomness: if it draws from NumPy, `random` or the system, or if two traces differ.
    """
    watched = list(_generators)
    before = _states(watched)
    program = trace(function, *examples, what=what)
    identity, sample = (program.form, _code_of(function)), _sample_of_constants(program)
    is_known = identity in _cleared and _states(watched) == before
    if is_known and _cleared.get(identity) == sample:
        return program

    def differs() -> bool:
        return not _are_equal(program, trace(function, *examples, what=what))

    if differs() if is_known else _draws(differs):
        raise OutsideRandomness(
            f"JAX cannot trace {what}: it takes numbers that change from call to call, such as "
            "NumPy's random ones"
        )
    _cleared[identity] = sample
    if len(_cleared) > _MOST_CLEARED:
        _cleared.popitem(last=False)
    return program


def _draws(differs: Callable[[], bool]) -> bool:
    suspects = _live_generators()
    _generators[:] = suspects[:2] + suspects[2:][-_MOST_REMEMBERED:]
    # Another thread may be drawing too, so a generator must move during each of three traces.
    for _ in range(3):
        before = _states(suspects)
        with _noting_entropy() as entropy:
            if differs():
                return True
        moved = zip(suspects, before, _states(suspects), strict=True)
        suspects = [generator for generator, old, new in moved if old != new]
        if not suspects and not entropy:
            return False
    return True


def _live_generators() -> list[object]:
    kinds = {*_subclasses(np.random.BitGenerator), *_subclasses(random.Random)}
    kinds -= {np.random.BitGenerator, *_subclasses(random.SystemRandom)}  # These have no state.
    everything = gc.get_objects()
    found = itertools.compress(everything, map(kinds.__contains__, map(type, everything)))
    # The two global ones by name, since `gc.freeze` hides older objects.
    shared = np.random.get_bit_generator()
    return [shared, random, *(generator for generator in found if generator is not shared)]


def _subclasses(kind: type) -> Iterator[type]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)


def _states(generators: list[object]) -> list[object]:
    def state_of(generator: object) -> object:
        if isinstance(generator, random.Random | types.ModuleType):
            return generator.getstate()
        assert isinstance(generator, np.random.BitGenerator)
        return pickle.dumps(generator.state)

    return list(map(state_of, generators))


@contextlib.contextmanager
def _noting_entropy() -> Iterator[list[object]]:
    """Calls for the system's randomness, by which a new generator without a seed gets one."""
    calls: list[object] = []

    def note(frame: types.FrameType, event: str, called: object) -> None:
        if called is os.urandom or (
            frame.f_code is random.Random.seed.__code__
            and event == "call"
            and frame.f_locals["a"] is None
        ):
            calls.append(called)

    if sys.getprofile() is not None:  # A profiler could not be put back.
        yield calls
        return
    sys.setprofile(note)
    try:
        yield calls
    finally:
        sys.setprofile(None)


def _code_of(function: object) -> Hashable:
    """The code of a function and of those that it wraps, but nothing else that it closes over."""
    found: list[Hashable] = []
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


def _sample_of_constants(program: Program) -> int:
    on_host = (leaf for leaf in program.leaves if isinstance(leaf, np.ndarray))
    return hash(tuple(leaf.flat[:_SAMPLED_CELLS].tobytes() for leaf in on_host))


def _are_equal(first: Program, second: Program) -> bool:
    # By digest, since a callback is a new object in each trace.
    return first.form.signature.digest == second.form.signature.digest and all(
        a is b or isinstance(a, jax.core.Tracer) or np.array_equal(bits_of(a), bits_of(b))
        for a, b in zip(first.leaves, second.leaves, strict=True)
    )
