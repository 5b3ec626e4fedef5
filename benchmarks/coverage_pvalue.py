"""How often `Bootstrap.pvalue` rejects a true null at 5%: two arms of 100 rows from one law."""

import argparse

import jax
import numpy as np

import halfwidth as hw

TARGET, ROWS, RESAMPLES = 0.065, 100, 1999
METHODS = ("bca", "percentile", "expanded")
LAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "0 or 1, with mean 0.3": lambda rng, shape: 1.0 * (rng.random(shape) < 0.3),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
}


def pvalues(seed: int, arms: np.ndarray) -> list[float]:
    statistic, key = hw.stats.difference(hw.stats.mean()), jax.random.key(seed)
    boot = hw.bootstrap(key, tuple(arms), statistic, paired=False, n_resamples=RESAMPLES)
    return [boot.pvalue(method=method) for method in METHODS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    trials = parser.parse_args().trials
    jax.config.update("jax_enable_x64", True)
    of_trials = jax.jit(lambda *each: jax.lax.map(lambda x: pvalues(*x), each, batch_size=50))
    print(f"| Rows | {' | '.join(METHODS)} |\n|---{'|---' * len(METHODS)}|")
    for name, draw in LAWS.items():
        found = of_trials(np.arange(trials), draw(np.random.default_rng(0), (trials, 2, ROWS)))
        shares = np.mean(np.array(found) < 0.05, axis=1)
        cells = (f"{share:.3f}{' (missed)' * bool(share > TARGET)}" for share in shares)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
