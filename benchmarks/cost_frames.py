"""What more statistics, and weights, add to a bootstrap of 10⁶ rows of 10⁵ users with B = 2,000."""

import time

import jax
import numpy as np

import halfwidth as hw
from halfwidth import stats

ROWS, USERS, REPEATS = 10**6, 10**5, 3


def main():
    rng = np.random.default_rng(0)
    data = {name: rng.gamma(2, size=ROWS) for name in [*"abcdefg", "weight"]}
    data["user"] = rng.integers(USERS, size=ROWS)
    five = {name: stats.mean().of(name) for name in "abc"}
    five |= {"d/e": stats.ratio().of("d", "e"), "a/b": stats.ratio().of("a", "b")}
    calls = {
        "one mean": (five["a"], None),
        "one ratio": (five["d/e"], None),
        "five, of five columns": (five, None),
        "five, of seven columns": (five | {"a/b": stats.ratio().of("f", "g")}, None),
        "one mean, weighted": (five["a"], "weight"),
        "five, of five columns, weighted": (five, "weight"),
    }
    seconds = {name: [] for name in calls}
    for _ in range(1 + REPEATS):  # The first round compiles.
        for name, (statistic, weights) in calls.items():
            started, scheme = time.perf_counter(), hw.schemes.cluster("user")
            options = {"scheme": scheme, "weights": weights, "n_resamples": 2000}
            hw.bootstrap(jax.random.key(0), data, statistic, **options).interval()
            seconds[name].append(time.perf_counter() - started)
    medians = {name: np.median(own[1:]) for name, own in seconds.items()}
    for name, median in medians.items():
        print(f"{name}: {median:.2f} s, {median / medians['one mean']:.2f} of one mean")


if __name__ == "__main__":
    main()
