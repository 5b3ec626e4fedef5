"""How often the permutation test rejects a true null hypothesis at the 5% level."""

import argparse
import warnings

import jax
import numpy as np
import scipy.stats

import halfwidth as hw

ALPHA = 0.05
MEANS = hw.stats.difference(hw.stats.mean())


# Each has the lengths of its lognormal samples, a statistic and options.
SETTINGS = {
    'means, 15 and 45 rows, `"auto"`': ((15, 45), MEANS, {"n_resamples": "auto"}),
    "means, 15 and 45 rows": ((15, 45), MEANS, {}),
    "paired means, 30 pairs": ((30, 30), MEANS, {"permutation_type": "samples"}),
    "correlation, 20 pairs": ((20, 20), hw.stats.correlation(), {"permutation_type": "pairings"}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore", hw.StatusWarning)
    print("| Test | Rejected, % | Mean resamples |\n|---|---|---|")
    too_often = []
    for seed, (name, (lengths, statistic, options)) in enumerate(SETTINGS.items()):
        rng, rejections, resamples = np.random.default_rng(seed), 0, 0
        for key in jax.random.split(jax.random.key(seed), trials):
            data = tuple(rng.lognormal(size=n) for n in lengths)
            test = hw.permutation_test(key, data, statistic, **{"n_resamples": 199} | options)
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
