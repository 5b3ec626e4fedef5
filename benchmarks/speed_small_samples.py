"""The small-sample rows of the speed table.

Our wild row groups the labels, and gives a p-value and an interval for every coefficient; the peer
gives one p-value, which is the answer compared. The calibrated row compares upper ends.
"""

import functools

import jax
import numpy as np
from harness import Outcome, Peer, Row

import halfwidth as hw

RESAMPLES, INNER = 9_999, 250
KEYS = [jax.random.key(seed) for seed in range(64)]


def share(pvalue):
    return Outcome(pvalue, (pvalue * (1 - pvalue) / RESAMPLES) ** 0.5, RESAMPLES)


def wild(n=100_000, clusters=50, regressors=5):
    import pandas as pd
    import statsmodels.api as sm
    from wildboottest.wildboottest import wildboottest

    rng = np.random.default_rng(0)
    labels = rng.integers(clusters, size=n)
    x = rng.normal(size=(n, regressors)) + rng.normal(size=(clusters, regressors))[labels]
    y = 0.1 * x[:, 0] + rng.normal(size=n) + rng.normal(size=clusters)[labels]
    model = sm.OLS(pd.Series(y), sm.add_constant(pd.DataFrame(x).add_prefix("x")))

    def ours(seed):
        scheme = hw.schemes.wild(labels)
        boot = hw.bootstrap(KEYS[seed], (x, y), hw.stats.ols(), paired=True, scheme=scheme)
        boot.interval()
        return share(boot.pvalue()[1])

    def theirs(parallel, seed):
        options = {"param": "x0", "cluster": labels, "seed": seed, "show": False}
        table = wildboottest(model, B=RESAMPLES, parallel=parallel, **options)
        return share(float(table["p-value"].iloc[0]))

    settings = {
        name: functools.partial(theirs, name == "parallel") for name in ("parallel", "serial")
    }
    return ours, [Peer("wildboottest", settings, 10)]


def calibrated(n=100):
    y = np.random.default_rng(0).exponential(size=n)

    def outcome(high, resamples):
        # Two quantiles in turn, each with the error of a normal one at 97.5%.
        return Outcome(high, 2 * 2.7 * y.std() / (n * resamples) ** 0.5, n * resamples * INNER)

    def ours(seed):
        boot = hw.bootstrap(KEYS[seed], y, np.mean, n_resamples=RESAMPLES, calibrate=INNER)
        return outcome(boot.interval().high, RESAMPLES)

    def theirs(batch, seed):
        rng, resamples = np.random.default_rng(seed), 2_000 if seed else 400
        outer = y[rng.integers(n, size=(resamples, n))]
        starts, levels = n * np.arange(batch)[:, None, None], []
        for rows in outer.reshape(-1, batch, n):
            places = rng.integers(n, size=(batch, INNER, n))
            inner = rows.take(places + starts if batch > 1 else places).mean(axis=2)
            levels.append((inner < y.mean()).mean(axis=1))
        return outcome(np.quantile(outer.mean(axis=1), np.quantile(levels, 0.975)), resamples)

    settings = {f"batch={batch}": functools.partial(theirs, batch) for batch in (1, 4, 40)}
    return ours, [Peer("NumPy", settings, 10)]


ROWS = [
    Row("wild cluster p-value and interval, n = 10⁵, 50 clusters, 5 regressors", wild),
    Row("calibrated mean, n = 100, 250 inner resamples", calibrated),
]
