"""The permutation test."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._random.generator import Stream
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.permutation.arrangements import BY_TYPE
from halfwidth._resampling.permutation.choice import choose_path
from halfwidth._resampling.permutation.counting import next_look
from halfwidth._resampling.permutation.options import checked_resamples
from halfwidth._resampling.permutation.path import NullPath
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.permutation.setup import set_up
from halfwidth._resampling.permutation.summarising import Observed, Question
from halfwidth._resampling.permutation.traced import traced_test
from halfwidth._resampling.setup import precision_for
from halfwidth._resampling.summarising import MOST_RESAMPLES
from halfwidth._resampling.traced_calls import call_traced
from halfwidth._results.status import Status, warn_about
from halfwidth._running.job import Job, refuse_when_traced
from halfwidth._running.processes import checked_workers
from halfwidth._running.sharing import shared_out
from halfwidth._running.workers import Workers, flat_mesh

_DEFAULT_RESAMPLES = 9_999


@own_settings()
def permutation_test(
    key: Key,
    data: PyTree,
    statistic: Callable[..., PyTree],
    *,
    permutation_type: str = "independent",
    alternative: str = "two-sided",
    n_resamples: float | Literal["auto"] = _DEFAULT_RESAMPLES,
    alpha: float = 0.05,
    risk: float = 0.001,
    max_resamples: int = 128_000,
    nan_policy: str = "raise",
    workers: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PermutationTest:
    """Set a statistic against its values on rearrangements of the data.

    The test is exact if the arrangements are no more than `n_resamples`. Otherwise they are drawn
    at random and the observed one is counted in, so that the level holds for any `n_resamples`.

    Args:
        key: a JAX PRNG key. Replicate b depends on the key and on b alone.
        data: a tuple of samples, each a table with rows along axis 0.
        statistic: one of `halfwidth.stats`, or any function with an argument for each sample.
        permutation_type: "independent" deals the rows out among the samples anew. "samples" swaps
            paired rows between the samples, or flips the signs of one. "pairings" reorders each
            sample but the first, or the only one.
        alternative: "less", "greater", or "two-sided" for twice the smaller of those p-values.
        n_resamples: a count, `np.inf` for every arrangement, or "auto" to double it from 128 until
            it is settled on which side of `alpha` each p-value lies, or until `max_resamples`.
        risk: for "auto", the most that the chance may be of settling on the other side of `alpha`
            than endless resamples would.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or an infinity.
        workers: the most cores to use; -1 for all. A function that is not compiled gets a process
            on each.
        batch_size: how many arrangements are worked on at once; by default, what fits the memory.
        mesh: the devices to use; by default, in a concrete call, all local ones.
        progress: show a progress bar.

    >>> import jax, halfwidth as hw
    >>> data = ([5, 6, 7], [1, 2, 3])
    >>> test = hw.permutation_test(jax.random.key(0), data, hw.stats.difference(np.mean))
    >>> float(test.value), float(test.pvalue), test.exact
    (4.0, 0.1, True)
    """
    key = checks.typed_key(key)
    checks.choice("permutation_type", permutation_type, BY_TYPE)
    checks.choice("alternative", alternative, checks.ALTERNATIVES)
    alpha, risk = checks.fraction("alpha", alpha), checks.fraction("risk", risk)
    max_resamples = checks.count("max_resamples", max_resamples, most=MOST_RESAMPLES)
    automatic = isinstance(n_resamples, str) and n_resamples == "auto"
    most = max_resamples if automatic else checked_resamples(n_resamples)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    workers = checked_workers(workers)
    with np.errstate(all="ignore"):
        comparison, inputs, resamples = set_up(data, statistic, permutation_type, most, nan_policy)
    batch_size = batch_size and min(batch_size, resamples)
    exact = comparison.arrangements.exact
    stops = automatic and not exact
    question = Question(
        permutation_type, alternative, exact, resamples, alpha if stops else None, risk, *inputs
    )
    task = ResamplingTask(comparison.data, (), comparison.statistic)
    if is_traced():
        refuse_when_traced(progress=progress)
        static = (
            question,
            comparison.staying,
            comparison.arrangements,
            batch_size,
            flat_mesh(mesh),
        )
        return call_traced(traced_test, static, task, key)

    expected = min(resamples, _DEFAULT_RESAMPLES) if stops else resamples
    with precision_for(task), np.errstate(all="ignore"), Workers(mesh, workers, expected) as runner:
        path = choose_path(runner, Stream.of(key), comparison, batch_size)
        result = _concrete(path, Observed.of(path, comparison, question), progress)
    warn_about(result.status)
    return result


def _concrete(path: NullPath, observed: Observed, progress: bool) -> PermutationTest:
    question, most = observed.question, observed.question.resamples
    drawn, done, look = np.empty((most, path.layout.size)), 0, 0

    def partial(count: int) -> PermutationTest | None:
        # Listed arrangements are no random sample of them all.
        return (
            None if question.exact else observed.summarise(drawn[:count], count, Status.INTERRUPTED)
        )

    job = Job(
        "permutation_test",
        unit="resamples",
        progress=progress,
        checkpoint=None,
        identity=dict,
        partial=partial,
    )
    with job, shared_out(path.runner, path.draw, path.threaded) as replicates_of:
        while look < most and not (look and observed.is_settled(drawn[:look])):
            look = most if question.alpha is None else int(next_look(np, look, most))
            for batch in replicates_of(path.batches(done, look, most)):
                start, done = done, min(done + len(batch), most)
                drawn[start:done] = batch[: done - start]
                job.record(done, min(done, look), look)
    return observed.summarise(drawn[:look], look)
