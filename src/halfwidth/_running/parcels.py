"""What travels between processes: a task with the caller's settings, and what came of it."""

import contextlib
import dataclasses
import os
import pickle
import site
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import numpy as np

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


def pack(task: Callable[..., object]) -> bytes:
    """The task, with what it may read of this process's state."""
    try:
        with _own_modules_by_value():
            pickled = dumps(task)
    except Exception:  # Pickling runs users' code. A module may hold a lock or an open file.
        try:
            pickled = dumps(task)
        except Exception as error:
            raise TypeError(
                f"workers needs a function and data that can be pickled, but: {error}. Open "
                "files, locks and connections inside the function, or leave workers out."
            ) from error
    settings = {name: getattr(jax.config, name) for name in _JAX_SETTINGS}
    return pickle.dumps((os.getcwd(), sys.path, dict(os.environ), settings, np.geterr(), pickled))


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """Send the user's own modules as they now are. Importing them would miss `config.mu = 2`."""
    import cloudpickle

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

    with _registering, contextlib.ExitStack() as stack:
        already = cloudpickle.list_registry_pickle_by_value()
        for name, module in list(sys.modules.items()):
            if name not in already and is_own(name, module):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class Desk:
    """Holds the task, in a worker."""

    _task: Callable[[object], object] | None = None

    def load(self, parcel: bytes) -> None:
        folder, sys.path[:], environment, settings, errors, pickled = pickle.loads(parcel)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment | ENVIRONMENT)
        for name, value in settings.items():
            jax.config.update(name, value)
        np.seterr(**errors)
        self._task = pickle.loads(pickled)

    def run(self, item: bytes) -> object:
        assert self._task is not None
        return self._task(pickle.loads(item))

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
