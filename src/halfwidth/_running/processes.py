"""Spreading work that holds Python's lock over processes, of which the caller's is one."""

import collections
import contextlib
import dataclasses
import importlib
import itertools
import numbers
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Self, TypeVar

import jax
import numpy as np

from halfwidth._results.status import warn_caller
from halfwidth._running import children, parcels
from halfwidth._running.children import Child, Reply
from halfwidth._running.cores import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUEUED = 2  # Items that a child holds, so that it has the next while the caller is busy.
_AHEAD = 4  # Items under way or waiting their turn, for each worker.
_COPIED_CHANCE = (
    "the function keeps a random generator or other state of its own, and each process would get "
    "a copy and repeat the same draws. Draw only from the generator that a model is given, or "
    "make one inside the function."
)


def checked_workers(workers: object) -> int | None:
    """The argument `workers` as a count. None, the default, stays None."""
    if workers is None:
        return None
    takes = f"workers must be a positive whole number, or -1 for all cores, got {workers!r}"
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(takes)
    count = int(workers)
    if count < 1 and count != -1:
        raise ValueError(takes)
    return usable_cores() if count == -1 else count


@dataclasses.dataclass
class _Turn(Generic[Item, Result]):
    """An item and where its result comes from: a child's reply, or the caller's own call."""

    item: Item
    child: Child | None = None
    reply: Reply | None = None
    results: tuple[Result, ...] = ()
    error: Exception | None = None

    @property
    def waiting(self) -> bool:
        return self.reply is not None and self.reply.message is None


class Processes(Generic[Item, Result]):
    """Runs a pure `task` on `workers` processes, inside a `with` block.

    The caller works while the others start, so a short job never waits for them. Each gets the
    task once, and joins in only when it has matched the caller's result for the first item.
    Items of 20 to 200 ms share out best.
    """

    def __init__(self, task: Callable[[Item], Result], workers: int | None) -> None:
        self._task = task
        self._workers = checked_workers(workers) or 1
        self._on_trial: dict[Child, tuple[Reply, Reply]] = {}
        self._trusted: list[Child] = []
        self._children: list[Child] = []
        self._first: tuple[Item, Result] | None = None
        self._repeats: bool | None = None
        self._answers: list[Result] = []
        self._limits = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self._workers > 1 and children.allowed():
            _require_extra()
            self._parcel = parcels.Parcel(self._task)
            from threadpoolctl import threadpool_limits

            self._children = children.take(self._workers - 1)
            # As in the children: sums then round alike, whoever computes them.
            self._limits.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for child in self._children:
            if kind not in (None, GeneratorExit) and child.owed:
                child.stop()
            else:
                child.release()
        self._children, self._trusted, self._on_trial = [], [], {}
        self._limits.close()

    def in_order(self, items: Iterable[Item]) -> Iterator[Result]:
        """`map(task, items)`, a few items ahead. `items` may be endless."""
        items = iter(items)
        if self._children and self._first is None:
            for item in itertools.islice(items, 1):
                self._on_trial = {
                    c: (c.load(self._parcel.content), c.run(item)) for c in self._children
                }
                self._first = item, self._task(item)
                yield self._first[1]
        turns: collections.deque[_Turn[Item, Result]] = collections.deque()
        while True:
            if self._children and self._parcel.draws_from_a_copy():
                self._dismiss(self._children, _COPIED_CHANCE)
            self._collect()
            for turn in turns:
                if turn.waiting and turn.child not in self._children:
                    turn.reply = None
            room = _AHEAD * self._workers - len(turns)
            places = [c for depth in range(_QUEUED) for c in self._trusted if c.owed <= depth]
            for child, item in zip(places[:room], items, strict=False):
                turns.append(_Turn(item, child, child.run(item)))
            if turns and not turns[0].waiting:
                yield self._result(turns.popleft())
            elif len(turns) < _AHEAD * self._workers and (own := list(itertools.islice(items, 1))):
                turns.append(self._compute(own[0]))
            elif turns:
                children.wait(self._children)
            else:
                return

    def _compute(self, item: Item) -> _Turn[Item, Result]:
        try:
            return _Turn(item, results=(self._task(item),))
        except Exception as error:  # Raised in its turn, after the results that come before it.
            return _Turn(item, error=error)

    def _result(self, turn: _Turn[Item, Result]) -> Result:
        if turn.error is not None:
            raise turn.error
        if turn.reply is None:
            return turn.results[0] if turn.results else self._task(turn.item)
        outcome = turn.reply.outcome()
        if isinstance(outcome, parcels.Failure):
            # Failing here gives the user live frames, as with one worker.
            result, error = self._task(turn.item), outcome.rebuilt()
            if not isinstance(error, parcels.StaleModule):
                raise error
            self._dismiss(self._children, str(error))
            return result
        outcome.warn_again()
        return outcome.value

    def _collect(self) -> None:
        """Take in the replies that have come, and judge the children that have had their trial."""
        for child in self._children:
            child.collect()
        for child, (loaded, tried) in list(self._on_trial.items()):
            if tried.message is None:
                continue
            del self._on_trial[child]
            if fault := self._fault(loaded, tried):
                self._dismiss([child], fault)
            else:
                self._trusted.append(child)

    def _dismiss(self, unfit: list[Child], fault: str) -> None:
        if not unfit:
            return
        for child in unfit:
            child.stop()
            self._on_trial.pop(child, None)
        self._trusted = [child for child in self._trusted if child not in unfit]
        self._children = [child for child in self._children if child not in unfit]
        warn_caller(f"A worker process is left unused: {fault}", UserWarning)

    def _fault(self, loaded: Reply, tried: Reply) -> str | None:
        if isinstance(failure := loaded.outcome(), parcels.Failure):
            if isinstance(error := failure.rebuilt(), parcels.StaleModule):
                return str(error)
            return f"it could not load the function.\n{failure.traceback}"
        if isinstance(outcome := tried.outcome(), parcels.Failure):
            if isinstance(error := outcome.rebuilt(), parcels.StaleModule):
                return str(error)
            raise error
        assert self._first is not None
        item, expected = self._first
        if self._repeats is None:
            self._repeats = _alike(self._task(item), expected)
        if not self._repeats:  # It has randomness of its own, which is fine unless it was copied.
            is_copy = any(_alike(outcome.value, seen) for seen in (expected, *self._answers))
            self._answers.append(outcome.value)
            return _COPIED_CHANCE if is_copy else None
        if _alike(outcome.value, expected):
            return None
        return (
            "the function gives another result there. It may read a setting that was changed in "
            "this process alone; make that setting inside the function."
        )


def _require_extra() -> None:
    for name in ("joblib", "cloudpickle", "threadpoolctl"):
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise ImportError(
                f"workers needs {name} to run a function in several processes: "
                "pip install 'halfwidth[parallel]'"
            ) from error


def _alike(first: object, second: object) -> bool:
    """Whether two results are the same, but for rounding."""
    import joblib

    def leaves_alike(a: object, b: object) -> bool:
        if isinstance(a, float | np.floating | np.ndarray | jax.Array):
            x, y = np.asarray(a), np.asarray(b)
            if x.dtype.kind == "f" and (x.dtype, x.shape) == (y.dtype, y.shape):
                return np.allclose(x, y, rtol=1e3 * np.finfo(x.dtype).eps, atol=0, equal_nan=True)
        # Both take the journey, which can change how an object is laid out.
        return len({joblib.hash(pickle.loads(parcels.dumps(leaf))) for leaf in (a, b)}) == 1

    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(ours) == len(theirs) and all(map(leaves_alike, ours, theirs))
