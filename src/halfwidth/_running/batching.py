"""Cutting numbered work into batches, and sharing the batches among threads or processes."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.types import Array, PyTree
from halfwidth._running.inline import Inline
from halfwidth._running.processes import Processes
from halfwidth._running.workers import Workers

Results = TypeVar("Results")
# From uint32 numbers to a pytree of arrays with a row for each number.
Numbered = Callable[[Array], Results]


class Batching(NamedTuple):
    """How a function of numbers wants to be called.

    Attributes:
        size: the most numbers in one call.
        step: a call's length must be a multiple of this, as it must for a compiled kernel.
        shared_among: what may work on several batches at once, if anything gains by it.
    """

    size: int
    step: int = 1
    shared_among: Literal["threads", "processes"] | None = None
    is_traced: bool = False

    @classmethod
    def of_all(cls, parts: Iterable["Batching"]) -> "Batching":
        """For a function that passes its numbers on to several others."""
        sizes, steps, among, traced = zip(*parts, strict=True)
        size = max(*steps, min(sizes))
        if "processes" in among:
            return cls(size, max(steps), "processes")
        return cls(size, max(steps), None if None in among else "threads", any(traced))

    def even_size(self, count: int, threads: int = 1) -> int:
        """The length of the batches that share `count` numbers evenly among the threads."""
        batches = threads * ceil_div(count, threads * self.size)
        return self.step * ceil_div(count, self.step * batches)

    def map(self, function: Numbered[Results], numbers: Array) -> Results:
        """`function` of any count of numbers, one batch after another."""
        count, size = len(numbers), self.even_size(len(numbers))
        if count == size:
            return function(numbers)
        if self.is_traced:
            return jax.tree.map(
                lambda found: found.reshape(-1, *found.shape[2:])[:count],
                jax.lax.map(function, self.stacked(numbers)),
            )
        batches = (numbers[start : start + size] for start in range(0, count, size))
        found = [
            function(pad_rows(batch, self.step * ceil_div(len(batch), self.step), "edge"))
            for batch in batches
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

    def stacked(self, numbers: Array) -> jax.Array:
        """A row for each batch. The last is filled up with repeats."""
        size = self.even_size(len(numbers))
        padded = pad_rows(jnp.asarray(numbers), size * ceil_div(len(numbers), size), "edge")
        return jnp.reshape(padded, (-1, size))


@contextlib.contextmanager
def shared_out(
    workers: Workers, function: Numbered[Results], batching: Batching
) -> Iterator[Callable[[int, int], Iterator[Results]]]:
    """Start any processes. Gives a function from a range of numbers to its batches' results."""
    threads = workers.threads if batching.shared_among == "threads" else 1
    in_order: Callable[[Iterable[Array]], Iterator[Results]] = functools.partial(map, function)

    def over(start: int, stop: int) -> Iterator[Results]:
        size = batching.even_size(max(stop - start, 1), threads)
        return in_order(
            np.arange(first, min(first + size, stop), dtype=np.uint32)
            for first in range(start, stop, size)
        )

    with contextlib.ExitStack() as stack:
        if batching.shared_among == "threads":
            in_order = functools.partial(workers.in_order, function)
        elif batching.shared_among == "processes":
            in_order = stack.enter_context(Processes(function, workers.most_threads)).in_order
        yield over


def of_range(
    workers: Workers | Inline, function: Numbered[PyTree], batching: Batching, count: int
) -> Array:
    """`function` of the numbers below `count`, on all the workers. It gives one array."""
    if isinstance(workers, Inline):
        return function(jnp.arange(count, dtype=np.uint32))
    with shared_out(workers, function, batching) as over:
        return np.concatenate(list(over(0, count)))
