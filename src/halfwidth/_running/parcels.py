"""What travels between processes: a task with the caller's settings, and what came of it."""

import contextlib
import dataclasses
import io
import itertools
import os
import pickle
import random
import site
import sys
import sysconfig
import threading
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import jax
import numpy as np

Outline = Any  # Nested dicts of text and digests.

_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")
# A worker takes one core and no GPU.
ENVIRONMENT = {
    **{f"{pool}_NUM_THREADS": "1" for pool in _THREAD_POOLS},
    "VECLIB_MAXIMUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "CUDA_VISIBLE_DEVICES": "",
}
_JAX_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
_registering = threading.Lock()
_warned: dict[str, dict] = {}  # For each file, Python's record of the warnings already shown.


@dataclasses.dataclass
class Success:
    value: Any
    warned: list[tuple[str, type[Warning], str, int]]

    def warn_again(self) -> None:
        """Pass the worker's warnings through this process's filters."""
        for text, category, file, line in self.warned:
            warnings.warn_explicit(
                text, category, file, line, registry=_warned.setdefault(file, {})
            )


@dataclasses.dataclass
class Failure:
    traceback: str
    pickled: bytes

    def rebuilt(self) -> BaseException:
        try:
            error = pickle.loads(self.pickled)
        except Exception:  # Many a user's exception cannot be made again from its `args`.
            error = RuntimeError(self.traceback.splitlines()[-1])
        error.add_note(f"Raised in a worker process:\n{self.traceback}")
        return error


def dumps(thing: object) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(thing)


class Parcel:
    """A task, with what it may read of this process's state."""

    def __init__(self, task: Callable[..., object]) -> None:
        modules = _own_modules()
        try:
            with _by_value(modules):
                pickled, self._generators = _with_generators(task)
        except Exception:  # Pickling runs users' code. A module may hold a lock or an open file.
            try:
                pickled, self._generators = _with_generators(task)
            except Exception as error:
                raise TypeError(
                    f"workers needs a function and data that can be pickled, but: {error}. Open "
                    "files, locks and connections inside the function, or leave workers out."
                ) from error
        self._states = pickle.dumps(self._generators)
        settings = {name: getattr(jax.config, name) for name in _JAX_SETTINGS}
        outlines = {name: _outline(module) for name, module in modules.items()}
        process = os.getcwd(), sys.path, dict(os.environ), settings, np.geterr()
        self.content = pickle.dumps((*process, _filters(), outlines, pickled))

    def draws_from_a_copy(self) -> bool:
        """Whether a generator that went with the task has moved, as each copy then does alike."""
        return pickle.dumps(self._generators) != self._states


def _with_generators(task: object) -> tuple[bytes, list[object]]:
    """The pickle, and the random generators that it holds."""
    import cloudpickle

    generators: list[object] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: object) -> object:
            if isinstance(thing, np.random.BitGenerator) or type(thing) is random.Random:
                generators.append(thing)
            return super().reducer_override(thing)

    file = io.BytesIO()
    Pickler(file).dump(task)
    return file.getvalue(), generators


def _own_modules() -> dict[str, ModuleType]:
    """The user's modules: those in plain files that are not installed."""
    installed = (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
        os.path.dirname(os.path.dirname(__file__)) + os.sep,
    )

    def is_own(name: str, module: object) -> bool:
        if type(module) is not ModuleType or module.__name__ != name or name == "__main__":
            return False
        file = vars(module).get("__file__") or ""
        return file.endswith(".py") and not file.startswith(installed) and "-packages" not in file

    return {name: module for name, module in list(sys.modules.items()) if is_own(name, module)}


@contextlib.contextmanager
def _by_value(modules: dict[str, ModuleType]) -> Iterator[None]:
    """Send these modules as they now are. Importing them would miss `config.mu = 2`."""
    import cloudpickle

    with _registering, contextlib.ExitStack() as stack:
        for name in modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, modules[name])
        yield


def _outline(thing: object, depth: int = 5) -> Outline:
    """The code and the plain values in a module, by name, to compare with another process's."""

    def of(parts: Iterable[tuple[object, object]]) -> Outline:
        named = (pair for pair in parts if type(pair[0]) in (int, str))
        return {name: _outline(part, depth - 1) for name, part in itertools.islice(named, 512)}

    kind = type(thing)
    if thing is None or kind in (bool, int, float, str) or issubclass(kind, np.number):
        return repr(thing)
    if isinstance(thing, np.ndarray) and kind is np.ndarray and thing.dtype.kind in "biuf":
        return thing.shape, zlib.crc32(thing.flat[: 2**16].tobytes())
    if depth == 0:
        return None
    match thing:
        case ModuleType() if depth == 5:
            own = (p for p in list(vars(thing).items()) if not p[0].startswith("__"))
            return of(p for p in own if _is_defined_in(p[1], thing.__name__))
        case FunctionType():
            return of(enumerate((thing.__code__, thing.__defaults__)))
        case CodeType():
            return thing.co_code, thing.co_names, of(enumerate(thing.co_consts))
        case type():
            return of(p for p in list(vars(thing).items()) if p[0] != "__firstlineno__")
        case tuple() | list():
            return of(enumerate(thing))
        case dict():
            return of(list(thing.items()))
    return None


def _is_defined_in(thing: object, module: str) -> bool:
    return not isinstance(thing, FunctionType | type) or thing.__module__ == module


def _filters() -> bytes:
    """The warning filters, if one makes errors, which a function may catch and act upon."""
    errors = [place for place, rule in enumerate(warnings.filters) if rule[0] == "error"]
    rules = []
    for action, *rest in warnings.filters[: max(errors, default=-1) + 1]:
        with contextlib.suppress(pickle.PicklingError, AttributeError):  # A local category.
            rules.append(pickle.dumps(("error" if action == "error" else "default", *rest)))
    return pickle.dumps(rules)


class StaleModule(Exception):
    """A worker has imported a module that is not as the caller has it."""


class Desk:
    """Holds the task, in a worker."""

    def __init__(self) -> None:
        self._task: Callable[[object], object] | None = None
        self._filters: list[Any] = []
        self._unchecked: dict[str, Outline] = {}
        self._fault: StaleModule | None = None

    def load(self, parcel: bytes) -> None:
        *process, filters, self._unchecked, pickled = pickle.loads(parcel)
        folder, sys.path[:], environment, settings, errors = process
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment | ENVIRONMENT)
        for name, value in settings.items():
            jax.config.update(name, value)
        np.seterr(**errors)
        self._filters, self._fault = [], None
        for rule in pickle.loads(filters):
            with contextlib.suppress(AttributeError, ImportError):  # No such category here.
                self._filters.append(pickle.loads(rule))
        loaded = self._unchecked.keys() & sys.modules.keys()
        if any(_outline(sys.modules[name]) != self._unchecked[name] for name in loaded):
            for name in loaded:  # An earlier task imported an earlier version.
                del sys.modules[name]
        self._task = pickle.loads(pickled)
        self._check_modules()

    def run(self, item: bytes) -> object:
        assert self._task is not None
        cast(list[Any], warnings.filters)[:0] = self._filters
        try:
            return self._task(pickle.loads(item))
        finally:
            self._check_modules()

    def _check_modules(self) -> None:
        for name in self._unchecked.keys() & sys.modules.keys():
            ours, theirs = _outline(sys.modules[name]), self._unchecked.pop(name)
            if differing := [part for part in theirs if theirs[part] not in (None, ours.get(part))]:
                self._fault = StaleModule(
                    f"it imported {name} from disk, where {differing[0]} is not as it is in this "
                    "process. Reload the module, or import it outside the function."
                )
        if self._fault is not None:
            raise self._fault

    def forget(self, _: bytes) -> None:
        self._task = None


def attempt(action: Callable[[bytes], object], body: bytes) -> bytes:
    """A pickled `Success` or `Failure`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            value = action(body)
        warned = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
        return dumps(Success(value, warned))
    except (Exception, SystemExit) as error:  # The caller raises it.
        pickled = b""
        with contextlib.suppress(pickle.PicklingError, TypeError):
            pickled = dumps(error)
        return dumps(Failure(traceback.format_exc().rstrip(), pickled))
