"""What a function does while it is traced, besides adding equations."""

import contextlib
import dataclasses
import gc
import itertools
import os
import pickle
import random
import sys
import types
from collections.abc import Iterator, Sequence

import jax
import numpy as np

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_REFUSALS = {
    kind.__init__.__code__
    for kind in (
        jax.errors.ConcretizationTypeError,
        jax.errors.NonConcreteBooleanIndexError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerBoolConversionError,
        jax.errors.TracerIntegerConversionError,
    )
}

# The module `random` stands for its own generator.
Generator = np.random.BitGenerator | random.Random | types.ModuleType


def live_generators() -> list[Generator]:
    """The two global ones, which `gc.freeze` could hide, and then the rest, oldest first."""
    found = filter(_has_state, _instances_of((np.random.BitGenerator, random.Random)))
    shared = vars(np.random)["get_bit_generator"]()  # Older type stubs leave it out.
    return [shared, random, *(generator for generator in found if generator is not shared)]


def states_of(generators: Sequence[Generator]) -> list[object]:
    return [
        pickle.dumps(each.state) if isinstance(each, np.random.BitGenerator) else each.getstate()
        for each in generators
    ]


@dataclasses.dataclass
class Doings:
    """`took_entropy` is whether the system was asked for randomness, as for a missing seed."""

    took_entropy: bool = False
    refusals: list[Exception] = dataclasses.field(default_factory=list)

    @property
    def caught_a_refusal(self) -> bool:
        """Whether code other than JAX's caught an error that only a tracer causes."""
        catchers = (error.__traceback__ for error in self.refusals)
        return any(
            catcher and not catcher.tb_frame.f_code.co_filename.startswith(_JAX_FOLDER)
            for catcher in catchers
        )

    def note(self, frame: types.FrameType, event: str, called: object) -> None:
        if event == "call" and frame.f_code in _REFUSALS:
            self.refusals.append(frame.f_locals["self"])
        elif event == "call" and frame.f_code is random.Random.seed.__code__:
            self.took_entropy |= frame.f_locals["a"] is None
        elif called is os.urandom:
            self.took_entropy = True


@contextlib.contextmanager
def watched() -> Iterator[Doings]:
    doings, earlier = Doings(), sys.getprofile()
    if earlier is not None and not callable(earlier):  # A profiler that could not be put back.
        yield doings
        return
    sys.setprofile(doings.note)
    try:
        yield doings
    finally:
        sys.setprofile(earlier)


def _instances_of(kinds: tuple[type[object], ...]) -> list[Generator]:
    """No other thread may run while the list of all objects lives.

    That list holds any tuple that a thread is still filling, which then cannot be resized. So it is
    filled, sifted and emptied in one call into C.
    """
    objects: list[Generator] = []
    fill = map(objects.extend, map(gc.get_objects, [None]))
    sift = itertools.compress(objects, map(issubclass, map(type, objects), itertools.repeat(kinds)))
    empty = map(list.clear, [objects])
    was_collecting = gc.isenabled()
    gc.disable()  # A finaliser would let another thread in.
    try:
        found = list(itertools.chain(fill, sift, empty))
    finally:
        if was_collecting:
            gc.enable()
    return [generator for generator in found if generator is not None]


def _has_state(generator: Generator) -> bool:
    is_abstract = type(generator) is np.random.BitGenerator
    return not is_abstract and not isinstance(generator, random.SystemRandom)
