"""Taking over earlier replicates, from a result or a checkpoint, once they are known to be ours."""

import collections
import time
from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

import jax
import numpy as np

from halfwidth._arrays.types import Array, PyTree
from halfwidth._resampling import legacy
from halfwidth._resampling.core import Point, Replicator
from halfwidth._resampling.splitting import Split
from halfwidth._results.components import Layout
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers

_FIRST_CHECKED, _MOST_EXTREMES = 8, 64
_SECONDS_OF_CHECKING = 1.0


class Resumable(Protocol):
    @property
    def value(self) -> PyTree: ...

    @property
    def n(self) -> PyTree: ...

    @property
    def n_resamples(self) -> PyTree: ...

    def _drawn_columns(self) -> dict[str, PyTree]:
        """What its replicator drew, with each column in the structure of `replicates`."""


class _HasReplicator(Protocol):
    @property
    def replicator(self) -> Replicator: ...


Prepared = TypeVar("Prepared", bound=_HasReplicator)


def check_resume(resume: PyTree, kind: type[Resumable], function: str, resamples: float) -> None:
    if resume is not None and not isinstance(resume, kind):
        raise TypeError(f"resume must be a result of {function}, got {type(resume).__name__}")
    if resume is not None and _count_of(resume) > resamples:
        raise ValueError(
            f"n_resamples is the total, so it must be at least the "
            f"{_count_of(resume):,} of resume, got {resamples:,}"
        )


def refusal(what: str) -> ValueError:
    return ValueError(f"resume comes from a call with another {what}; repeat that call's arguments")


class Earlier:
    """The replicates that a result and a checkpoint hold.

    Attributes:
        table: the longer of the two, as a row for each replicate.
        least: how many the result has.
    """

    def __init__(
        self,
        workers: Workers,
        split: Split,
        replicator: Replicator,
        resume: Resumable | None,
        job: Job,
    ) -> None:
        self._workers, self._split, self._job = workers, split, job
        self._resumed = None if resume is None else _table_of(resume, split, replicator)
        self.least = 0 if self._resumed is None else len(self._resumed)
        tables = [table for table in (job.state, self._resumed) if table is not None]
        self.table = max(tables, key=len, default=None)

    def continued(self, prepared: Prepared, prepare: Callable[[Split], Prepared]) -> Prepared:
        """What goes on with the same draws: `prepared`, or its like in an earlier release."""
        fault = self._fault(prepared.replicator)
        if fault is None:
            return prepared
        for change in legacy.EARLIER_DRAWS:
            older = self._split.changed(change)
            if older.first is not self._split.first:
                candidate = prepare(older)
                if self._fault(candidate.replicator) is None:
                    return candidate
        is_users = self._split.first.statistic.holds_function
        if not (is_users or self._resumed is not None or legacy.must_reproduce(self._job.identity)):
            return prepared
        raise fault

    def _fault(self, replicator: Replicator) -> ValueError | None:
        """Fingerprints miss some changes to a function, so more of its replicates are checked."""
        is_users, saved = self._split.first.statistic.holds_function, self._job.state
        if saved is not None and not self._reproduces(replicator, saved, is_users):
            return self._job.refusal("statistic" if is_users else "statistic or scheme")
        if self._resumed is not None and not self._reproduces(replicator, self._resumed, is_users):
            return refusal("key or scheme, or order of rows" + ", or statistic" * is_users)
        return None

    def _reproduces(self, replicator: Replicator, table: np.ndarray, thorough: bool) -> bool:
        """Draws the first again. If `thorough`, also the extremes and all it can in a second."""
        point, names = (
            replicator.point,
            [k for k in replicator.columns if k in ("values", "errors")],
        )
        stored = table[:, : len(names) * len(point.value)]
        finite = np.where(np.isfinite(stored), stored, np.tile(point.value, len(names)))
        # A sampler may work in float32.
        slack = 1e-3 if self._split.first.designs[0].gives == "data" else 1e-6
        spread = slack * np.ptp(np.nan_to_num(finite), axis=0) / 4
        batch = replicator.batching.even_size(_FIRST_CHECKED)
        numbers = np.arange(len(stored) if thorough else min(len(stored), batch))
        least = _FIRST_CHECKED
        if thorough:
            extremes = np.unique([finite.argmin(axis=0), finite.argmax(axis=0)])[:_MOST_EXTREMES]
            numbers, least = np.concatenate([extremes, numbers]), least + len(extremes)
        started = time.monotonic()
        for start in range(0, len(numbers), batch):
            is_late = self._workers.spans_hosts or time.monotonic() - started > _SECONDS_OF_CHECKING
            if start >= least and is_late:
                break
            part = numbers[start : start + batch].astype(np.uint32)
            again = replicator.draw(part)
            if not _alike(point, stored[part], np.hstack([again[k] for k in names]), spread):
                return False
        return True


def _count_of(result: Resumable) -> int:
    return int(max(jax.tree.leaves(result.n_resamples)))


def _table_of(result: Resumable, split: Split, replicator: Replicator) -> np.ndarray:
    def of_large_groups(field: PyTree) -> PyTree:
        if split.by is None:
            return field
        return collections.OrderedDict((label, field[label]) for label in split.problems)

    labels = list(result.n) if isinstance(result.n, Mapping) else [None]
    if labels != list(split.order):
        raise refusal("by")
    point, value, columns = replicator.point, of_large_groups(result.value), result._drawn_columns()
    rows = [problem.description.n for problem in split.problems.values()]
    if Layout.of(value) != point.layout or not np.array_equal(
        jax.tree.leaves(of_large_groups(result.n)), rows
    ):
        raise refusal("data or statistic")
    if tuple(columns) != replicator.columns:
        raise refusal("scheme or studentize")
    count = _count_of(result)
    parts = [point.layout.flatten(np, of_large_groups(own))[:count] for own in columns.values()]
    spread = np.ptp(np.where(np.isfinite(parts[0]), parts[0], point.value), axis=0) / 4
    if not _alike(point, point.layout.flatten(np, value), point.value, 1e-6 * spread):
        raise refusal("data or statistic")
    return np.hstack(parts)


def _alike(point: Point, first: Array, second: Array, slack: Array) -> bool:
    value = np.resize(point.value, len(slack))
    rounding = np.nan_to_num(
        1000 * point.eps * abs(value) + slack * max(1, 1e8 * point.eps), posinf=0
    )
    return bool(np.isclose(first, second, rtol=0, atol=rounding, equal_nan=True).all())
