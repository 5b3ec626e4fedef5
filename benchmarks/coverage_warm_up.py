"""Coverage of the mean wait of an M/M/1 queue that starts with a long backlog."""

import argparse
import warnings

import numpy as np

import halfwidth as hw

TARGET = 0.93
# The load, the first customer's wait in mean times between arrivals, and the customers.
DESIGNS = [(0.5, 100, 5_000), (0.8, 200, 20_000), (0.9, 300, 50_000)]


def waits(rng: np.random.Generator, load: float, backlog: float, n: int) -> np.ndarray:
    """Lindley's recursion, as a random walk reflected at zero."""
    steps = load * rng.standard_exponential(n - 1) - rng.standard_exponential(n - 1)
    walk = np.concatenate([[0], np.cumsum(steps)])
    return walk - np.minimum(np.minimum.accumulate(walk), -backlog)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore", hw.StatusWarning)
    print(
        "| Load | Backlog | Customers | Median dropped | Covers | Width / ideal | With a status |"
    )
    print("|---|---|---|---|---|---|---|")
    for load, backlog, n in DESIGNS:
        rng, truth = np.random.default_rng(1), load**2 / (1 - load)
        found = [
            hw.mean_interval(waits(rng, load, backlog, n), method="batch-means", warm_up="auto")
            for _ in range(trials)
        ]
        covers = np.mean([e.low <= truth <= e.high for e in found])
        width = np.mean([e.half_width for e in found]) / (1.96 * np.std([e.value for e in found]))
        print(
            f"| {load} | {backlog} | {n:,} | {np.median([e.warm_up for e in found]):,.0f} "
            f"| {covers:.3f}{'' if covers >= TARGET else ' (missed)'} | {width:.2f} "
            f"| {np.mean([e.status != hw.Status.OK for e in found]):.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
