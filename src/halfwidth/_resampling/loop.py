"""The two loops that draw a job's replicates: one for a concrete call, and one under tracing."""

import abc
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._resampling.core import Columns, Replicator
from halfwidth._results.status import Status, warn_caller
from halfwidth._running.batching import shared_out
from halfwidth._running.cores import usable_cores
from halfwidth._running.job import Job
from halfwidth._running.workers import Workers

Result = TypeVar("Result")

MOST_RESAMPLES = 10**7
_MOST_REPLICATE_CELLS = 2**28
_SECONDS_TO_JUDGE, _LONG_JOB_SECONDS = 5, 60


class Summary(abc.ABC, Generic[Result]):
    """All of a result that needs no replicate, ready to take them.

    Under tracing, only the first `count` rows of the columns have been drawn, and the rest are NaN.
    """

    @abc.abstractmethod
    def result(self, columns: Columns, count: Integers, ending: Status = Status.OK) -> Result: ...

    @abc.abstractmethod
    def is_enough(self, columns: Columns, count: Integers) -> Array | bool:
        """Whether an automatic job may stop here."""


class Budget(NamedTuple):
    """`most` replicates, or with `first_look` that many, doubled until they are enough."""

    most: int
    first_look: int | None = None

    def look_after(self, xp: Namespace, count: Integers) -> Integers:
        return xp.minimum(xp.maximum(2 * count, self.first_look or self.most), self.most)


def require_room(n_resamples: int, width: int) -> None:
    if n_resamples * width > _MOST_REPLICATE_CELLS:
        raise ValueError(
            f"n_resamples times the {width:,} numbers kept for each must be at most "
            f"{_MOST_REPLICATE_CELLS:,}, got {n_resamples * width:,}; lower n_resamples"
        )


def as_columns(replicator: Replicator, table: np.ndarray) -> Columns:
    """From a row for each replicate, with the columns side by side, as a checkpoint holds them."""
    return dict(
        zip(replicator.columns, np.split(table, len(replicator.columns), axis=1), strict=True)
    )


def run_concrete(
    workers: Workers,
    replicator: Replicator,
    summary: Summary[Result],
    budget: Budget,
    job: Job,
    earlier: np.ndarray | None = None,
    least: int = 0,
) -> Result:
    """Go on from the `earlier` table of replicates. An automatic job draws `least` or more."""
    width = len(replicator.columns) * replicator.point.layout.size
    require_room(budget.most, width)
    table, done, look = np.empty((budget.most, width)), 0, 0
    if earlier is not None:
        done = min(len(earlier), budget.most)
        table[:done] = earlier[:done]
    columns = as_columns(replicator, table)
    advise = _adviser(workers, replicator)
    with shared_out(workers, replicator.draw, replicator.batching) as batches_over:
        while True:
            look = int(budget.look_after(np, look))
            for batch in batches_over(done, look):
                start, done = done, done + len(batch["values"])
                for name, column in columns.items():
                    column[start:done] = batch[name]
                job.record(table[:done], done, look)
                advise(done - start, look - done)
            drawn = as_columns(replicator, table[:look])
            if budget.first_look is None or (look >= least and summary.is_enough(drawn, look)):
                return summary.result(drawn, look)
            if look == budget.most:
                return summary.result(drawn, look, Status.BUDGET_SPENT)


def run_traced(replicator: Replicator, summary: Summary[Result], budget: Budget) -> Result:
    most = budget.most
    require_room(most, len(replicator.columns) * replicator.point.layout.size)
    if budget.first_look is None:
        return summary.result(replicator.draw(jnp.arange(most, dtype=np.uint32)), most)
    size = min(budget.first_look, most)

    def fill(batch: Array, columns: Columns) -> Columns:
        drawn = replicator.draw(
            jnp.minimum(batch * size + jnp.arange(size), most - 1).astype(np.uint32)
        )
        return {
            k: jax.lax.dynamic_update_index_in_dim(v, drawn[k].astype(v.dtype), batch, 0)
            for k, v in columns.items()
        }

    def first(count: Integers, columns: Columns) -> Columns:
        is_drawn = jnp.arange(most)[:, None] < count
        return {
            k: jnp.where(is_drawn, v.reshape(-1, v.shape[2])[:most], jnp.nan)
            for k, v in columns.items()
        }

    def goes_on(state: tuple[Array, Columns]) -> Array:
        count = state[0]
        return (count < most) & ((count == 0) | ~summary.is_enough(first(*state), count))

    def look_again(state: tuple[Array, Columns]) -> tuple[Array, Columns]:
        count, columns = state
        look = jnp.asarray(budget.look_after(jnp, count))
        return look, jax.lax.fori_loop(ceil_div(count, size), ceil_div(look, size), fill, columns)

    value = replicator.point.value
    empty: Array = jnp.zeros((ceil_div(most, size), size, len(value)), value.dtype)
    start: tuple[Array, Columns] = jnp.zeros((), int), dict.fromkeys(replicator.columns, empty)
    count, columns = jax.lax.while_loop(goes_on, look_again, start)
    return summary.result(first(count, columns), count)


def _adviser(workers: Workers, replicator: Replicator) -> Callable[[int, int], None]:
    """Takes the size of each batch and the replicates left. Says once that a job will be long."""
    is_due = replicator.batching.shared_among == "processes" and workers.most_threads is None
    started, drawn = time.monotonic(), 0

    def advise(batch: int, left: int) -> None:
        nonlocal is_due, drawn
        drawn, seconds = drawn + batch, time.monotonic() - started
        if not is_due or seconds <= _SECONDS_TO_JUDGE:
            return
        is_due, total = False, seconds * (drawn + left) / drawn
        if total > _LONG_JOB_SECONDS:
            spread = f" workers=-1 spreads the calls over all {usable_cores()} cores."
            warn_caller(
                f"This statistic is called once for each resample, which will take about "
                f"{total:,.0f} s. If JAX can trace it, wrap it in jax.jit to have it compiled."
                + spread
                * (usable_cores() > 1),
                UserWarning,
            )

    return advise
