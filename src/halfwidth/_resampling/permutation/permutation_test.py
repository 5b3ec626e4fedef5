"""The permutation test."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._resampling import resuming
from halfwidth._resampling.loop import MOST_RESAMPLES, Budget
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.permutation.setup import checked_resamples, set_up
from halfwidth._resampling.permutation.summarising import Permuting
from halfwidth._resampling.permutation.tails import FIRST_LOOK
from halfwidth._resampling.running import Execution, run
from halfwidth._resampling.schemes.arrangements import BY_TYPE
from halfwidth._results.archive import PathLike
from halfwidth._results.status import warn_about


@own_settings()
def permutation_test(
    key: Key,
    data: PyTree,
    statistic: Callable[..., PyTree],
    *,
    permutation_type: str = "independent",
    alternative: str = "two-sided",
    n_resamples: float | Literal["auto"] = 9_999,
    by: object = None,
    cluster: object = None,
    strata: object = None,
    alpha: float = 0.05,
    risk: float = 0.001,
    max_resamples: int = 128_000,
    nan_policy: str = "raise",
    resume: PermutationTest | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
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
        by: a column's name, a list of names, or a label for each row. Each group gets a test of
            its own, and each field of the result is a dict by label.
        cluster: what was randomised, whose rows move together: a column's name, or a tuple with
            the labels of each independent sample. Paired samples have one column of labels.
        strata: likewise, the blocks within which independent samples exchange rows or clusters.
        risk: for "auto", the greatest chance of reaching another decision than endless resamples
            would.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or an infinity.
        resume: an earlier result of the same call, whose replicates are kept and added to.
        workers: the most cores to use; -1 for all. A function that is not compiled gets a process
            on each.
        batch_size: how many arrangements are worked on at once; by default, what fits the memory.
        mesh: the devices to use; by default, in a concrete call, all local ones.
        progress: show a progress bar.
        checkpoint: a file in which the work is saved, and from which the same call resumes.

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
    resuming.check_resume(resume, PermutationTest, "permutation_test", most)
    if resume is not None and resume.permutation_type != permutation_type:
        raise resuming.refusal("permutation_type")
    with np.errstate(all="ignore"):
        split = set_up(data, statistic, permutation_type, most, nan_policy, by, cluster, strata)

    listed = [problem.designs[0].listed_count for problem in split.problems.values()]
    stops = automatic and None in listed
    budget = Budget(max(count or int(most) for count in listed), FIRST_LOOK if stops else None)
    procedure = Permuting(alternative, alpha if stops else None, risk)
    execution = Execution(resume, batch_size, workers, mesh, progress, checkpoint)
    result = run(key, procedure, split, budget, execution)
    if not is_traced():
        warn_about(result.status)
    return result
