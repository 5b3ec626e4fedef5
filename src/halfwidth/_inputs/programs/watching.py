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
    everything = gc.get_objects()
    found = itertools.compress(everything, map(kinds.__contains__, map(type, everything)))
    shared = np.random.get_bit_generator()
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


def _subclasses(kind: type[object]) -> Iterator[type[object]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _subclasses(subclass)
