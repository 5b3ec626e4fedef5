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
    kinds = {*_subclasses(np.random.BitGenerator), *_subclasses(random.Random)}
    kinds -= {np.random.BitGenerator, *_subclasses(random.SystemRandom)}  # These have no state.
    found = _instances_of(kinds)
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


def _instances_of(kinds: set[type[object]]) -> list[Generator]:
    """No other thread may run while the list of all objects lives.

    That list holds any tuple that a thread is still filling, which then cannot be resized. So it is
    made, sifted and freed in one call into C, and the Nones push its last items out of `tee`.
    """
    everything = itertools.chain.from_iterable(map(gc.get_objects, [None]))
    objects, again = itertools.tee(itertools.chain(everything, itertools.repeat(None, 256)))
    are_wanted = map(set(map(id, kinds)).__contains__, map(id, map(type, again)))
    was_collecting = gc.isenabled()
    gc.disable()  # A finaliser would let another thread in.
    try:
        found = list(itertools.compress(objects, are_wanted))
    finally:
        if was_collecting:
            gc.enable()
    return [generator for generator in found if generator is not None]


def _subclasses(kind: type[object]) -> Iterator[type[object]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)
