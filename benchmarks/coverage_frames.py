"""Error rates of surveys, adjusted comparisons and `best`, and agreement with tea-tasting.

python benchmarks/coverage_frames.py [survey] [arms] [best] [cuped] [--trials N] [--seed N]
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import halfwidth as hw
from halfwidth import stats


def share(name, hits):
    rate = np.mean(hits)
    print(f"{name}: {rate:.1%} ± {np.sqrt(rate * (1 - rate) / len(hits)):.1%}", flush=True)


def survey(rng, trials):
    """30 strata of two clusters of 5 to 15 rows. The weights grow with the stratum's mean."""
    level = np.linspace(1, 3, 30)
    mean = level @ level / level.sum() + 1
    truth = {"mean": mean, "ratio": mean / 2}
    several = {"mean": stats.mean().of("y"), "ratio": stats.ratio().of("y", "x")}
    hits, errors = {name: [] for name in truth}, []
    for trial in range(trials):
        cluster = np.repeat(np.arange(60), rng.integers(5, 16, 60))
        stratum, n = cluster // 2, len(cluster)
        y = level[stratum] + rng.gamma(4, 1 / 4, 60)[cluster] * rng.exponential(size=n)
        w = level[stratum] * rng.uniform(0.5, 1.5, n)
        data = {"y": y, "x": rng.gamma(8, 1 / 4, n)}
        scheme = hw.schemes.cluster(cluster % 2, strata=stratum)
        boot = hw.bootstrap(
            jax.random.key(trial), data, several, weights=w, scheme=scheme, n_resamples=999
        )
        found, ratios = boot.interval(), []
        for name, bottom in (("mean", np.ones(n)), ("ratio", data["x"])):
            hits[name].append(found.low[name] <= truth[name] <= found.high[name])
            totals = np.bincount(cluster, w * (y - found.value[name] * bottom)) / (w @ bottom)
            ratios.append(found.standard_error[name] / np.linalg.norm(totals[::2] - totals[1::2]))
        errors.append(ratios)
    for name, ratio in zip(truth, np.mean(errors, axis=0), strict=True):
        share(f"survey, {name}: error {ratio:.3f} of linearisation's; covers", hits[name])


def arms(rng, trials):
    """4 arms of 200 rows; 5 correlated metrics, from normal to lognormal and 0 or 1; no effect."""
    several = {name: stats.mean().of(name) for name in "abcd"} | {"e": stats.ratio().of("b", "e")}
    rejects = {"holm": [], "sup-t": []}
    for trial in range(trials):
        z = (rng.normal(size=(5, 800)) + rng.normal(size=800)) / 2**0.5
        columns = [10 + z[0], np.exp(z[1] / 2), np.exp(z[2]), z[3] > 0.5, 5 + z[4]]
        data = dict(zip("abcde", columns, strict=True)) | {"arm": np.arange(800) % 4}
        for name, found in rejects.items():
            options = {"arm": "arm", "control": 0, "simultaneous": name, "n_resamples": 1999}
            result = hw.compare(jax.random.key(trial), data, several, **options)
            found.append(np.nanmin(result.pvalue) < 0.05)
    for name, found in rejects.items():
        share(f"arms, {name}: rejects any", found)


def best(rng, trials):
    """Eight models that are each right on 80% of the same 500 items."""
    kept = []
    for trial in range(trials):
        is_right = (rng.normal(size=(500, 8)) + rng.normal(size=(500, 1))) / 2**0.5 < 0.8416
        boot = hw.bootstrap(jax.random.key(trial), is_right, stats.mean(), n_resamples=999)
        kept.append(boot.best().is_contender)
    rates = np.mean(kept, axis=0)
    print(f"best: keeps each {rates.min():.1%} to {rates.max():.1%}; on average {rates.mean():.1%}")


def cuped(_rng, _trials):
    import tea_tasting as tt

    users = tt.make_users_data(rng=42, covariates=True).to_pandas()
    before = ("orders_covariate", "sessions_covariate")
    theirs = tt.Experiment(
        revenue=tt.Mean("revenue", "revenue_covariate"),
        rate=tt.RatioOfMeans("orders", "sessions", *before),
    ).analyze(users)
    several = {
        "revenue": stats.mean().of("revenue"),
        "rate": stats.ratio().of("orders", "sessions"),
    }
    covariates = {"revenue": "revenue_covariate", "rate": before}
    ours = hw.compare(jax.random.key(0), users, several, arm="variant", covariate=covariates)
    for row, own in enumerate(theirs.values()):
        ratios = {
            "difference": ours.value[2 * row] / own.effect_size,
            "lift": ours.value[2 * row + 1] / own.rel_effect_size,
            "error": ours.standard_error[2 * row] / (own.effect_size / own.statistic),
        }
        print(f"cuped, {ours.names[2 * row]}, over tea-tasting's:", pd.Series(ratios).to_dict())


if __name__ == "__main__":
    checks = {check.__name__: check for check in (survey, arms, best, cuped)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(checks))
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hw.StatusWarning)
    for name in arguments.names:
        checks[name](np.random.default_rng(arguments.seed), arguments.trials)
