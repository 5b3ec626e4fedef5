"""The ways in which a user's function can fail to be a program."""

import contextlib
from collections.abc import Iterator


class Untraceable(TypeError):
    """A user's function failed under tracing, with the error that is this one's `__cause__`.

    It may still work on NumPy arrays.
    """


class OutsideRandomness(Untraceable):
    """A function takes numbers that change from call to call, which a trace would freeze."""


@contextlib.contextmanager
def tracing(what: str) -> Iterator[None]:
    """Report any failure as `Untraceable`: other libraries reject tracers in many ways."""
    try:
        yield
    except OutsideRandomness:
        raise
    except Exception as error:
        cause = (error.__cause__ if isinstance(error, Untraceable) else None) or error
        first_line = (str(cause).splitlines() or [""])[0]
        raise Untraceable(
            f"JAX cannot trace {what} ({type(cause).__name__}: {first_line[:200]})"
        ) from cause
