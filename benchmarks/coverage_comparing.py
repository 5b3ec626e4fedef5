"""How often the 95% intervals of clustered comparisons cover, as a Markdown table."""

import argparse
import warnings

import jax
import numpy as np
import scipy.stats

import halfwidth as hw

LIFT = 0.1
SEPARATIONS = np.array([1.4, 1.0])
AREAS = scipy.stats.norm.cdf(SEPARATIONS / 2**0.5)


def users_of_rows(rng, users):
    return np.repeat(np.arange(users), rng.integers(1, 10, size=users))


def arms(rng, users):
    """Lognormal outcomes with σ = 0.7. Half of the variance of the logarithm is the user's."""
    labels = [users_of_rows(rng, users // 2) for _ in range(2)]
    logs = (rng.normal(size=users)[user] + rng.normal(size=len(user)) for user in labels)
    treated, control = (np.exp(0.7 * log / 2**0.5) for log in logs)
    return ((1 + LIFT) * treated, control), False, tuple(map(hw.schemes.cluster, labels))


def models(rng, users):
    """Binormal scores. A user has a rate of positives, and an error for each model and class."""
    user = users_of_rows(rng, users)
    truth = (rng.random(len(user)) < rng.beta(2, 4, size=users)[user]).astype(int)
    errors = rng.normal(size=(users, 2, 2))[user, truth] + rng.normal(size=(len(user), 2))
    scores = truth[:, None] * SEPARATIONS + (errors + rng.normal(size=(len(user), 1))) / 3**0.5
    return (truth, *scores.T), True, hw.schemes.cluster(user)


ROWS = {
    "lift in the mean": (arms, hw.stats.lift(hw.stats.mean()), LIFT),
    "lift in the median": (arms, hw.stats.lift(hw.stats.median()), LIFT),
    "lift in the 90th percentile": (arms, hw.stats.lift(hw.stats.quantile(0.9)), LIFT),
    "difference in AUC": (models, hw.stats.difference(hw.stats.roc_auc()), AREAS[0] - AREAS[1]),
}


def measure(name, trials, users=100, resamples=999, methods=(None,)):
    """The share of trials that each method's interval covers."""
    (make, statistic, truth), rng = ROWS[name], np.random.default_rng(0)
    covered = np.zeros(len(methods))
    for key in jax.random.split(jax.random.key(0), trials):
        data, paired, scheme = make(rng, users)
        with warnings.catch_warnings(action="ignore", category=hw.StatusWarning):
            boot = hw.bootstrap(
                key, data, statistic, paired=paired, scheme=scheme, n_resamples=resamples
            )
            intervals = [boot.interval(method=method) for method in methods]
        covered += [interval.low <= truth <= interval.high for interval in intervals]
    return covered / trials


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    parser.add_argument("--users", type=int, default=100, help="clusters, in both arms together")
    parser.add_argument("--only", default="", help="run the rows whose name contains this text")
    options = parser.parse_args()
    print("| Statistic | BCa | Expanded |\n|---|---|---|")
    for name in (name for name in ROWS if options.only in name):
        shares = measure(name, options.trials, options.users, methods=("bca", "expanded"))
        print(f"| {name} | {shares[0]:.1%} | {shares[1]:.1%} |", flush=True)


if __name__ == "__main__":
    main()
