"""A job's state on disk, saved often and matched to the job when it is opened."""

import os
import time
from collections.abc import Mapping

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._results import archive, replacing
from halfwidth._running.fingerprints import differences

_SECONDS_BETWEEN_SAVES = 0.5
_WORK_PER_SAVE = 20  # Saving takes at most a twentieth of the run.


class Checkpoint:
    """`identity` maps each input that fixes the result ("key", "data", ...) to its fingerprint.

    A refusal names the first that differs, since later fingerprints may depend on earlier inputs.
    """

    def __init__(
        self, path: archive.PathLike, job: str, identity: Mapping[str, object], spans_hosts: bool
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path, got {type(path).__name__}")
        folder = os.path.dirname(os.path.realpath(path))
        if not os.path.isdir(folder):
            raise ValueError(f"checkpoint must be a file in an existing folder, not in {folder}")
        self._path = os.fspath(path)
        self._kind = f"{job} checkpoint"
        self._identity = identity
        self._spans_hosts = spans_hosts
        self._due = 0.0

    def restore(self) -> tuple[PyTree, Mapping[str, object]]:
        """The stored state, or None if there is no file yet, and the stored fingerprints."""
        stored = self._read_on_all_hosts() if self._spans_hosts else self._read()
        replacing.remove_unfinished(self._path)
        return stored["state"], stored.get("identity", {})

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: PyTree, done: int) -> None:
        started = time.monotonic()
        if not self._spans_hosts or jax.process_index() == 0:
            content = {"identity": self._identity, "state": state, "done": done}
            archive.write(self._path, self._kind, content)
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - started))

    def _read_on_all_hosts(self) -> PyTree:
        from jax.experimental.multihost_utils import process_allgather, sync_global_devices

        # The first host may still be saving the end of an earlier call.
        sync_global_devices("halfwidth checkpoint")
        stored = self._read()
        seen = process_allgather(np.array(divmod(stored["done"], 2**30), np.int32))
        if np.any(seen != seen[0]):
            raise ValueError(f"checkpoint {self._path} must be on storage that all hosts share")
        return stored

    def _read(self) -> PyTree:
        if not os.path.exists(self._path):
            return {"state": None, "done": 0}
        kind, stored = archive.read(self._path)
        others = differences(stored["identity"], self._identity) if kind == self._kind else None
        if others == []:
            return stored
        cause = f"was written for another {others[0]}" if others else f"holds a {kind}"
        raise refusal(self._path, cause)


def refusal(path: archive.PathLike, cause: str) -> ValueError:
    return ValueError(
        f"checkpoint {os.fspath(path)} {cause}; it was left untouched. Repeat the original call, "
        "or choose another path"
    )
