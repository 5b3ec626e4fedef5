"""Taking over earlier replicates, from a result or a checkpoint, once they are known to be ours."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from halfwidth._arrays.types import Array
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.replicating import Replication
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._resampling.summarising import PointEstimate
from halfwidth._results.archive import PathLike
from halfwidth._results.components import Layout
from halfwidth._running.checkpoint import refusal
from halfwidth._statistics.recognition import holds_function

_FIRST_CHECKED, _MOST_EXTREMES = 8, 64
_SECONDS_OF_CHECKING = 1.0


def resumed(
    replication: Replication,
    replication_of: Callable[[ResamplingTask], Replication],
    task: ResamplingTask,
    resume: Bootstrap | None,
    saved: np.ndarray | None,
    checkpoint: PathLike | None,
) -> Replication:
    """A replication that holds the earlier replicates, and would have drawn the same.

    A checkpoint's fingerprints cannot show every change to a user's function, so with one of those
    its replicates are checked too.
    """
    is_users = holds_function(task.statistic)
    earlier = None if resume is None else _replicates_of(resume, replication.point)
    slack = 1e-3 if task.plans[0].gives == "data" else 1e-6  # A sampler may work in float32.

    def fault(candidate: Replication) -> ValueError | None:
        if is_users and saved is not None and not _reproduces(candidate, saved, slack, True):
            assert checkpoint is not None
            return refusal(checkpoint, "was written for another statistic")
        if earlier is not None and not _reproduces(candidate, earlier, slack, is_users):
            return _refusal("key or scheme, or order of rows" + ", or statistic" * is_users)
        return None

    # A checkpoint of a built-in statistic is never refused, but goes on with the draws it had.
    if saved is not None and not is_users and not _reproduces(replication, saved, slack, False):
        older = _with_older_draws(task)
        if older is not None and _reproduces(other := replication_of(older), saved, slack, False):
            replication = other
    if (error := fault(replication)) is not None:
        older = _with_older_draws(task)
        if older is None or fault(replication := replication_of(older)) is not None:
            raise error
    for replicates in (saved, earlier):
        if replicates is not None:
            replication.adopt(replicates)
    return replication


def _replicates_of(earlier: Bootstrap, point: PointEstimate) -> np.ndarray:
    layout = point.layout
    if Layout.of(earlier.value) != layout or not np.array_equal(earlier.n, point.n):
        raise _refusal("data or statistic")
    spread = layout.flatten(np, earlier.standard_error)
    if not _alike(point, layout.flatten(np, earlier.value), point.value, 1e-6 * spread):
        raise _refusal("data or statistic")
    if earlier.scheme != point.scheme or (earlier._errors is not None) != point.studentized:
        raise _refusal("scheme or studentize")
    if earlier._inner_resamples != point.inner_resamples:
        raise _refusal("calibrate")
    errors = [earlier._errors] if point.studentized else []
    parts = [earlier.replicates, *errors, *earlier._further()]
    return np.concatenate([layout.flatten(np, part) for part in parts], axis=1)


def _reproduces(replication: Replication, stored: np.ndarray, slack: float, thorough: bool) -> bool:
    """Draws the first again. If `thorough`: the extreme ones, then all that a second allows."""
    point, workers = replication.point, replication.workers
    size = point.layout.size
    finite = np.where(np.isfinite(stored), stored, np.tile(point.value, stored.shape[1] // size))
    spread = slack * np.ptp(np.nan_to_num(finite), axis=0) / 4
    batch = replication.batch_size_for(_FIRST_CHECKED)
    numbers = np.arange(len(stored) if thorough else min(len(stored), batch))
    if thorough:
        extremes = np.unique([finite.argmin(axis=0), finite.argmax(axis=0)])[:_MOST_EXTREMES]
        numbers = np.concatenate([extremes, numbers])
    least = len(numbers) - len(stored) + _FIRST_CHECKED
    started = time.monotonic()
    for start in range(0, len(numbers), batch):
        is_late = workers.spans_hosts or time.monotonic() - started > _SECONDS_OF_CHECKING
        if start >= max(least, 1) and is_late:
            break
        part = np.resize(numbers[start : start + batch], batch).astype(np.uint32)
        width = size * (1 + point.studentized)
        again = np.asarray(replication.draw(part))[:, :width]
        if not _alike(point, stored[part, :width], again, spread[:width]):
            return False
    return True


def _alike(point: PointEstimate, first: Array, second: Array, slack: Array) -> bool:
    value = np.resize(point.value, len(slack))
    rounding = np.nan_to_num(
        1000 * point.eps * abs(value) + slack * max(1, 1e8 * point.eps), posinf=0
    )
    return bool(np.isclose(first, second, rtol=0, atol=rounding, equal_nan=True).all())


def _with_older_draws(task: ResamplingTask) -> ResamplingTask | None:
    if not any(isinstance(plan, Uniform) for plan in task.plans):
        return None
    plans = tuple(
        dataclasses.replace(plan, spends_64_bits=True) if isinstance(plan, Uniform) else plan
        for plan in task.plans
    )
    return dataclasses.replace(task, plans=plans)


def _refusal(what: str) -> ValueError:
    return ValueError(f"resume comes from a call with another {what}; repeat that call's arguments")
