"""The bookkeeping of a long concrete run: its progress bar, its checkpoint and Ctrl-C."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

from halfwidth._arrays.types import PyTree
from halfwidth._inputs import checks
from halfwidth._results.archive import PathLike
from halfwidth._running.checkpoint import Checkpoint, refusal

if TYPE_CHECKING:
    from tqdm import tqdm


def refuse_when_traced(**options: object) -> None:
    """Refuse options that need the host, for a call under `jit` or `vmap`."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} works only in a concrete call, outside jit, vmap and grad")


class Job:
    """Use as `with Job(...) as job`, start from `job.state`, and `record` each new state.

    Args:
        name: the estimator, which labels the bar and the checkpoint.
        identity: makes the checkpoint's fingerprints; called only if there is a checkpoint.
        partial: makes a result from a state. Ctrl-C attaches it to the `KeyboardInterrupt`.
    """

    def __init__(
        self,
        name: str,
        *,
        unit: str,
        progress: bool,
        checkpoint: PathLike | None,
        identity: Callable[[], Mapping[str, object]],
        partial: Callable[[PyTree], object],
        spans_hosts: bool = False,
    ) -> None:
        self._new_bar = _bar_factory(name, unit) if checks.flag("progress", progress) else None
        self._bar: tqdm | None = None
        self._partial = partial
        self._checkpoint = (
            None if checkpoint is None else Checkpoint(checkpoint, name, identity(), spans_hosts)
        )
        self._path = checkpoint
        self.state: PyTree
        self.identity: Mapping[str, object]
        # `identity` is the one that the checkpoint was written with, perhaps by an earlier release.
        self.state, self.identity = self._checkpoint.restore() if self._checkpoint else (None, {})
        self._unsaved: tuple[PyTree, int] | None = None

    @classmethod
    def unwatched(cls) -> Self:
        """One with no bar and no checkpoint."""
        return cls(
            "", unit="", progress=False, checkpoint=None, identity=dict, partial=lambda _: None
        )

    def __enter__(self) -> Self:
        return self

    def refusal(self, what: str) -> ValueError:
        return refusal(self._path or "", f"was written for another {what}")

    def record(
        self, state: PyTree, done: int, total: int | None, note: Callable[[], str] | None = None
    ) -> None:
        """Note that `done` of about `total` units are in `state`, which must not change later."""
        self.state, self._unsaved = state, (state, done)
        if self._checkpoint is not None and self._checkpoint.is_due():
            self._save()
        if self._new_bar is not None:
            if self._bar is None:  # Opened late, so that compiling does not distort the ETA.
                self._bar = self._new_bar(initial=done, total=total)
            self._bar.total = total
            if note is not None:
                self._bar.set_postfix_str(note(), refresh=False)
            self._bar.update(done - self._bar.n)

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if isinstance(error, KeyboardInterrupt):
            vars(error)["partial"] = None if self.state is None else self._partial(self.state)
            error.add_note("halfwidth kept the work so far in this exception's `partial`.")
        # A failure to save must not hide the error that ended the run.
        with (
            contextlib.suppress(OSError) if isinstance(error, Exception) else contextlib.ExitStack()
        ):
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None and self._unsaved is not None:
            self._checkpoint.save(*self._unsaved)
            self._unsaved = None


def _bar_factory(name: str, unit: str) -> Callable[..., "tqdm"]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm: install halfwidth's `progress` extra"
        ) from error
    return lambda **counts: tqdm(desc=name, unit=f" {unit}", unit_scale=True, **counts)
