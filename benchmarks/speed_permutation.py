"""The permutation test's row of the speed table. The answers compared are the null's spread."""

import jax
import scipy.stats
from harness import Peer, Row
from speed_bootstrap import lognormal, outcome, shortened

import halfwidth as hw


def two_means(n=20_000, resamples=9_999):
    data = lognormal(n // 2), lognormal(n // 2, seed=1)
    keys = [jax.random.key(seed) for seed in range(64)]
    statistic = hw.stats.difference(hw.stats.mean())

    def ours(seed):
        test = hw.permutation_test(keys[seed], data, statistic, n_resamples=resamples)
        return outcome(test.replicates, n)

    def in_batches_of(batch):
        def run(seed):
            result = scipy.stats.permutation_test(
                data,
                lambda a, b, axis: a.mean(axis) - b.mean(axis),
                n_resamples=shortened(resamples // 2, seed),
                batch=batch,
                rng=seed,
            )
            return outcome(result.null_distribution, n)

        return run

    settings = {f"batch={batch}": in_batches_of(batch) for batch in (4, 16, 100)}
    return ours, [Peer("SciPy", settings, target=10)]


ROWS = [Row("permutation test of two means, n = 2·10⁴, B = 9,999", two_means)]
