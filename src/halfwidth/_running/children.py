"""Worker processes: starting them, talking to them, and keeping them between calls."""

import atexit
import collections
import contextlib
import dataclasses
import functools
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NoReturn

from halfwidth._running import parcels

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_IDLE_SECONDS = 300
_NAME = "halfwidth-worker"
_LOAD, _RUN, _FORGET = b"L", b"R", b"F"

_idle: list["Child"] = []
_living: set["Child"] = set()


@dataclasses.dataclass
class Reply:
    """A child's answer to one request, once it has come."""

    message: bytes | None = None

    def outcome(self) -> parcels.Success | parcels.Failure:
        assert self.message is not None
        return pickle.loads(self.message)


class Child:
    """A worker process, which answers requests in order. No method waits for it."""

    def __init__(self) -> None:
        from joblib.externals.loky.backend import get_context

        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs,), name=_NAME, env=parcels.ENVIRONMENT
        )
        self._process.start()
        theirs.close()
        _living.add(self)
        _stop_all_at_exit()
        self._replies: collections.deque[Reply] = collections.deque()
        self._outbox: queue.SimpleQueue[tuple[bytes, bytes] | None] = queue.SimpleQueue()
        threading.Thread(target=self._send, name=_NAME, daemon=True).start()

    @property
    def owed(self) -> int:
        """The number of requests not yet answered."""
        return len(self._replies)

    def load(self, parcel: bytes) -> Reply:
        return self._request(_LOAD, parcel)

    def run(self, item: object) -> Reply:
        return self._request(_RUN, parcels.dumps(item))

    def collect(self) -> None:
        """Fill in the replies that have come."""
        try:
            while self.connection.poll():
                message = self.connection.recv_bytes()
                self._replies.popleft().message = message
        except (EOFError, OSError):
            self._process.join(1)
            code = self._process.exitcode
            self.stop()
            how = f"signal {-code}, {signal.strsignal(-code)}" if code and code < 0 else None
            raise ChildProcessError(
                f"A worker process died ({how or f'exit code {code}'}). The system may have ended "
                "it for lack of memory, or the function crashed it. Try fewer workers."
            ) from None

    def release(self) -> None:
        """Have it drop the task and its data, and keep it for the next call."""
        if self in _living:
            self._request(_FORGET, b"")
            _idle.append(self)

    def stop(self) -> None:
        _living.discard(self)
        self._outbox.put(None)
        if self._process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            self._process.join()

    def _request(self, kind: bytes, body: bytes) -> Reply:
        self._replies.append(Reply())
        self._outbox.put((kind, body))
        return self._replies[-1]

    def _send(self) -> None:
        """Runs on a thread, since a write waits for the child to read."""
        with contextlib.suppress(OSError):  # `collect` reports a death.
            while self._send_one():
                pass

    def _send_one(self) -> bool:
        try:
            request = self._outbox.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            with contextlib.suppress(ValueError):  # It is in use.
                _idle.remove(self)
                self.stop()
            return True
        for part in request or ():
            self.connection.send_bytes(part)
        return request is not None


def allowed() -> bool:
    """A worker starts none of its own, and a daemon may not."""
    import multiprocessing

    process = multiprocessing.current_process()
    return not process.daemon and process.name != _NAME


def take(count: int) -> list[Child]:
    """Children for one caller alone: idle ones that still live, then new ones."""
    taken: list[Child] = []
    with contextlib.suppress(IndexError):
        while len(taken) < count:
            child = _idle.pop()
            with contextlib.suppress(ChildProcessError):
                child.collect()
                taken.append(child)
    return taken + [Child() for _ in range(count - len(taken))]


def wait(children: Iterable[Child]) -> None:
    """Until one of them replies or dies."""
    from multiprocessing import connection

    connection.wait([child.connection for child in children])


def stop_all() -> None:
    _idle.clear()
    for child in list(_living):
        child.stop()


@functools.cache
def _stop_all_at_exit() -> None:
    atexit.register(stop_all)  # Runs before the hook of `multiprocessing`, which would wait.
    if hasattr(os, "register_at_fork"):  # A fork does not own its parent's children.
        os.register_at_fork(after_in_child=_idle.clear)
        os.register_at_fork(after_in_child=_living.clear)


def _serve(connection: "Connection") -> NoReturn:
    """The life of a child."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides what Ctrl-C ends.
    inbox: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()
    outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def until_the_caller_goes(step: Callable[[], None]) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                step()
        os._exit(0)

    for step in (
        lambda: inbox.put((connection.recv_bytes(), connection.recv_bytes())),
        lambda: connection.send_bytes(outbox.get()),
    ):
        threading.Thread(target=until_the_caller_goes, args=(step,), daemon=True).start()
    desk = parcels.Desk()
    actions = {_LOAD: desk.load, _RUN: desk.run, _FORGET: desk.forget}
    while True:
        kind, body = inbox.get()
        reply = parcels.attempt(actions[kind], body)
        sys.stdout.flush()
        outbox.put(reply)
