"""How often the permutation test rejects a true null hypothesis at the 5% level."""

import argparse
import warnings

import jax
import numpy as np
import scipy.stats

import halfwidth as hw

ALPHA = 0.05
MEANS = hw.stats.difference(hw.stats.mean())


def welch(a, b, axis=-1):
    variance = a.var(axis, ddof=1) / a.shape[axis] + b.var(axis, ddof=1) / b.shape[axis]
    return (a.mean(axis) - b.mean(axis)) / variance**0.5


def skewed(*lengths):
    return lambda rng: tuple(rng.lognormal(size=n) for n in lengths)


def rare(rng):
    return rng.random(60) < 0.1, rng.random(40) < 0.1


# Each has a sampler, a statistic and options.
SETTINGS = {
    "means, lognormal, 15 and 45 rows": (skewed(15, 45), MEANS, {}),
    'the same, "auto"': (skewed(15, 45), MEANS, {"n_resamples": "auto"}),
    'the same, "auto", "greater"': (
        skewed(15, 45),
        MEANS,
        {"n_resamples": "auto", "alternative": "greater"},
    ),
    "means, lognormal, 5 and 7 rows, exact": (skewed(5, 7), MEANS, {}),
    "shares of 0.1, 60 and 40 rows": (rare, MEANS, {}),
    "Welch's t as a function, lognormal, 10 and 20 rows": (skewed(10, 20), welch, {}),
    "paired means, lognormal, 30 pairs": (skewed(30, 30), MEANS, {"permutation_type": "samples"}),
    "correlation, lognormal, 20 pairs": (
        skewed(20, 20),
        hw.stats.correlation(),
        {"permutation_type": "pairings"},
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore", hw.StatusWarning)
    print("| Test | Rejected, % | Mean resamples |\n|---|---|---|")
    too_often = []
    for seed, (name, (sampler, statistic, options)) in enumerate(SETTINGS.items()):
        rng, rejections, resamples = np.random.default_rng(seed), 0, 0
        for key in jax.random.split(jax.random.key(seed), trials):
            test = hw.permutation_test(
                key, sampler(rng), statistic, **{"n_resamples": 999} | options
            )
            rejections += int(test.pvalue <= ALPHA)
            resamples += test.n_resamples
        print(
            f"| {name} | {100 * rejections / trials:.1f} | {resamples / trials:,.0f} |", flush=True
        )
        if scipy.stats.binomtest(rejections, trials, ALPHA, alternative="greater").pvalue < 0.001:
            too_often.append(name)
    if too_often:
        raise SystemExit(f"rejected too often: {too_often}")


if __name__ == "__main__":
    main()
