"""Giving batches to the threads or to the processes, whichever suits the task."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from halfwidth._running.processes import Processes
from halfwidth._running.runner import Runner

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextlib.contextmanager
def shared_out(
    runner: Runner, task: Callable[[Item], Result], threaded: bool
) -> Iterator[Callable[[Iterable[Item]], Iterator[Result]]]:
    """A lazy `map` of the task. One that is not `threaded` gets the user's `workers` processes."""
    if threaded:
        yield functools.partial(runner.in_order, task)
        return
    with Processes(task, runner.most_threads) as processes:
        yield processes.in_order
