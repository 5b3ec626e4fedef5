"""JAX's settings: ours for our own code, the caller's for theirs, in whichever thread."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from halfwidth._arrays.tracing import is_traced, jax_config

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Settings = Mapping[str, object]

# Each of these only refuses or slows a program, and changes no number.
_OURS: Settings = {
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "disable_jit": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}

_set_aside: contextvars.ContextVar[Settings | None] = contextvars.ContextVar("set", default=None)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's usual rules of promotion, `jit` on, and outside a trace no ambient mesh.

    As a decorator, it also serves a derivative rule, which JAX calls after the function returns.
    """
    token = _set_aside.set(_set_aside.get() or _current(_OURS))
    try:
        with _applied(_OURS), without_mesh():
            yield
    finally:
        _set_aside.reset(token)


@contextlib.contextmanager
def callers_settings() -> Iterator[None]:
    """Undo `own_settings`, but for the mesh, to call a user's function. Outside it, do nothing."""
    with _applied(_set_aside.get() or {}):
        yield


def without_mesh() -> contextlib.AbstractContextManager[None]:
    """Leave `jax.set_mesh`, which would force its devices on every program. A trace cannot."""
    if is_traced() or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


def as_in_this_thread(task: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`task` with the present settings of JAX and NumPy, which a new thread would not have."""
    settings, context = _current(_switches()), contextvars.copy_context()
    errors = np.geterr()

    def with_settings(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _applied(settings), np.errstate(**errors):
            return task(*args, **kwargs)

    def in_context(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return context.copy().run(with_settings, *args, **kwargs)

    return in_context


@functools.cache
def _switches() -> list[str]:
    """Every public context manager that sets an option of the same name for one thread."""
    public = vars(jax).items()
    found = {name: switch for name, switch in public if type(switch) is type(jax.enable_x64)}
    found.pop("thread_guard", None)  # It forbids the use of a second thread.
    return [name for name in [*found, "disable_jit"] if f"jax_{name}" in jax_config.values]


def _current(names: Iterable[str]) -> Settings:
    return {name: getattr(jax_config, f"jax_{name}") for name in names}


def _applied(settings: Settings) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for name, value in _current(settings).items():
        if value != settings[name]:
            stack.enter_context(getattr(jax, name)(settings[name]))
    return stack
