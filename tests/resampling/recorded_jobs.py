"""Small jobs on every kernel, scheme and option, whose results `recorded.npz` holds.

The record was made with release 0.2, by running this file. Never make it again.
"""

import functools
import itertools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import halfwidth as hw
from halfwidth import schemes, stats

RECORD = Path(__file__).with_name("recorded.npz")
KEY = jax.random.key(0)
ROWS = 48


def lognormal(seed, *shape):
    """Rounded, so that neither float32 nor another version of NumPy changes a value."""
    return np.ceil(64 * np.random.RandomState(seed).lognormal(size=shape)) / 64


Y, X, OTHER = lognormal(0, ROWS), lognormal(1, ROWS, 2), lognormal(2, ROWS)
TRUTH = (np.arange(ROWS) % 5 < 2).astype(int)
HALVES = np.arange(ROWS) // 24


def normal_like(key, y):
    return y.mean(axis=0) + y.std(axis=0) * jax.random.normal(key, y.shape, np.float32)


def error_of_mean(*data):
    return data[0].std() / len(data[0]) ** 0.5


# Each is the data, the statistic, and any value of `paired`.
STATISTICS = {
    "mean": (Y, stats.mean(), None),
    "ols": (np.column_stack([X, Y]), stats.ols(), None),
    "of_means": (Y, stats.of_means(np.square, lambda mean: mean**0.5), None),
    "quantiles": (Y, stats.quantile([0.3, 0.6]), None),
    "medians": (X, stats.median(), None),
    "shortfall": (Y, stats.expected_shortfall(0.7), None),
    "auc": ((TRUTH, Y), stats.roc_auc(), True),
    "auc difference": ((TRUTH, Y, OTHER), stats.difference(stats.roc_auc()), True),
    "paired lift": ((Y, OTHER), stats.lift(stats.mean()), True),
    "lift": ((Y, OTHER), stats.lift(stats.mean()), False),
    "median difference": ((Y, OTHER), stats.difference(stats.median()), False),
    "numpy": (Y, lambda y: (y**2).mean() / y.mean(), None),
    "axis": (Y, lambda y, axis: np.log(y).mean(axis=axis), None),
    "frame": (pd.DataFrame({"a": Y, "b": OTHER}), lambda d: d["a"].std() / d["b"].mean(), None),
    "jax": (Y, lambda y: jnp.log(y).std(), None),
    "weighted": (Y, stats.weighted(lambda y, w: (w * y).sum() / w.sum()), None),
}
SCHEMES = {
    "iid": schemes.iid(),
    "stratified": schemes.stratified(np.arange(ROWS) % 2),
    "cluster": schemes.cluster(np.arange(ROWS) % 7),
    "even cluster": schemes.cluster(np.arange(ROWS) % 8),
    "moving": schemes.moving_block(3),
    "circular": schemes.circular_block(3),
    "stationary": schemes.stationary(2.5),
    "poisson": schemes.poisson(),
    "bayesian": schemes.bayesian(),
    "m of n": schemes.m_out_of_n(16),
    "little": schemes.little_bootstraps(12, 2),
    "parametric": schemes.parametric(normal_like),
    "wild": schemes.wild(np.arange(ROWS) % 12),
    "wild rows": schemes.wild(),
    "residual": schemes.residual(),
}
OPTIONS = {
    "": {},
    "by": {"by": HALVES},
    "studentize": {"studentize": True},
    "own error": {"studentize": error_of_mean},
    "calibrate": {"calibrate": 20},
}


def combination(statistic, scheme, option, **more):
    """The arguments of `bootstrap` for one entry of each table above."""
    data, function, paired = STATISTICS[statistic]
    options = {"scheme": SCHEMES[scheme], "paired": paired, **OPTIONS[option], **more}
    if paired is False:
        options |= {name: (options[name],) * 2 for name in ("scheme", "by") if name in options}
    return data, function, options


def bootstrapped(data, statistic, options, **more):
    boot = hw.bootstrap(KEY, data, statistic, **{"n_resamples": 9} | options | more)
    are_arms = options.get("paired") is False and boot.scheme == "cluster"
    return of_bootstrap(boot, "expanded" if are_arms else "bca")


def of_bootstrap(boot, recorded_default="bca"):
    method = boot._checked_method(None if boot._errors is None else "studentized")
    interval = boot.interval(0.6, method=recorded_default if "expanded" in method else method)
    numbers = (boot.value, boot.replicates, boot.bias, boot.acceleration)
    return (*numbers, interval.low, interval.high), (boot.status, interval.status)


def permuted(data, statistic, options, **more):
    test = hw.permutation_test(KEY, data, statistic, **{"n_resamples": 30} | options | more)
    return (test.value, test.replicates[:30], test.pvalue, test.n_resamples), test.status


def jackknifed(data, statistic, options):
    found = hw.jackknife(data, statistic, **options)
    return (found.value, found.bias, found.standard_error, found.influence), found.status


def streamed(table, statistic, options):
    chunks = [table[start : start + 700] for start in range(0, len(table), 700)]
    return of_bootstrap(hw.bootstrap_stream(KEY, chunks, statistic, n_resamples=9, **options))


LONG = lognormal(3, 9000, 2)
LOG = pd.DataFrame({"y": LONG[:2000, 0], "arm": np.arange(2000) % 3})
GAP, MEDIAN_GAP = stats.difference(np.mean), stats.difference(np.median)
PAIRED, PAIRINGS = {"permutation_type": "samples"}, {"permutation_type": "pairings"}
FOUR_CLUSTERS = schemes.wild(np.arange(ROWS) % 4, weights="rademacher")
OTHERS = {
    "tiles": (bootstrapped, LONG, stats.correlation(), {}),
    "few values": (bootstrapped, lognormal(4, 40_000).round(), stats.mean(), {}),
    "wide table": (bootstrapped, lognormal(5, 60, 50), stats.mean(), {}),
    "dense": (bootstrapped, lognormal(6, 80, 26), stats.min_variance_weights(), {}),
    "long function": (bootstrapped, LONG[:, 0], lambda y: y.std(), {}),
    "long jax function": (bootstrapped, LONG[:, 0], lambda y: jnp.median(y) / y.mean(), {}),
    "all signs": (bootstrapped, Y, stats.mean(), {"scheme": FOUR_CLUSTERS, "n_resamples": 99}),
    "permuted means": (permuted, (Y, OTHER), GAP, {}),
    "permuted exactly": (permuted, (Y[:3], OTHER[:3]), GAP, {}),
    "permuted medians": (permuted, (Y, OTHER), MEDIAN_GAP, {}),
    "permuted function": (permuted, (Y, OTHER), lambda a, b: a.max() - b.max(), {}),
    "permuted jax function": (permuted, (Y, OTHER), lambda a, b: jnp.std(a) - b.std(), PAIRED),
    "permuted pairs": (permuted, (Y, OTHER), GAP, PAIRED),
    "permuted signs": (permuted, Y - 1, stats.mean(), PAIRED),
    "permuted pairings": (permuted, (Y, OTHER), stats.correlation(), PAIRINGS),
    "permuted until settled": (permuted, (Y, OTHER), GAP, {"n_resamples": "auto"}),
    "streamed mean": (streamed, LONG, stats.mean(), {}),
    "streamed exactly": (streamed, LONG, stats.correlation(), {"n_rows": 9000}),
    "streamed groups": (streamed, LOG, stats.std(), {"by": "arm"}),
    "streamed clusters": (streamed, LOG, stats.mean(), {"cluster": "arm"}),
    "streamed quantiles": (streamed, LOG, stats.quantile([0.5, 0.9]), {"by": "arm"}),
    "streamed shortfall": (streamed, LONG[:, 0], stats.expected_shortfall(0.9), {}),
}

JOBS = {name: functools.partial(*job) for name, job in OTHERS.items()}
for names in itertools.product(STATISTICS, SCHEMES, OPTIONS):
    JOBS[", ".join(filter(None, names))] = functools.partial(bootstrapped, *combination(*names))
for names in itertools.product(STATISTICS, ("iid", "cluster")):
    JOBS[", ".join(["jackknife", *names])] = functools.partial(jackknifed, *combination(*names, ""))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record = {}
    for name, job in JOBS.items():
        try:
            numbers, statuses = job()
        except (TypeError, ValueError) as refusal:
            print(f"{name}: {refusal}")
        else:
            record[name] = np.concatenate([flat(statuses), flat(numbers)])
    lengths = [len(numbers) for numbers in record.values()]
    numbers = np.concatenate([*record.values()])
    np.savez_compressed(RECORD, names=list(record), lengths=lengths, numbers=numbers)
